//! Option prices from a law of the log-price.
//!
//! Inside the crate a strike is its log-moneyness `ln(strike / forward)`, and a price is the
//! undiscounted value of the out-of-the-money option over the forward.

pub(crate) mod black;
pub(crate) mod contour;

use crate::market::Right;
use crate::models::{Ats, ParameterError, require_positive};

/// A price that could not be given.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum PricingError {
    /// The forward, discount or strike is impossible.
    #[error(transparent)]
    Terms(#[from] ParameterError),
    /// The law is too extreme to integrate to full accuracy.
    #[error("the parameters are too extreme to price accurately")]
    NoConvergence,
}

/// The present value of a European option, within 1e-10 of the larger of forward and strike.
///
/// ```
/// use skewd::market::Right;
/// use skewd::models::{Alpha, Ats, AtsParameters};
///
/// let parameters = AtsParameters { alpha: Alpha::NIG, sigma: 0.2, k: 1.0, eta: 1.0 };
/// let law = Ats::new(parameters, 1.0)?;
/// let call = skewd::pricing::european(&law, 100.0, 0.95, 110.0, Right::Call)?;
/// let put = skewd::pricing::european(&law, 100.0, 0.95, 110.0, Right::Put)?;
/// assert!((put - call - 9.5).abs() < 1e-9);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn european(law: &Ats, forward: f64, discount: f64, strike: f64, right: Right) -> Result<f64, PricingError> {
    let moneyness = require_positive("strike", strike)? / require_positive("forward", forward)?;
    let log_moneyness = require_positive("strike / forward", moneyness)?.ln();
    let time_value = contour::prices(law, &[log_moneyness], contour::Accuracy::FULL)?[0];
    Ok(require_positive("discount", discount)? * (forward * time_value + right.payoff(forward, strike)))
}
