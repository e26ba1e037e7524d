//! Laws of the log-price: their parameters, transforms and moment strips.

mod ats;

pub use ats::{Alpha, Ats, AtsParameters};

/// Parameters that define no law.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("{name} must be {condition}, but is {value}")]
pub struct ParameterError {
    name: &'static str,
    condition: &'static str,
    value: f64,
}

/// Returns `value` if it is finite and `holds`, which `condition` puts in words.
pub(crate) fn require(
    name: &'static str,
    value: f64,
    holds: bool,
    condition: &'static str,
) -> Result<f64, ParameterError> {
    match (value.is_finite(), holds) {
        (true, true) => Ok(value),
        (true, false) => Err(ParameterError { name, condition, value }),
        (false, _) => Err(ParameterError { name, condition: "finite", value }),
    }
}

pub(crate) fn require_positive(name: &'static str, value: f64) -> Result<f64, ParameterError> {
    require(name, value, value > 0.0, "positive")
}
