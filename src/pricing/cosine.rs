//! Fang and Oosterlee's COS method: the density as a cosine series on a range.
//!
//! Only puts are summed, as a call's payoff would magnify the error at the top of the range.

use std::f64::consts::PI;

use num_complex::Complex64;

use super::line::Target;
use super::{Kernel, PricingError};
use crate::models::Law;

/// The range leaves out under 1e-13 on each side. One from cumulants would cut fat tails short.
const LN_ODDS: f64 = 30.0;

pub(super) fn puts(law: &Law, kernel: Kernel, points: &[f64]) -> Result<Vec<f64>, PricingError> {
    let ((low, high), law) = (law.range(LN_ODDS), &*law.0);
    let step = PI / (high - low);
    let (nodes, _) = Target::PRICE.nodes(law, kernel, 0.0, step, 4.0 / PI)?;
    let coefficient = |k: usize| {
        let z = Complex64::new(0.0, step * k as f64);
        (z.im, 2.0 / (high - low) * (law.exponent(z) + (law.drift() - low) * z).exp().re)
    };
    let series: Vec<(f64, f64)> = (1..nodes).map(coefficient).collect();

    let put = |&x: &f64| {
        let (end, strike) = (x.max(low).min(high), x.exp());
        let (turn, top, bottom) = (Complex64::cis(step * (end - low)), end.exp(), low.exp());
        let (mut chance, mut asset) = ((end - low) / (high - low), (top - bottom) / (high - low));
        let mut phase = Complex64::ONE;
        for &(frequency, coefficient) in &series {
            phase *= turn;
            chance += coefficient * phase.im / frequency;
            asset += coefficient * (top * (phase.re + frequency * phase.im) - bottom) / (1.0 + frequency * frequency);
        }
        match kernel {
            Kernel::Digital => chance,
            Kernel::Vanilla => strike * chance - asset,
        }
    };
    Ok(points.iter().map(put).collect())
}
