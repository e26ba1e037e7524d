//! The exponents of the Lévy models that are not normal tempered stable.

use std::f64::consts::{FRAC_PI_2, FRAC_PI_4};

use num_complex::Complex64;

use super::Law;
use crate::numerics::complex::{exp_m1_over, ln_1p};

pub(super) fn normal(variance: f64) -> Law {
    Law::new((f64::NEG_INFINITY, f64::INFINITY), FRAC_PI_4, move |z| 0.5 * variance * z * z)
}

/// `up` and `down` are each a mean number of jumps, and one over their mean size.
pub(super) fn kou(variance: f64, up: (f64, f64), down: (f64, f64)) -> Law {
    let edge = |(count, rate): (f64, f64)| if count > 0.0 { rate } else { f64::INFINITY };
    let (left, right) = (edge(down), edge(up));
    let jumps =
        |count: f64, rate: f64, z: Complex64| if count > 0.0 { count * z / (rate - z) } else { Complex64::ZERO };
    Law::new((-left, right), FRAC_PI_4, move |z| {
        0.5 * variance * z * z + jumps(up.0, right, z) + jumps(down.0, left, -z)
    })
}

/// `activity Γ(-y) [(m - z)^y - m^y + (g + z)^y - g^y]`, in a form with no pole at `y` = 0 or 1.
pub(super) fn cgmy(activity: f64, g: f64, m: f64, y: f64) -> Law {
    let scale = activity * libm::tgamma(2.0 - y);
    let (left, right) = (scale * g.powf(y), scale * m.powf(y));
    // `((1 + x)^y - 1) / (y (y - 1))`; from `y` = 1/2 up, less its linear term.
    let side = move |x: Complex64| match (ln_1p(x), y < 0.5) {
        (ln, true) => exp_m1_over(y, ln) / (y - 1.0),
        (ln, false) => ((1.0 + x) * exp_m1_over(y - 1.0, ln) - x) / y,
    };
    // Under 1 that term would outgrow the rest, so it is put back.
    let linear = if (0.5..1.0).contains(&y) { right / m * exp_m1_over(y - 1.0, (g / m).ln().into()).re } else { 0.0 };
    Law::new((-g, m), FRAC_PI_2 / y.max(1.0), move |z| left * side(z / g) + right * side(-z / m) + linear * z)
}
