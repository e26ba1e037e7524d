//! The power laws that ATS's parameters follow across expiries (Azzone's thesis, section 1.3).
//!
//! In the time `theta = sigma^2 t`, `k sigma^2` goes as `theta^beta` and `eta` as `theta^delta`.
//! Both sides of each regression are estimates, so the lines are York's.

use nalgebra::Vector3;

use super::AtsSlice;
use crate::numerics::stats::{Estimate, Point, errors_in_variables_slope};
use crate::pricing::black::normal_distribution;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Scaling {
    pub(crate) beta: Exponent,
    /// `None` unless three expiries have a positive `eta`.
    pub(crate) delta: Option<Exponent>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Exponent {
    pub(crate) estimate: Estimate,
    /// Two-sided, of the thesis's value: 1 for beta and -1/2 for delta.
    pub(crate) p_value: f64,
}

/// From `k sigma^2` and `eta`, the log to regress and its derivatives by `(ln sigma, ln k, eta)`.
type Response = fn(f64, f64) -> Option<(f64, Vector3<f64>)>;

impl Scaling {
    pub(super) fn fit(slices: &[AtsSlice]) -> Option<Self> {
        let line = |points: &[Point], hypothesis: f64| {
            let estimate = errors_in_variables_slope(points)?;
            let p_value = 2.0 * normal_distribution(-(estimate.value - hypothesis).abs() / estimate.error);
            Some(Exponent { estimate, p_value })
        };
        let [of_k, of_eta] = Self::points(slices);
        Some(Self { beta: line(&of_k, 1.0)?, delta: line(&of_eta, -0.5) })
    }

    /// The logs of `k sigma^2` and of `eta`, each against that of `theta`.
    pub(crate) fn points(slices: &[AtsSlice]) -> [Vec<Point>; 2] {
        let responses: [Response; 2] = [
            |scaled_k, _| Some((scaled_k.ln(), Vector3::new(2.0, 1.0, 0.0))),
            |_, eta| (eta > 0.0).then(|| (eta.ln(), Vector3::new(0.0, 0.0, 1.0 / eta))),
        ];
        let point = |slice: &AtsSlice, response: Response| {
            // Only theta and `k sigma^2` are used, and neither depends on the time given here.
            let ats = slice.law.parameters(1.0);
            let (y, by_y) = response(ats.k * ats.sigma.powi(2), ats.eta)?;
            let by_x = Vector3::new(2.0, 0.0, 0.0);
            let covariance = |a: &Vector3<f64>, b: &Vector3<f64>| a.dot(&(slice.covariance * b));
            let (x_variance, y_variance) = (covariance(&by_x, &by_x), covariance(&by_y, &by_y));
            Some(Point { x: 2.0 * ats.sigma.ln(), y, x_variance, y_variance, covariance: covariance(&by_x, &by_y) })
        };
        responses.map(|response| slices.iter().filter_map(|slice| point(slice, response)).collect())
    }
}
