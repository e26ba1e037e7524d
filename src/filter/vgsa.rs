//! Variance gamma on a stochastic clock whose rate `y` is a square-root process with mean 1:
//!
//! ```text
//! r  = mu dt - theta y dt + VG(y dt; sigma, nu, theta)
//! e  = rho (r - mu dt) / (sigma sqrt(y dt)) + sqrt(1 - rho^2) Z
//! y' = max(|y + kappa (1 - y) dt + lambda sqrt(y dt) e|, 0.02)
//! ```

use std::f64::consts::FRAC_2_PI;

use crate::numerics::bessel::ln_bessel_k;

pub(super) const MIN_RATE: f64 = 0.02;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Vgsa {
    pub(super) mu: f64,
    pub(super) sigma: f64,
    pub(super) nu: f64,
    pub(super) theta: f64,
    pub(super) kappa: f64,
    pub(super) lambda: f64,
    pub(super) rho: f64,
}

impl Vgsa {
    /// Close to the fit to the S&P 500's daily returns from 2000 to 2014.
    pub(super) const STOCK_INDEX: Self =
        Self { mu: 0.09, sigma: 0.178, nu: 0.0002, theta: -0.01, kappa: 4.9, lambda: 2.9, rho: -0.84 };

    /// The model for a step of `years`. Over steps much shorter than `nu` variance gamma would have
    /// the price stand still nearly always, which no liquid market does.
    pub(super) fn for_step(&self, years: f64) -> Self {
        Self { nu: self.nu.min(0.25 * years), ..*self }
    }

    /// The variance of a year's return with the clock at its mean.
    pub(super) fn variance_rate(&self) -> f64 {
        self.sigma.powi(2) + self.nu * self.theta.powi(2)
    }

    /// The log density of `log_return` over `years` with the clock running at `rate`.
    pub(super) fn ln_density(&self, log_return: f64, years: f64, rate: f64) -> f64 {
        let Self { sigma, nu, theta, .. } = *self;
        let (clock, variance) = (rate * years, sigma * sigma);
        let x = log_return - self.mu * years + theta * clock;
        // The density can be infinite at 0, where a price on a tick grid often lands.
        let distance = x.abs().max(0.01 * sigma * years.sqrt());
        let (shape, decay) = (clock / nu, (theta * theta + 2.0 * variance / nu).sqrt());
        0.5 * (FRAC_2_PI / variance).ln() + theta * x / variance - shape * nu.ln() - libm::lgamma(shape)
            + (shape - 0.5) * (distance / decay).ln()
            + ln_bessel_k(shape - 0.5, distance * decay / variance)
    }

    /// The clock's next rate, given the return and a standard normal draw.
    pub(super) fn advance(&self, rate: f64, log_return: f64, years: f64, draw: f64) -> f64 {
        let reversion = -(-self.kappa * years).exp_m1();
        let shock = self.rho * (log_return - self.mu * years) / self.sigma
            + ((1.0 - self.rho * self.rho) * rate * years).sqrt() * draw;
        (rate + (1.0 - rate) * reversion + self.lambda * shock).abs().max(MIN_RATE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_density_has_mass_one_and_the_models_mean_and_variance() {
        let model = Vgsa { theta: -0.3, nu: 0.002, ..Vgsa::STOCK_INDEX };
        let (years, rate) = (0.004, 1.7);
        let moment = |power| {
            let grid = (-20_000..20_000).map(|i| 1e-5 * f64::from(i));
            grid.map(|r| 1e-5 * (r - model.mu * years).powi(power) * model.ln_density(r, years, rate).exp())
                .sum::<f64>()
        };
        assert!((moment(0) - 1.0).abs() < 1e-5);
        assert!(moment(1).abs() < 1e-7);
        assert!((moment(2) / (rate * years * model.variance_rate()) - 1.0).abs() < 1e-4);
    }
}
