//! The volatility surface: an ATS process fitted to all expiries' quotes at once.

mod joint;
mod smile;
mod start;

use jiff::SignedDuration;
use serde::Deserialize;

use crate::funding::Funding;
use crate::market::time::{Seconds, VolatilityTime};
use crate::market::{Chain, Product, SeriesKey};
use crate::models::{Alpha, Ats};
use crate::numerics::stats::mean;
use crate::pricing::contour::{self, Accuracy};
use crate::pricing::{PricingError, black};
use joint::{Problem, Solution};
pub(crate) use smile::QuoteCounts;
use smile::Smile;

/// The `[surface]` settings.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct SurfaceSettings {
    pub(crate) alpha: Alpha,
    /// The least time from the start of one fit to the start of the next.
    #[serde(rename = "interval_seconds")]
    pub(crate) interval: Seconds,
}

impl Default for SurfaceSettings {
    fn default() -> Self {
        Self { alpha: Alpha::NIG, interval: Seconds(SignedDuration::from_millis(100)) }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Surface {
    /// Never empty.
    pub(crate) slices: Vec<Slice>,
    pub(crate) skipped: Vec<(SeriesKey, SkipReason)>,
    pub(crate) warm: bool,
    pub(crate) converged: bool,
    pub(crate) iterations: usize,
    /// The mean relative price error from 10 to 90 delta.
    pub(crate) ats_price_error: Option<f64>,
    alpha: Alpha,
    cost_per_quote: f64,
}

#[derive(Debug, Clone)]
pub(crate) struct Slice {
    pub(crate) series: SeriesKey,
    pub(crate) time: VolatilityTime,
    pub(crate) forward: f64,
    pub(crate) discount: Option<f64>,
    /// Turns a price over the forward into a premium as quoted.
    pub(crate) premium_scale: f64,
    pub(crate) law: Ats,
    pub(crate) atm_volatility: f64,
    pub(crate) counts: QuoteCounts,
    pub(crate) ats_price_error: Option<f64>,
    /// Where the next fit starts from.
    coordinates: nalgebra::Vector3<f64>,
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
    #[error("an internal error stopped the fit")]
    Panicked,
}

/// Fits `chain`, from `previous` if the market is still near it.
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
    let alpha = settings.alpha;
    let problem = Problem::new(alpha, &smiles, !product.separate_underlyings);
    let (solution, warm) = solve(&problem, &smiles, previous.filter(|previous| previous.alpha == alpha))?;

    let errors: Vec<Vec<f64>> =
        smiles.iter().zip(&solution.slices).map(|(smile, fit)| smile.core_errors(&fit.prices)).collect();
    let slices = smiles.iter().zip(&solution.slices).zip(&errors).map(|((smile, fit), errors)| {
        let at_the_money = contour::prices(&fit.law, &[0.0], Accuracy::FIT)?[0];
        Ok(Slice {
            series: smile.series.clone(),
            time: smile.time,
            forward: smile.forward,
            discount: smile.discount,
            premium_scale: smile.premium_scale,
            law: fit.law,
            atm_volatility: black::implied_total_volatility(0.0, at_the_money)? / smile.time.years().sqrt(),
            counts: smile.counts,
            ats_price_error: mean(errors.iter().copied()),
            coordinates: fit.coordinates,
        })
    });
    Ok(Surface {
        slices: slices.collect::<Result<_, FitError>>()?,
        skipped,
        warm,
        converged: solution.converged,
        iterations: solution.iterations,
        ats_price_error: mean(errors.into_iter().flatten()),
        alpha,
        cost_per_quote: solution.cost_per_quote,
    })
}

/// The warm solution if it is about as good as the last; otherwise the better of warm and cold.
fn solve(
    problem: &Problem<'_>,
    smiles: &[Smile],
    previous: Option<&Surface>,
) -> Result<(Solution, bool), PricingError> {
    let warm = previous.and_then(|previous| {
        let solution = problem.solve(start::warm(smiles, previous)?).ok()?;
        let as_good = solution.converged && solution.cost_per_quote <= 1.5 * previous.cost_per_quote;
        Some((solution, as_good))
    });
    let cold = || problem.solve(problem.guesses());
    match warm {
        Some((warm, true)) => Ok((warm, true)),
        Some((warm, false)) => Ok(match cold() {
            Ok(cold) if cold.cost_per_quote < warm.cost_per_quote => (cold, false),
            _ => (warm, true),
        }),
        None => Ok((cold()?, false)),
    }
}
