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

use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};
use rayon::prelude::*;
use serde::Deserialize;

use crate::funding::Funding;
use crate::market::time::{Seconds, VolatilityTime};
use crate::market::{Chain, Product, SeriesKey};
use crate::models::Alpha;
use crate::pricing::{PricingError, black};
pub(crate) use backbone::{AtsSlice, Backbone, Exponent, Scaling, WarmSlice, WarmStart};
pub(crate) use maturity::{Maturity, Origin, Priced};
pub(crate) use section::Summary;
pub(crate) use slice::Slice;
pub(crate) use smile::QuoteCounts;
use smile::Smile;

/// Between full fits of ATS, its parameters only track the refined prices.
const FULL_FIT_INTERVAL: SignedDuration = SignedDuration::from_secs(10);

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

/// With no `previous` surface, an `inherited` fit is started from.
pub(crate) fn fit(
    product: &Product,
    chain: &Chain,
    funding: &Funding,
    settings: SurfaceSettings,
    previous: Option<&Surface>,
    inherited: Option<&WarmStart>,
) -> Result<Surface, FitError> {
    let (as_of, linked) = (chain.as_of, !product.separate_underlyings);
    let recent = previous
        .filter(|previous| settings.refine && as_of.duration_since(previous.backbone.fitted) < FULL_FIT_INTERVAL);
    let (smiles, skipped) = smiles(product, chain, funding, recent);
    if smiles.is_empty() {
        return Err(if skipped.is_empty() { FitError::NoSeries } else { FitError::TooFewQuotes(skipped.len()) });
    }
    let elapsed =
        previous.map_or(f64::INFINITY, |previous| as_of.duration_since(previous.as_of).as_secs_f64().max(1e-9));
    let options = refine::Options { linked, steadiness: settings.steadiness.0.as_secs_f64() / elapsed };
    let (backbone, refined) = match recent.and_then(|recent| update(&smiles, recent, options)) {
        Some(updated) => updated,
        None => {
            let start = previous.map(|previous| previous.backbone.warm_start());
            let backbone = backbone::fit(&smiles, as_of, settings.alpha, linked, start.as_ref().or(inherited))?;
            refine_afresh(&smiles, backbone, settings.refine, previous, options)?
        }
    };

    let slice = |(smile, refined): (&Arc<Smile>, Arc<refine::Refined>)| {
        let time = VolatilityTime::between(as_of, smile.series.expiry);
        match previous.and_then(|previous| previous.slice(&smile.series)) {
            Some(kept) if Arc::ptr_eq(&kept.refined, &refined) => Ok(kept.aged(time)),
            previous => Slice::new(smile, refined, previous).map(|slice| slice.aged(time)),
        }
    };
    let slices = smiles.par_iter().zip(refined).map(slice).collect::<Result<_, _>>()?;
    let mut surface = Surface { as_of, slices, backbone, skipped, constant_maturities: Vec::new() };
    surface.constant_maturities = surface.constant_maturities(product);
    Ok(surface)
}

/// The smile of each series that has one, taken from `recent` if it has not changed.
fn smiles(
    product: &Product,
    chain: &Chain,
    funding: &Funding,
    recent: Option<&Surface>,
) -> (Vec<Arc<Smile>>, Vec<(SeriesKey, SkipReason)>) {
    let (mut smiles, mut skipped, mut expiries) = (Vec::new(), Vec::new(), funding.expiries.iter().peekable());
    for series in &chain.series {
        let smile =
            expiries.next_if(|expiry| expiry.series == series.key).ok_or(SkipReason::NoForward).and_then(|expiry| {
                match recent
                    .and_then(|recent| recent.slice(&series.key))
                    .filter(|slice| slice.smile.stands_for(series, expiry))
                {
                    Some(slice) => Ok(Arc::clone(&slice.smile)),
                    None => {
                        Smile::new(product, series, expiry, VolatilityTime::between(chain.as_of, series.key.expiry))
                            .map(Arc::new)
                    }
                }
            });
        match smile {
            Ok(smile) => smiles.push(smile),
            Err(reason) => skipped.push((series.key.clone(), reason)),
        }
    }
    (smiles, skipped)
}

type Fitted = (Backbone, Vec<Arc<refine::Refined>>);

/// Refines only the smiles that have changed, on the last knots. `None` if those no longer serve.
fn update(smiles: &[Arc<Smile>], recent: &Surface, options: refine::Options) -> Option<Fitted> {
    let mut tasks = Vec::with_capacity(smiles.len());
    for (smile, slice) in smiles.iter().zip(Some(&recent.slices).filter(|slices| slices.len() == smiles.len())?) {
        let (frame, unchanged) = (&slice.refined.frame, Arc::ptr_eq(smile, &slice.smile));
        if !unchanged && (smile.series != slice.series || !frame.spans(smile)) {
            return None;
        }
        tasks.push(refine::Task { smile, frame: frame.clone(), ats: None, previous: Some(&slice.refined), unchanged });
    }
    let refined = refine::refine(&tasks, options).ok()?;
    Some((recent.backbone.follow(refined.iter().map(|slice| &slice.curve), options.linked)?, refined))
}

fn refine_afresh(
    smiles: &[Arc<Smile>],
    mut backbone: Backbone,
    to_quotes: bool,
    previous: Option<&Surface>,
    options: refine::Options,
) -> Result<Fitted, FitError> {
    let slices = smiles.iter().zip(&backbone.slices).map(|(smile, ats)| {
        (&**smile, ats, previous.and_then(|previous| Some(&previous.slice(&smile.series)?.refined)))
    });
    let frames = refine::frames(
        slices.clone().map(|(smile, ats, previous)| (smile, ats, previous.map(|previous| &previous.frame))),
        options.linked,
    )?;
    let task = |((smile, ats, previous), frame)| refine::Task {
        smile,
        frame,
        ats: (!to_quotes).then_some(ats),
        previous,
        unchanged: false,
    };
    let refined = refine::refine(&slices.zip(frames).map(task).collect::<Vec<_>>(), options)?;
    backbone.attach(refined.iter().map(|slice| &slice.curve));
    Ok((backbone, refined))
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
