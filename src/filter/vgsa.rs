//! Variance gamma on a stochastic clock whose rate `y` is a square-root process with mean 1:
//!
//! ```text
//! r  = mu dt - theta y dt + VG(y dt; sigma, nu, theta)
//! e  = rho (r - mu dt) / (sigma sqrt(y dt)) + sqrt(1 - rho^2) Z
//! y' = max(|y + kappa (1 - y) dt + lambda sqrt(y dt) e|, 0.02)
//! ```
//!
//! That is for short steps; over long ones the reversion is taken exactly. With `rho = 0` it is
//! Sioutis's model.

use std::f64::consts::{FRAC_2_PI, PI};

use rand::{Rng, RngExt};
use rand_distr::{Gamma, StandardNormal};
use serde::{Deserialize, Serialize};

use super::Return;
use super::particles::Step;
use crate::numerics::bessel::ln_bessel_k;

const MIN_RATE: f64 = 0.02;
/// The chance of a return that says nothing of the clock: a bad print, or a jump.
const OUTLIER_SHARE: f64 = 1e-4;
/// No return pushes the clock further than one of this many deviations would.
const MAX_LEVERAGE: f64 = 6.0;
/// The density is a function of the rate alone, so it is interpolated from nodes this far apart in its log.
const NODE_SPACING: f64 = 0.25;
const NODES: usize = 48;

/// The parameters of the variance gamma model with stochastic arrival. Times are in years.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Vgsa {
    /// The drift of the log-price.
    pub mu: f64,
    /// The volatility with the clock at its mean.
    pub sigma: f64,
    /// The variance rate of the gamma time: fat tails.
    pub nu: f64,
    /// The drift in gamma time: skew.
    pub theta: f64,
    /// The speed at which the clock's rate reverts to 1.
    pub kappa: f64,
    /// The volatility of the clock's rate.
    pub lambda: f64,
    /// The correlation of the clock with the return.
    pub rho: f64,
}

impl Vgsa {
    /// Names the first parameter that is out of range.
    pub(super) fn check(&self) -> Result<(), &'static str> {
        let conditions = [
            (self.mu.abs() <= 1e3, "mu must be from -1,000 to 1,000"),
            ((1e-4..=100.0).contains(&self.sigma), "sigma must be from 0.0001 to 100"),
            ((1e-14..=10.0).contains(&self.nu), "nu must be from 1e-14 to 10"),
            (self.theta.abs() <= 1e7, "theta must be from -1e7 to 1e7"),
            ((1e-6..=1e9).contains(&self.kappa), "kappa must be from 1e-6 to 1e9"),
            ((0.0..=1e5).contains(&self.lambda), "lambda must be from 0 to 100,000"),
            (self.rho.abs() <= 1.0, "rho must be from -1 to 1"),
        ];
        conditions.into_iter().try_for_each(|(holds, broken)| holds.then_some(()).ok_or(broken))
    }

    /// The variance of a year's return with the clock at its mean.
    pub(super) fn variance_rate(&self) -> f64 {
        self.sigma.powi(2) + self.nu * self.theta.powi(2)
    }

    /// How much of the clock's distance from its mean is left, on average over the next `years`.
    pub(super) fn persistence(&self, years: f64) -> f64 {
        let decay = (self.kappa * years).max(1e-12);
        -(-decay).exp_m1() / decay
    }

    /// A draw from the log-normal law with the clock's long-run mean and variance.
    pub(super) fn initial_rate(&self, draw: f64) -> f64 {
        let deviation = (0.5 * self.lambda.powi(2) / self.kappa).ln_1p().sqrt();
        (deviation * (draw - 0.5 * deviation)).exp().max(MIN_RATE)
    }

    /// The log density of a return `excess` over its drift, when the clock has run for `clock`.
    /// It is averaged over a spread of variance `blur`.
    fn ln_density(&self, excess: f64, blur: f64, clock: f64) -> f64 {
        let Self { sigma, nu, theta, .. } = *self;
        let (x, variance) = (excess + theta * clock, sigma * sigma);
        // The density can be infinite at 0, where a price on a tick grid often lands.
        let distance = (x * x + blur + 1e-3 * variance * clock).sqrt();
        let (shape, decay) = (clock / nu, (theta * theta + 2.0 * variance / nu).sqrt());
        0.5 * (FRAC_2_PI / variance).ln() + theta * x / variance - shape * nu.ln() - libm::lgamma(shape)
            + (shape - 0.5) * (distance / decay).ln()
            + ln_bessel_k(shape - 0.5, distance * decay / variance)
    }

    /// Draws the return over `years` from a clock at `rate`, and moves the clock on.
    pub(super) fn draw(&self, rate: &mut f64, years: f64, rng: &mut impl Rng) -> f64 {
        let clock = years * (1.0 + (*rate - 1.0) * self.persistence(years));
        let time = Gamma::new(clock / self.nu, self.nu).map_or(clock, |gamma| rng.sample(gamma));
        let log_return = self.mu * years
            + self.theta * (time - clock)
            + self.sigma * time.sqrt() * rng.sample::<f64, _>(StandardNormal);
        let step = VgsaStep::ahead(self, Some(Return::new(log_return, years)));
        let (mean, deviation) = step.transition(*rate);
        *rate = step.confine(mean + deviation * rng.sample::<f64, _>(StandardNormal));
        log_return
    }
}

/// The clock's move after one return, and the density of the next.
pub(super) struct VgsaStep {
    model: Vgsa,
    reversion: f64,
    /// The last return's push on the clock, and the most it may be at a rate of 1.
    push: (f64, f64),
    noise: f64,
    excess: f64,
    blur: f64,
    /// The clock's time over the return, as `.0 + .1 * rate`.
    clock: (f64, f64),
    ln_outlier: f64,
    nodes: [f64; NODES],
}

impl VgsaStep {
    /// With no return to weigh yet.
    pub(super) fn ahead(model: &Vgsa, last: Option<Return>) -> Self {
        let Return { log_return, years, .. } = last.unwrap_or(Return::new(0.0, 0.0));
        let scale = model.lambda * model.persistence(2.0 * years).sqrt();
        Self {
            model: *model,
            reversion: -(-model.kappa * years).exp_m1(),
            push: (
                scale * model.rho * (log_return - model.mu * years) / model.sigma,
                scale * model.rho.abs() * MAX_LEVERAGE * years.sqrt(),
            ),
            noise: scale * ((1.0 - model.rho * model.rho) * years).sqrt(),
            excess: 0.0,
            blur: 0.0,
            clock: (0.0, 0.0),
            ln_outlier: 0.0,
            nodes: [f64::NAN; NODES],
        }
    }

    pub(super) fn weighing(mut self, next: Return) -> Self {
        let (persistence, model) = (self.model.persistence(next.years), &mut self.model);
        if next.overnight {
            // News in a closure comes in a lump or two, so the gap is as fat-tailed as a single bar.
            (model.theta, model.nu) = (0.0, model.nu.max(0.5 * next.years));
        }
        self.excess = next.log_return - model.mu * next.years;
        // A price on a grid stands for its whole cell. That blur is variance too, on top of the rounding.
        self.blur = 0.5 * next.rounding_variance;
        self.clock =
            ((1.0 - persistence) * next.years + 3.0 * self.blur / model.variance_rate(), persistence * next.years);
        let width = 10.0 * model.sigma * next.years.sqrt();
        self.ln_outlier = (OUTLIER_SHARE * width / (PI * (width * width + self.excess.powi(2)))).ln();
        self
    }

    /// The variance of the return at this rate.
    pub(super) fn variance(&self, rate: f64) -> f64 {
        self.model.variance_rate() * (self.clock.0 + self.clock.1 * rate)
    }

    pub(super) fn excess(&self) -> f64 {
        self.excess
    }

    fn node(&mut self, index: usize) -> f64 {
        if self.nodes[index].is_nan() {
            let rate = MIN_RATE * (NODE_SPACING * (index as f64 - 1.0)).exp();
            let ordinary =
                self.model.ln_density(self.excess, self.blur, self.clock.0 + self.clock.1 * rate) - OUTLIER_SHARE;
            let gap = (ordinary - self.ln_outlier).abs();
            self.nodes[index] = ordinary.max(self.ln_outlier) + if gap < 40.0 { (-gap).exp().ln_1p() } else { 0.0 };
        }
        self.nodes[index]
    }
}

impl Step for VgsaStep {
    fn transition(&self, rate: f64) -> (f64, f64) {
        let root = rate.sqrt();
        let limit = self.push.1 * root.max(1.0);
        (rate + (1.0 - rate) * self.reversion + self.push.0.max(-limit).min(limit), self.noise * root)
    }

    fn confine(&self, draw: f64) -> f64 {
        draw.abs().max(MIN_RATE)
    }

    fn ln_likelihood(&mut self, rate: f64) -> f64 {
        let position = ((rate / MIN_RATE).ln() / NODE_SPACING).clamp(0.0, (NODES - 4) as f64);
        let (first, t) = (position as usize, position - (position as usize) as f64);
        let [a, b, c, d] = [0, 1, 2, 3].map(|offset| self.node(first + offset));
        b + t * (c - a / 3.0 - 0.5 * b - d / 6.0 + t * (0.5 * (a + c) - b + t * (0.5 * (b - c) + (d - a) / 6.0)))
    }

    /// The mean return does not depend on the clock, so the update is from the return's square.
    fn linearise(&self, rate: f64) -> (f64, f64, f64) {
        let variance = self.variance(rate);
        let kurtosis = 3.0 + 3.0 * self.model.nu / (self.clock.0 + self.clock.1 * rate);
        (
            self.excess.powi(2) - variance,
            self.model.variance_rate() * self.clock.1,
            (kurtosis - 1.0) * variance * variance,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_interpolated_density_has_mass_one_and_the_models_mean_and_variance() {
        let model = Vgsa { mu: 0.09, sigma: 0.178, nu: 0.002, theta: -0.3, kappa: 1e-6, lambda: 2.9, rho: -0.84 };
        let (years, rate) = (0.004, 1.7);
        let density = |r: f64| VgsaStep::ahead(&model, None).weighing(Return::new(r, years)).ln_likelihood(rate).exp();
        let grid: Vec<(f64, f64)> =
            (-1500..1500).map(|i| 1e-4 * f64::from(i)).map(|r| (r - model.mu * years, 1e-4 * density(r))).collect();
        let moment = |power| grid.iter().map(|(excess, mass)| excess.powi(power) * mass).sum::<f64>();
        assert!((moment(0) - 1.0).abs() < 2e-3, "{}", moment(0));
        assert!(moment(1).abs() < 1e-6);
        assert!((moment(2) / (rate * years * model.variance_rate()) - 1.0).abs() < 3e-3);
    }
}
