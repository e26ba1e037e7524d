//! Laws of the log-price: their parameters, transforms and moment strips.
//!
//! A [`Model`] gives a [`Law`] for each expiry: that of `f`, the log of the forward's growth, so
//! that `E[exp(f)] = 1` and rates and dividends play no part. Every pricer works from a law alone.
//!
//! ```
//! use skewd::models::{Model, Parameters};
//!
//! let model = Model::new(Parameters::Kou { sigma: 0.16, lambda: 1.0, p: 0.4, eta1: 10.0, eta2: 5.0 })?;
//! let law = model.law(0.5)?;
//! assert_eq!(law.moment_strip(), (-5.0, 10.0));
//! assert!(law.cumulants()[2] < 0.0);
//!
//! let refused = Model::new(Parameters::Nig { alpha: 3.0, beta: 2.5, delta: 0.5 }).unwrap_err();
//! assert!(refused.to_string().contains("the forward is infinite"));
//! # Ok::<(), skewd::models::ParameterError>(())
//! ```

mod ats;
mod conditions;
mod law;
mod levy;
mod model;
mod parameters;
mod stochastic_volatility;

pub use ats::{Alpha, AtsParameters};
pub(crate) use ats::{Ats, Mixture};
pub use law::Law;
pub(crate) use law::{FAR, Transform};
pub use model::Model;
pub(crate) use parameters::Slot;
pub use parameters::{Family, Parameters};
pub(crate) use stochastic_volatility::SquareRoot;

/// Parameters that define no law.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("{0}")]
pub struct ParameterError(pub(crate) String);

/// Returns `value` if it is finite and `holds`, which `condition` puts in words.
pub(crate) fn require(name: &str, value: f64, holds: bool, condition: &str) -> Result<f64, ParameterError> {
    let condition = match (value.is_finite(), holds) {
        (true, true) => return Ok(value),
        (true, false) => condition,
        (false, _) => "finite",
    };
    Err(ParameterError(format!("{name} must be {condition}, but is {value}")))
}

pub(crate) fn require_positive(name: &str, value: f64) -> Result<f64, ParameterError> {
    require(name, value, value > 0.0, "positive")
}
