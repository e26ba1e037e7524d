//! The exponents of the models whose variance, or clock, is itself a process.

use std::f64::consts::FRAC_PI_4;

use num_complex::Complex64;

use super::{Ats, FAR, Law, ParameterError, Transform, require};
use crate::numerics::complex::{exp_m1_over, ln_1p_over};

/// `dv = speed (level - v) dt + volatility sqrt(v) dW`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct SquareRoot {
    pub(crate) start: f64,
    pub(crate) speed: f64,
    pub(crate) level: f64,
    pub(crate) volatility: f64,
}

impl SquareRoot {
    /// The mean of `∫ v dt` over `years`, from `start`.
    pub(crate) fn mean_integral(&self, start: f64, years: f64) -> f64 {
        self.level * years - (start - self.level) * (-self.speed * years).exp_m1() / self.speed
    }

    /// `ln E[exp(s ∫ v dt)]`, with `b` for the speed where it multiplies `v`.
    ///
    /// The root with a positive real part keeps the logarithm on its principal branch, and
    /// nothing is divided by the volatility unless it is large.
    fn ln_transform(&self, s: Complex64, b: Complex64, years: f64) -> Complex64 {
        let square = self.volatility.powi(2);
        let d = (b * b - 2.0 * square * s).sqrt();
        let limit = if (b + d).norm_sqr() > (b - d).norm_sqr() { 2.0 * s / (b + d) } else { (b - d) / square };
        let span = exp_m1_over(-d, years.into());
        let excess = 0.5 * square * limit * span;
        self.start * s * span / (1.0 + excess) + self.speed * self.level * limit * (years - span * ln_1p_over(excess))
    }

    /// Whether that transform is finite (Andersen and Piterbarg's time of explosion).
    fn is_finite(&self, s: f64, b: f64, years: f64) -> bool {
        let discriminant = b * b - 2.0 * self.volatility.powi(2) * s;
        let root = discriminant.abs().sqrt();
        match (s <= 0.0, discriminant >= 0.0) {
            (true, _) => true,
            (false, true) => b > 0.0 || years * root < 2.0 * (root / -b).atanh(),
            (false, false) => years * root < 2.0 * root.atan2(-b),
        }
    }
}

/// The interval around 0 to 1 on which `is_finite`.
fn strip(is_finite: impl Fn(f64) -> bool) -> (f64, f64) {
    let edge = |from: f64, side: f64| {
        if is_finite(side * FAR) {
            return side * f64::INFINITY;
        }
        // By halving the log of the distance, as the edge may be at any scale.
        let (mut inside, mut outside) = (1e-15_f64, FAR);
        for _ in 0..45 {
            let middle = (inside * outside).sqrt();
            *(if is_finite(from + side * middle) { &mut inside } else { &mut outside }) = middle;
        }
        from + side * inside
    };
    (edge(0.0, -1.0), edge(1.0, 1.0))
}

pub(super) fn heston(variance: SquareRoot, rho: f64, years: f64) -> Law {
    let SquareRoot { start, speed, level, volatility } = variance;
    let strip = strip(|z| variance.is_finite(0.5 * z * (z - 1.0), speed - rho * volatility * z, years));
    // The true linear part grows without limit as the model nears Black-Scholes, where it is no guide.
    let limit = 2.0 * variance.mean_integral(start, years).sqrt();
    let drift = (-rho * (start + speed * level * years) / volatility.max(1e-9)).max(-limit).min(limit);
    Law::new(strip, FRAC_PI_4, move |z| match z == Complex64::ONE {
        // Here the formula can be 0 over 0.
        true => (-drift).into(),
        false => variance.ln_transform(0.5 * z * (z - 1.0), speed - rho * volatility * z, years) - drift * z,
    })
}

/// `jumps` is the variance gamma law after one year, whose drift plays no part.
pub(super) fn vgsa(jumps: Ats, clock: SquareRoot, years: f64) -> Result<Law, ParameterError> {
    let (left, right) = jumps.moment_strip();
    let is_finite = |z: f64| left < z && z < right && clock.is_finite(jumps.exponent(z.into()).re, clock.speed, years);
    require("lambda", clock.volatility, is_finite(1.0), "lower for this expiry, or the forward is infinite")?;
    Ok(Law::new(strip(is_finite), FRAC_PI_4, move |z| clock.ln_transform(jumps.exponent(z), clock.speed.into(), years)))
}

/// Section 5.4 of Azzone's lecture notes, whose integral has a closed form for exponential jumps.
pub(super) fn bns(v0: f64, kappa: f64, lambda: f64, jump: f64, rho: f64, years: f64) -> Law {
    let span = -(-kappa * years).exp_m1() / kappa;
    // A jump's transform is 1 over this, when it has `span` left to add variance for.
    let slack = move |z: Complex64, span: f64| 1.0 - jump * z * (rho + 0.5 * (z - 1.0) * span);
    let strip = strip(|z| lambda == 0.0 || (slack(z.into(), 0.0).re > 0.0 && slack(z.into(), span).re > 0.0));
    Law::new(strip, FRAC_PI_4, move |z| {
        let (first, limit) = (slack(z, 0.0), slack(z, 1.0 / kappa));
        let integral = if kappa * years < 30.0 {
            let growth = (kappa * years).exp_m1() / first;
            growth * ln_1p_over(limit * growth) / kappa
        } else {
            (years + (slack(z, span) / first).ln() / kappa) / limit
        };
        0.5 * v0 * span * z * z + if lambda > 0.0 { lambda * (integral - years) } else { Complex64::ZERO }
    })
}
