//! A fit as a `Surface`.

use super::{funding, same_name};
use crate::engine::Fit;
use crate::surface::{QuoteCounts, SkipReason, Slice};
use crate::wire::{count, v1};

pub(super) fn surface(fit: &Fit) -> v1::Surface {
    let Ok(surface) = &fit.surface else { return v1::Surface::default() };
    let skipped = surface.skipped.iter().map(|(series, reason)| v1::SkippedSeries {
        root: series.root.to_string(),
        expiry: Some(series.expiry.into()),
        reason: same_name!(reason, SkipReason => SkipReason: NoForward, TooFewQuotes),
    });
    v1::Surface {
        header: None,
        slices: surface.slices.iter().map(slice).collect(),
        funding: fit.trusted_headline().map(funding::headline),
        fit: Some(v1::FitReport {
            warm: surface.warm,
            iterations: count(surface.iterations),
            ats_price_error: surface.ats_price_error,
        }),
        skipped: skipped.collect(),
    }
}

fn slice(slice: &Slice) -> v1::Slice {
    let ats = slice.law.parameters(slice.time.years());
    let QuoteCounts { used, one_sided, crossed, too_cheap, too_wide, out_of_bounds } = slice.counts;
    v1::Slice {
        root: slice.series.root.to_string(),
        expiry: Some(slice.series.expiry.into()),
        years: slice.time.years(),
        forward: slice.forward,
        discount: slice.discount,
        ats: Some(v1::AtsParameters { alpha: ats.alpha.get(), sigma: ats.sigma, k: ats.k, eta: ats.eta }),
        atm_volatility: slice.atm_volatility,
        quotes: Some(v1::QuoteCounts { used, one_sided, crossed, too_cheap, too_wide, out_of_bounds }),
        ats_price_error: slice.ats_price_error,
    }
}
