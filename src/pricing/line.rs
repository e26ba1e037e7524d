//! The midpoint rule on a vertical line `z = damping + i u`: where to put the line, and how many
//! nodes it needs, by the bounds of section 2.2 in Azzone's lecture notes.

use std::f64::consts::{PI, TAU};

use num_complex::Complex64;

use super::{Kernel, PricingError};
use crate::models::{FAR, Transform};

/// Bounds on the two errors of a sum that stands for a Fourier integral.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct ErrorBounds {
    /// From leaving out the high frequencies.
    pub truncation: f64,
    /// From the step between the nodes.
    pub discretisation: f64,
}

impl ErrorBounds {
    pub(super) fn max(self, other: Self) -> Self {
        Self {
            truncation: self.truncation.max(other.truncation),
            discretisation: self.discretisation.max(other.discretisation),
        }
    }

    pub(super) fn scaled(self, scale: f64) -> Self {
        Self { truncation: scale * self.truncation, discretisation: scale * self.discretisation }
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Target {
    pub(super) error: f64,
    /// The error that is put up with when `max_nodes` cannot reach the one aimed for.
    pub(super) tolerated: f64,
    pub(super) max_nodes: usize,
}

impl Target {
    pub(super) const PRICE: Self = Self { error: 1e-11, tolerated: 1e-6, max_nodes: 1 << 18 };

    /// The fewest nodes, `step` apart from `damping`, that leave a small enough `tail`, and that tail.
    pub(super) fn nodes(
        self,
        law: &dyn Transform,
        kernel: Kernel,
        damping: f64,
        step: f64,
        scale: f64,
    ) -> Result<(usize, f64), PricingError> {
        // Theorems 2.7 and 2.8 for any rate of decay: each octave is bounded by its first value.
        let octave = |power: i32| {
            let z = Complex64::new(damping, step * (2.0_f64.powi(power) - 1.0));
            let size = (law.exponent_and_envelope(z).1 + law.drift() * damping).exp();
            scale * size * if kernel == Kernel::Vanilla { 0.51 / z.im } else { 0.73 }
        };
        let octaves: Vec<f64> = (4..50).map(octave).collect();
        let mut tails = (0..).map(|skipped| (16 << skipped, octaves[skipped..].iter().sum::<f64>()));
        let enough = tails.find(|&(nodes, tail)| tail <= self.error || nodes >= self.max_nodes);
        enough.filter(|&(_, tail)| tail <= self.tolerated).ok_or(PricingError::SlowDecay)
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Line {
    pub(super) kernel: Kernel,
    pub(super) damping: f64,
    pub(super) step: f64,
    /// A power of 2.
    pub(super) nodes: usize,
    pub(super) bounds: ErrorBounds,
}

impl Line {
    /// Midway between the poles, for strikes in `range`.
    pub(super) fn lewis(
        law: &dyn Transform,
        kernel: Kernel,
        range: (f64, f64),
        target: Target,
    ) -> Result<Self, PricingError> {
        let worst = |power: f64| ln_bound(law, kernel, power, range.0).max(ln_bound(law, kernel, power, range.1));
        Self::new(law, kernel, 0.5, [&[0.0], &[1.0]], worst, target)
    }

    /// For calls from `nearest` up, or else puts from it down. The damping makes the integrand
    /// least (Beck, section 5.1), but stays in the half of the strip that allows a long step.
    pub(super) fn damped(
        law: &dyn Transform,
        kernel: Kernel,
        nearest: f64,
        calls: bool,
        target: Target,
    ) -> Result<Self, PricingError> {
        let (left, right) = law.moment_strip();
        let (pole, width) = if calls { (1.0, right.min(FAR) - 1.0) } else { (0.0, left.max(-FAR)) };
        let bound = |power: f64| ln_bound(law, kernel, power, nearest);
        let towards_pole = |share: f64| (0..150).map(move |i| pole + share * width * 0.85_f64.powi(i));
        let sizes = towards_pole(0.5).map(|damping| (damping, bound(damping) + kernel.at(damping.into()).norm().ln()));
        let (damping, _) = sizes
            .filter(|(_, size)| size.is_finite())
            .min_by(|a, b| a.1.total_cmp(&b.1))
            .ok_or(PricingError::NoConvergence)?;
        let outer: Vec<f64> = towards_pole(0.95).take_while(|power| (power - damping) * width > 0.0).collect();
        Self::new(law, kernel, damping, [&[pole], &outer], bound, target)
    }

    /// The sum is the price plus copies of it a period away on either side (theorem 2.9). Each
    /// side's copies are bounded by the best of the `powers` on that side of the damping.
    fn new(
        law: &dyn Transform,
        kernel: Kernel,
        damping: f64,
        powers: [&[f64]; 2],
        ln_bound: impl Fn(f64) -> f64,
        target: Target,
    ) -> Result<Self, PricingError> {
        let needed =
            |&power: &f64| (power, (ln_bound(power) - (0.25 * target.error).ln()).max(1.0) / (power - damping).abs());
        let shortest = |powers: &[f64]| powers.iter().map(needed).min_by(|a, b| a.1.total_cmp(&b.1));
        let sides =
            shortest(powers[0]).zip(shortest(powers[1])).map(<[_; 2]>::from).ok_or(PricingError::NoConvergence)?;
        let period = sides[0].1.max(sides[1].1);
        let copies = |(power, _): (f64, f64)| {
            let ln_ratio = -(power - damping).abs() * period;
            (ln_bound(power) + ln_ratio).exp() / -ln_ratio.exp_m1()
        };
        let (step, scale) = (TAU / period, (ln_bound(damping) - law.ln_moment(damping)).exp() / PI);
        let (nodes, truncation) = target.nodes(law, kernel, damping, step, scale)?;
        let bounds = ErrorBounds { truncation, discretisation: sides.map(copies).iter().sum() };
        Ok(Self { kernel, damping, step, nodes, bounds })
    }
}

/// The log of Chernoff's bound on the value at `x`.
fn ln_bound(law: &dyn Transform, kernel: Kernel, power: f64, x: f64) -> f64 {
    law.ln_moment(power) + (kernel.shift() - power) * x
}
