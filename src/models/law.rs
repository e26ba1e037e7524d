//! The one interface between models and pricers.

use std::f64::consts::{FRAC_PI_4, TAU};
use std::fmt;
use std::sync::Arc;

use num_complex::Complex64;

/// Stands in for the edge of a strip that has none.
pub(crate) const FAR: f64 = 1e7;

/// `ln E[exp(z f)] = exponent(z) + drift() z`, continued off the real axis beyond its strip.
pub(crate) trait Transform: Send + Sync {
    fn exponent(&self, z: Complex64) -> Complex64;

    /// The part that stays linear for large `z`. If the density has a peak or a cusp, it is here.
    fn drift(&self) -> f64;

    /// The open interval of real `z` on which the transform is finite.
    fn moment_strip(&self) -> (f64, f64);

    /// The transform is bounded within this angle of the vertical.
    fn cone(&self) -> f64;

    /// Further than this from 0, the transform has no more surprises within its cone.
    fn settled_beyond(&self) -> f64 {
        let (left, right) = self.moment_strip();
        4.0 * right.max(-left)
    }

    /// The envelope is a bound on the exponent's real part that has no dips along a contour: what is
    /// left of an integral is judged by it.
    fn exponent_and_envelope(&self, z: Complex64) -> (Complex64, f64) {
        let exponent = self.exponent(z);
        (exponent, exponent.re)
    }

    fn as_ats(&self) -> Option<&super::Ats> {
        None
    }

    fn ln_moment(&self, power: f64) -> f64 {
        self.exponent(power.into()).re + self.drift() * power
    }

    /// By Cauchy's integral, on a circle well inside the strip.
    fn cumulants(&self) -> [f64; 4] {
        const NODES: u32 = 48;
        let (left, right) = self.moment_strip();
        let radii = std::iter::successors(Some(0.5 * right.min(-left).min(FAR)), |radius| Some(0.5 * radius));
        let is_mild = |&radius: &f64| self.ln_moment(radius) + self.ln_moment(-radius) <= 1.0;
        let radius = radii.take(200).find(is_mild).unwrap_or(f64::NAN);
        let mut sums = [0.0; 4];
        for node in 0..NODES {
            let z = Complex64::from_polar(radius, TAU * (f64::from(node) + 0.5) / f64::from(NODES));
            let mut term = self.exponent(z) / f64::from(NODES);
            for (order, sum) in (1..).zip(&mut sums) {
                term *= f64::from(order) / z;
                *sum += term.re;
            }
        }
        sums[0] += self.drift();
        sums
    }
}

/// The law of the log of the forward's growth to one expiry, from [`Model::law`](super::Model::law).
#[derive(Clone)]
pub struct Law(pub(crate) Arc<dyn Transform>);

impl Law {
    /// `E[exp(i u f)]`, for `-Im u` within the moment strip.
    pub fn characteristic_function(&self, u: Complex64) -> Complex64 {
        let z = Complex64::I * u;
        (self.0.exponent(z) + self.0.drift() * z).exp()
    }

    /// The open interval of `p` on which `E[exp(p f)]` is finite. It holds 0 and 1.
    pub fn moment_strip(&self) -> (f64, f64) {
        self.0.moment_strip()
    }

    /// The first four cumulants of `f`.
    pub fn cumulants(&self) -> [f64; 4] {
        self.0.cumulants()
    }

    /// The law with this exponent, and the drift that makes the forward a martingale.
    pub(super) fn new(
        strip: (f64, f64),
        cone: f64,
        exponent: impl Fn(Complex64) -> Complex64 + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(Formula { drift: -exponent(Complex64::ONE).re, exponent, strip, cone }))
    }

    /// With `count` normal jumps on average, independent of the rest.
    pub(super) fn with_normal_jumps(self, count: f64, mean: f64, deviation: f64) -> Self {
        let drift = self.0.drift() - count * (mean + 0.5 * deviation.powi(2)).exp_m1();
        if count == 0.0 { self } else { Self(Arc::new(NormalJumps { rest: self, count, mean, deviation, drift })) }
    }

    /// What is added to `earlier` to give this law, in a process with independent increments.
    pub(crate) fn since(&self, earlier: &Self) -> Self {
        Self(Arc::new(Increment { later: self.clone(), earlier: earlier.clone() }))
    }

    /// The `f` below and above which the chance is under `exp(-ln_odds)`, by Chernoff's bound.
    pub(crate) fn range(&self, ln_odds: f64) -> (f64, f64) {
        let reach = |edge: f64| {
            let powers = std::iter::successors(Some(0.95 * edge.clamp(-FAR, FAR)), |power| Some(0.7 * power));
            powers.take(80).map(|power| (self.0.ln_moment(power) + ln_odds) / power.abs()).fold(f64::INFINITY, f64::min)
        };
        let (left, right) = self.moment_strip();
        (-reach(left), reach(right))
    }
}

impl fmt::Debug for Law {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Law").field("moment_strip", &self.moment_strip()).finish_non_exhaustive()
    }
}

struct Formula<F> {
    exponent: F,
    drift: f64,
    strip: (f64, f64),
    cone: f64,
}

impl<F: Fn(Complex64) -> Complex64 + Send + Sync> Transform for Formula<F> {
    fn exponent(&self, z: Complex64) -> Complex64 {
        (self.exponent)(z)
    }

    fn drift(&self) -> f64 {
        self.drift
    }

    fn moment_strip(&self) -> (f64, f64) {
        self.strip
    }

    fn cone(&self) -> f64 {
        self.cone
    }
}

struct NormalJumps {
    rest: Law,
    count: f64,
    mean: f64,
    deviation: f64,
    drift: f64,
}

impl Transform for NormalJumps {
    fn exponent(&self, z: Complex64) -> Complex64 {
        self.exponent_and_envelope(z).0
    }

    fn drift(&self) -> f64 {
        self.drift
    }

    fn moment_strip(&self) -> (f64, f64) {
        self.rest.moment_strip()
    }

    fn cone(&self) -> f64 {
        self.rest.0.cone().min(FRAC_PI_4)
    }

    /// A jump's transform can grow for a long way before its variance tells.
    fn settled_beyond(&self) -> f64 {
        f64::INFINITY
    }

    /// Jumps of nearly one size make the transform fade and revive.
    fn exponent_and_envelope(&self, z: Complex64) -> (Complex64, f64) {
        let (rest, one) = (self.rest.0.exponent(z), z * (self.mean + 0.5 * self.deviation.powi(2) * z));
        let size = one.re.exp();
        (rest + self.count * (Complex64::from_polar(size, one.im) - 1.0), rest.re + self.count * (size - 1.0))
    }
}

struct Increment {
    later: Law,
    earlier: Law,
}

impl Transform for Increment {
    fn exponent(&self, z: Complex64) -> Complex64 {
        self.later.0.exponent(z) - self.earlier.0.exponent(z)
    }

    fn drift(&self) -> f64 {
        self.later.0.drift() - self.earlier.0.drift()
    }

    fn moment_strip(&self) -> (f64, f64) {
        self.later.moment_strip()
    }

    fn cone(&self) -> f64 {
        self.later.0.cone()
    }

    fn settled_beyond(&self) -> f64 {
        self.later.0.settled_beyond().max(self.earlier.0.settled_beyond())
    }
}
