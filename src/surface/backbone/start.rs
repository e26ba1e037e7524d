//! Where a fit starts from.

use nalgebra::Vector3;

use super::WarmStart;
use super::target::Target;
use crate::models::{Alpha, Ats, Transform};
use crate::numerics::stats::median;

/// A typical slice's volatility moving by more than this share of itself is a jump.
const JUMP: f64 = 0.25;

/// A law with the smile's level and roughly its skew.
pub(super) fn guess(alpha: Alpha, target: &Target<'_>) -> Vector3<f64> {
    let deviation = target.total_volatility_near(0.0);
    let skew = (target.total_volatility_near(-deviation) - target.total_volatility_near(deviation)) / deviation;
    let asymmetry = (2.0 * skew).clamp(-1.0, 1.0).exp();
    let (left_rate, right_rate) = (1.8 / (asymmetry * deviation), 1.0 + 1.8 * asymmetry / deviation);
    // Fat tails put the variance above the square of the at-the-money volatility.
    let unit = Ats::from_tails(alpha.get(), left_rate, right_rate, 1.0);
    Ats::from_tails(alpha.get(), left_rate, right_rate, 1.3 * deviation.powi(2) / unit.cumulants()[1]).coordinates()
}

/// The previous fit's coordinates, a new series taking its neighbour's. `None` after a jump.
pub(super) fn warm(targets: &[Target<'_>], previous: &WarmStart) -> Option<Vec<Vector3<f64>>> {
    let last = previous.slices.len().checked_sub(1)?;
    let nearest = |target: &Target<'_>| {
        &previous.slices[previous.slices.partition_point(|slice| slice.series < target.smile.series).min(last)]
    };
    let changes =
        targets.iter().map(|target| (target.total_volatility_near(0.0) / nearest(target).total_volatility).ln().abs());
    (median(changes)? <= JUMP).then(|| targets.iter().map(|target| nearest(target).coordinates).collect())
}
