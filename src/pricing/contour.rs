//! Prices by integrating the moment generating function along a bent contour.
//!
//! At log-moneyness `x` the price is `(1/pi) Im ∫ E[exp(z f)] exp((1 - z) x) / (z (z - 1)) dz`,
//! upwards from the real axis: a call from a point in `(1, M)`, a put from one in `(-G, 0)`. On a
//! straight line the integrand oscillates and, for short expiries, hardly decays. Bent towards the
//! side where `exp(-z (x - drift))` shrinks, with nodes spaced by a sinh map, it needs a few dozen
//! trapezoid nodes (Boyarchenko and Levendorskii's sinh-acceleration).
//!
//! All strikes on one side of the drift share a contour, and derivatives share its exponentials.

use std::f64::consts::{PI, TAU};

use num_complex::Complex64;

use super::{Kernel, PricingError};
use crate::models::{Ats, FAR, Transform};
use crate::numerics::exponential_sum::{self, Term};

/// The most that the log of the integrand may rise near the contour. More costs digits.
const GROWTH_BUDGET: f64 = 4.0;
const MAX_NODES: usize = 200_000;
/// Each width or bend that is tried is this share of the last.
const SHRINK: f64 = 0.7;
const STRIDE: f64 = SHRINK * SHRINK * SHRINK * SHRINK * SHRINK * SHRINK;

/// Minus the log of the absolute error aimed for, with the forward at 1.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Accuracy(f64);

impl Accuracy {
    /// About 1e-13.
    pub(crate) const FULL: Self = Self(30.0);
    /// About 1e-9: a ten-thousandth of an index option's tick.
    pub(crate) const FIT: Self = Self(20.0);

    /// For errors under `tolerance`, as far as that lies between 1e-4 and rounding.
    pub(super) fn within(tolerance: f64) -> Self {
        Self((1.0 - tolerance.max(0.0).ln()).clamp(10.0, Self::FULL.0))
    }
}

/// Out-of-the-money prices at ascending `strikes`.
pub(crate) fn prices(
    law: &(impl Transform + ?Sized),
    strikes: &[f64],
    accuracy: Accuracy,
) -> Result<Vec<f64>, PricingError> {
    let sums = integrate(law, strikes, accuracy, Kernel::Vanilla, |z, _| [Kernel::Vanilla.at(z)])?;
    let drift = law.drift();
    Ok(strikes.iter().zip(sums).map(|(&x, [sum])| out_of_the_money(drift, x, sum)).collect())
}

/// At each of the ascending `strikes`, the chances of ending under it and over it. The smaller keeps its digits.
pub(crate) fn chances(law: &dyn Transform, strikes: &[f64], accuracy: Accuracy) -> Result<Vec<[f64; 2]>, PricingError> {
    let sums = integrate(law, strikes, accuracy, Kernel::Digital, |z, _| [Kernel::Digital.at(z)])?;
    Ok(strikes
        .iter()
        .zip(sums)
        .map(|(&x, [sum])| if x < law.drift() { [-sum, 1.0 + sum] } else { [1.0 - sum, sum] })
        .collect())
}

/// At each of the ascending `points`, the density with its transform multiplied by each of
/// `factors(z, exponent)`, of which none may outgrow the first.
pub(crate) fn densities<const N: usize>(
    law: &dyn Transform,
    points: &[f64],
    factors: impl Fn(Complex64, Complex64) -> [Complex64; N],
) -> Result<Vec<[f64; N]>, PricingError> {
    integrate(law, points, Accuracy::FULL, Kernel::Digital, factors)
}

/// At each of the ascending `strikes`, the price and then its derivatives by the law's coordinates.
pub(crate) fn prices_and_gradients(
    law: &Ats,
    strikes: &[f64],
    accuracy: Accuracy,
) -> Result<Vec<[f64; 4]>, PricingError> {
    let at_one = law.exponent_gradient(Complex64::ONE, (-law.drift()).into());
    let mut sums = integrate(law, strikes, accuracy, Kernel::Vanilla, |z, exponent| {
        let (gradient, kernel) = (law.exponent_gradient(z, exponent), Kernel::Vanilla.at(z));
        let with_drift = |i: usize| kernel * (gradient[i] - z * at_one[i].re);
        [kernel, with_drift(0), with_drift(1), with_drift(2)]
    })?;
    for (&x, sum) in strikes.iter().zip(&mut sums) {
        sum[0] = out_of_the_money(law.drift(), x, sum[0]);
    }
    Ok(sums)
}

/// The integral is a call above the drift and a put below; parity gives the other where needed.
fn out_of_the_money(drift: f64, x: f64, integral: f64) -> f64 {
    let in_the_money = (x >= drift) != (x >= 0.0);
    let intrinsic = if in_the_money { x.exp_m1().abs() } else { 0.0 };
    (integral - intrinsic).max(0.0)
}

/// The integrals of `E[exp(z f)] exp((kernel.shift() - z) x)` times each of `factors(z, exponent)`.
fn integrate<const N: usize>(
    law: &(impl Transform + ?Sized),
    strikes: &[f64],
    accuracy: Accuracy,
    kernel: Kernel,
    factors: impl Fn(Complex64, Complex64) -> [Complex64; N],
) -> Result<Vec<[f64; N]>, PricingError> {
    let (below, above) = strikes.split_at(strikes.partition_point(|&x| x < law.drift()));
    let mut sums = vec![[0.0; N]; strikes.len()];
    let (put_sums, call_sums) = sums.split_at_mut(below.len());

    for (side, strikes, nearest, sums) in
        [(-1.0, below, below.last(), put_sums), (1.0, above, above.first(), call_sums)]
    {
        if let Some(nearest) = nearest {
            let integrand = Integrand { law, shift: kernel.shift(), side, distance: nearest - law.drift() };
            let terms = integrand.terms(accuracy, &factors).ok_or(PricingError::NoConvergence)?;
            exponential_sum::evaluate(&terms, law.drift(), strikes, sums);
        }
    }
    let finite = sums.as_flattened().iter().all(|sum| sum.is_finite());
    finite.then_some(sums).ok_or(PricingError::NoConvergence)
}

/// The hyperbola `z(u) = pole + scale (side sin(bend) cosh(u) + i cos(bend) sinh(u))`.
#[derive(Debug, Clone, Copy)]
struct Hyperbola {
    pole: f64,
    across: f64,
    up: f64,
}

impl Hyperbola {
    fn new(pole: f64, side: f64, scale: f64, bend: f64) -> Self {
        let (sin, cos) = bend.sin_cos();
        Self { pole, across: side * scale * sin, up: scale * cos }
    }

    /// `z` and `dz/du` at `u = 0, step, 2 step, ...`
    fn walk(self, step: f64) -> impl Iterator<Item = (Complex64, Complex64)> {
        let ratio = step.exp();
        std::iter::successors(Some(1.0_f64), move |e| Some(e * ratio)).map(move |e| {
            let (cosh, sinh) = (0.5 * (e + 1.0 / e), 0.5 * (e - 1.0 / e));
            let z = Complex64::new(self.pole + self.across * cosh, self.up * sinh);
            (z, Complex64::new(self.across * sinh, self.up * cosh))
        })
    }
}

/// The integrand at the strike nearest the drift, where it is largest and decays slowest.
struct Integrand<'a, L: ?Sized> {
    law: &'a L,
    shift: f64,
    /// 1 for calls, -1 for puts.
    side: f64,
    /// That strike less the drift.
    distance: f64,
}

impl<L: Transform + ?Sized> Integrand<'_, L> {
    fn ln_size(&self, z: Complex64) -> f64 {
        self.law.exponent_and_envelope(z).1 + self.shift * self.law.drift() - (z.re - self.shift) * self.distance
    }

    /// The trapezoid rule's error is set by the widest family of hyperbolas, from the vertical
    /// through the pole outwards, on which the integrand stays small. Returns the family's middle
    /// member and the step that reaches `accuracy` on it.
    fn contour(&self, accuracy: Accuracy) -> Option<(Hyperbola, f64)> {
        let (left, right) = self.law.moment_strip();
        let (pole, edge) = if self.side > 0.0 { (1.0, right) } else { (0.0, left) };
        let at_pole = self.ln_size(pole.into()).max(0.0);
        let shrinking = |first: f64| std::iter::successors(Some(first), |x| Some(SHRINK * x)).take(200);

        let fits = |width: &f64| self.ln_size((pole + self.side * width).into()) <= at_pole + 0.5 * GROWTH_BUDGET;
        let mut widest = 0.9 * (edge - pole).abs().min(FAR);
        // The size is convex on the real axis, so a wide strip can be crossed in strides.
        while STRIDE * widest > 1.0 && !fits(&(STRIDE * widest)) {
            widest *= STRIDE;
        }
        let width = shrinking(widest).find(fits)?;

        shrinking((0.9 * self.law.cone()).min(1.3)).find_map(|bend| {
            let scale = width / bend.sin();
            let growth = self.growth_along(Hyperbola::new(pole, self.side, scale, bend), at_pole, accuracy)?;
            let step = TAU * 0.5 * bend / (accuracy.0 + growth);
            Some((Hyperbola::new(pole, self.side, scale, 0.5 * bend), step))
        })
    }

    /// How far the integrand's log rises above `base` on `edge`, if that is within the budget.
    fn growth_along(&self, edge: Hyperbola, base: f64, accuracy: Accuracy) -> Option<f64> {
        let settled = self.law.settled_beyond().powi(2);
        let mut growth = 0.0_f64;
        for (z, _) in edge.walk(0.5).take(200) {
            let size = self.ln_size(z) - base;
            if size.is_nan() || size > GROWTH_BUDGET {
                return None;
            }
            growth = growth.max(size);
            if size < -accuracy.0 || z.norm_sqr() > settled {
                break;
            }
        }
        Some(growth)
    }

    fn terms<const N: usize>(
        &self,
        accuracy: Accuracy,
        factors: impl Fn(Complex64, Complex64) -> [Complex64; N],
    ) -> Option<Vec<Term<N>>> {
        let (contour, step) = self.contour(accuracy)?;
        let mut terms: Vec<Term<N>> = Vec::with_capacity(64);
        for (z, slope) in contour.walk(step).take(MAX_NODES) {
            let (exponent, envelope) = self.law.exponent_and_envelope(z);
            let (rate, linear) = (z - self.shift, self.shift * self.law.drift());
            let weights = factors(z, exponent).map(|factor| factor * slope);
            let ln_size = envelope + linear + 0.5 * weights[0].norm_sqr().ln();
            let reach = (ln_size + accuracy.0) / rate.re.abs();
            if reach.is_nan() {
                return None;
            }
            if reach < self.distance.abs() {
                for i in (1..terms.len()).rev() {
                    terms[i - 1].reach = terms[i - 1].reach.max(terms[i].reach);
                }
                return Some(terms);
            }
            let share = if terms.is_empty() { 0.5 } else { 1.0 } * step / PI;
            terms.push(Term { rate, offset: exponent + linear, weights: weights.map(|weight| weight * share), reach });
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::models::{Alpha, AtsParameters};

    fn laws() -> impl Iterator<Item = (Alpha, Ats)> {
        let shapes = [(0.003, 0.002, 25.0), (0.25, 0.3, 9.0), (3.0, 1.0, -0.4), (1.0, 0.001, 40.0)];
        [0.0, 0.25, 0.5, 0.9].into_iter().flat_map(move |alpha| {
            let alpha = Alpha::try_from(alpha).unwrap();
            shapes
                .map(|(years, k, eta)| (alpha, Ats::new(AtsParameters { alpha, sigma: 0.15, k, eta }, years).unwrap()))
        })
    }

    fn strikes(law: &Ats) -> Vec<f64> {
        (-20..=10).map(|i| 0.3 * f64::from(i) * law.cumulants()[1].sqrt()).collect()
    }

    #[test]
    fn analytic_derivatives_match_central_differences() {
        for (alpha, law) in laws() {
            let strikes = strikes(&law);
            let analytic = prices_and_gradients(&law, &strikes, Accuracy::FULL).unwrap();
            for j in 0..3 {
                let bumped = |step: f64| {
                    let mut coordinates = law.coordinates();
                    coordinates[j] += step;
                    prices(&Ats::from_coordinates(alpha, &coordinates), &strikes, Accuracy::FULL).unwrap()
                };
                for ((up, down), row) in bumped(1e-4).iter().zip(bumped(-1e-4)).zip(&analytic) {
                    let difference = (up - down) / 2e-4;
                    assert!((difference - row[j + 1]).abs() < 1e-8, "{law:?}: {difference} against {row:?}");
                }
            }
        }
    }

    #[test]
    fn a_shared_fast_contour_agrees_with_a_full_one_for_each_strike() {
        for (_, law) in laws() {
            let strikes = strikes(&law);
            for (&x, shared) in strikes.iter().zip(prices(&law, &strikes, Accuracy::FIT).unwrap()) {
                let alone = prices(&law, &[x], Accuracy::FULL).unwrap()[0];
                assert!((shared - alone).abs() < 1e-8, "{law:?} at {x}: {shared} against {alone}");
            }
        }
    }
}
