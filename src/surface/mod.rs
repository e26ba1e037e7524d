//! The volatility surface: an ATS process fitted to all expiries at once, and refined into the spread.

mod arbitrage;
mod backbone;
mod curve;
mod grid;
mod maturity;
mod refine;
mod section;
mod slice;
mod smile;

use jiff::{SignedDuration, Timestamp};
use rayon::prelude::*;
use serde::Deserialize;

use crate::funding::Funding;
use crate::market::time::Seconds;
use crate::market::{Chain, Product, SeriesKey};
use crate::models::Alpha;
use crate::pricing::{PricingError, black};
pub(crate) use backbone::{AtsSlice, Backbone, Exponent};
pub(crate) use maturity::{Origin, Priced};
pub(crate) use section::Summary;
pub(crate) use slice::Slice;
pub(crate) use smile::QuoteCounts;
use smile::Smile;

/// The `[surface]` settings.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct SurfaceSettings {
    /// `None` to choose it from the quotes.
    pub(crate) alpha: Option<Alpha>,
    pub(crate) refine: bool,
    /// How long noise in the quotes is averaged over.
    #[serde(rename = "steadiness_seconds")]
    pub(crate) steadiness: Seconds,
    /// The least time from the start of one fit to the start of the next.
    #[serde(rename = "interval_seconds")]
    pub(crate) interval: Seconds,
}

impl Default for SurfaceSettings {
    fn default() -> Self {
        Self {
            alpha: None,
            refine: true,
            steadiness: Seconds::new(10),
            interval: Seconds(SignedDuration::from_millis(100)),
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Surface {
    pub(crate) as_of: Timestamp,
    /// Never empty, and in the order of the backbone's.
    pub(crate) slices: Vec<Slice>,
    pub(crate) backbone: Backbone,
    pub(crate) skipped: Vec<(SeriesKey, SkipReason)>,
    /// Days, forward and smile.
    pub(crate) constant_maturities: Vec<(u16, f64, Summary)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum SkipReason {
    NoForward,
    TooFewQuotes,
}

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub(crate) enum FitError {
    #[error("every series has expired, or none is quoted")]
    NoSeries,
    #[error("none of the {0} series has three strikes quoted on both sides and five usable out-of-the-money quotes")]
    TooFewQuotes(usize),
    #[error(transparent)]
    Pricing(#[from] PricingError),
    #[error("the fitted prices have no volatility: {0}")]
    NoVolatility(#[from] black::BrokenBound),
    #[error("no prices free of arbitrage were found")]
    Arbitrage,
    #[error("an internal error stopped the fit")]
    Panicked,
}

pub(crate) fn fit(
    product: &Product,
    chain: &Chain,
    funding: &Funding,
    settings: SurfaceSettings,
    previous: Option<&Surface>,
) -> Result<Surface, FitError> {
    let (smiles, skipped) = smile::from_chain(product, chain, funding);
    if smiles.is_empty() {
        return Err(if skipped.is_empty() { FitError::NoSeries } else { FitError::TooFewQuotes(skipped.len()) });
    }
    let (as_of, linked) = (chain.as_of, !product.separate_underlyings);
    let backbone = backbone::fit(&smiles, as_of, settings.alpha, linked, previous.map(|previous| &previous.backbone))?;

    let elapsed =
        previous.map_or(f64::INFINITY, |previous| as_of.duration_since(previous.as_of).as_secs_f64().max(1e-9));
    let options = refine::Options {
        to_quotes: settings.refine,
        linked,
        steadiness: settings.steadiness.0.as_secs_f64() / elapsed,
    };
    let memory = |smile: &Smile| Some(&previous?.slice(&smile.series)?.memory);
    let tasks: Vec<_> = smiles
        .iter()
        .zip(&backbone.slices)
        .map(|(smile, ats)| refine::Task { smile, ats, previous: memory(smile) })
        .collect();
    let refined = refine::refine(&tasks, options)?;

    let slices =
        smiles.par_iter().zip(refined).map(|(smile, refined)| Slice::new(smile, refined)).collect::<Result<_, _>>()?;
    let mut surface = Surface { as_of, slices, backbone, skipped, constant_maturities: Vec::new() };
    surface.constant_maturities = surface.constant_maturities(product);
    Ok(surface)
}

impl Surface {
    pub(crate) fn slice(&self, series: &SeriesKey) -> Option<&Slice> {
        self.slices.get(self.slices.binary_search_by(|slice| slice.series.cmp(series)).ok()?)
    }

    pub(crate) fn quotes_used(&self) -> u32 {
        self.slices.iter().map(|slice| slice.counts.used).sum()
    }

    /// The share of the quotes used that are priced within their bid and ask.
    pub(crate) fn inside_share(&self) -> f64 {
        self.slices.iter().map(|slice| f64::from(slice.inside)).sum::<f64>() / f64::from(self.quotes_used())
    }
}
