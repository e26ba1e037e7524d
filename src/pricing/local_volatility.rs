//! Dupire's formula, with its derivatives taken under the Fourier integral (Beck, "Regularization
//! of local volatility models", section 4.2).

use num_complex::Complex64;

use super::{Kernel, PricingError, contour};
use crate::models::{Model, require_positive};

/// The transform is differenced over this share of the time.
const TIME_STEP: f64 = 1e-4;
/// Under this, the integrals' error is over a thousandth of them.
const MIN_INTEGRAL: f64 = 1e-9;

/// Why a local volatility is absent.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NoLocalVolatility {
    /// It would be a ratio of rounding errors.
    #[error("the price is too unlikely to get there")]
    Unreached,
    /// No diffusion gives such prices.
    #[error("prices do not rise with maturity there")]
    NoTimeValue,
    /// It would come from the surface's extrapolation alone.
    #[error("it is beyond the quotes")]
    BeyondQuotes,
}

impl NoLocalVolatility {
    /// From the price's rise with time, and the log-price's density in the same units.
    pub(crate) fn dupire(rise: f64, density: f64) -> Result<f64, Self> {
        match (density > MIN_INTEGRAL, rise > 1e-3 * MIN_INTEGRAL) {
            (true, true) => Ok((2.0 * rise / density).sqrt()),
            (true, false) => Err(Self::NoTimeValue),
            (false, _) => Err(Self::Unreached),
        }
    }
}

/// The volatility at `years`, and at each of `moneyness` times that date's forward, of the diffusion
/// that has the same European prices as `model`.
///
/// With jumps it grows without limit as `years` nears 0, so such a diffusion starts late, from a
/// random price: see [`Scheme::LocalEuler`](super::Scheme::LocalEuler).
///
/// ```
/// use skewd::models::{Model, Parameters};
///
/// let no_jumps = Model::new(Parameters::Kou { sigma: 0.21, lambda: 0.0, p: 0.04, eta1: 3.7, eta2: 1.8 })?;
/// for volatility in skewd::pricing::local_volatilities(&no_jumps, 0.5, &[0.7, 1.0, 1.4])? {
///     assert!((volatility? - 0.21).abs() < 1e-8);
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn local_volatilities(
    model: &Model,
    years: f64,
    moneyness: &[f64],
) -> Result<Vec<Result<f64, NoLocalVolatility>>, PricingError> {
    let logs = moneyness
        .iter()
        .map(|&each| require_positive("moneyness", each).map(f64::ln))
        .collect::<Result<Vec<_>, _>>()?;
    let mut points = logs.clone();
    points.sort_by(f64::total_cmp);

    // Backwards, as a later law's strip may be narrower; and so on a slice, from the span that ends there.
    let (law, step) = (model.law(years)?, TIME_STEP * years);
    let changes = [law.since(&model.law(years - step)?), law.since(&model.law(years - 2.0 * step)?)];
    let sums = contour::densities(&*law.0, &points, |z, _| {
        let [near, far] = changes.each_ref().map(|change| change.0.exponent(z) + change.0.drift() * z);
        [Complex64::ONE, (2.0 * near - 0.5 * far) / step * Kernel::Vanilla.at(z)]
    })?;
    let at = |x: &f64| sums[points.partition_point(|point| point < x)];
    Ok(logs.iter().map(at).map(|[density, rise]| NoLocalVolatility::dupire(rise, density)).collect())
}
