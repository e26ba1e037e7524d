//! What each model's parameters must meet.

use super::{Alpha, ParameterError, Parameters, require, require_positive};

type Checked = Result<(), ParameterError>;

fn positive(values: &[(&str, f64)]) -> Checked {
    values.iter().try_for_each(|&(name, value)| require_positive(name, value).map(drop))
}

fn not_negative(values: &[(&str, f64)]) -> Checked {
    values.iter().try_for_each(|&(name, value)| require(name, value, value >= 0.0, "0 or more").map(drop))
}

fn heston(v0: f64, kappa: f64, theta: f64, xi: f64, rho: f64) -> Checked {
    positive(&[("kappa", kappa)])?;
    not_negative(&[("v0", v0), ("theta", theta), ("xi", xi)])?;
    positive(&[("v0 + theta", v0 + theta)])?;
    require("rho", rho, rho.abs() <= 1.0, "from -1 to 1").map(drop)
}

fn finite_forward(name: &str, value: f64, holds: bool, condition: &str) -> Checked {
    require(name, value, holds, &format!("{condition}, or the forward is infinite")).map(drop)
}

fn variance_gamma(sigma: f64, nu: f64, theta: f64) -> Checked {
    positive(&[("sigma", sigma), ("nu", nu)])?;
    let growth = nu * (theta + 0.5 * sigma * sigma);
    finite_forward("nu (theta + sigma^2 / 2)", growth, growth < 1.0, "under 1")
}

/// The admissible region of theorem 1.2.3 in Azzone's thesis, with its Lévy corner.
fn power_law(alpha: f64, beta: f64, delta: f64) -> Checked {
    require("beta", beta, (0.0..=1.0 / (1.0 - 0.5 * alpha)).contains(&beta), "from 0 to 1 / (1 - alpha / 2)")?;
    let steepest = if alpha == 0.0 { beta } else { beta.min((1.0 - beta * (1.0 - alpha)) / alpha) };
    let admissible = (-steepest < delta && delta <= 0.0) || (beta, delta) == (0.0, 0.0);
    require("delta", delta, admissible, "at most 0, and above -min(beta, (1 - beta (1 - alpha)) / alpha)").map(drop)
}

impl Parameters {
    /// The conditions that do not depend on the expiry.
    pub(super) fn check(&self) -> Checked {
        self.named().into_iter().try_for_each(|(name, value)| require(name, value, true, "").map(drop))?;
        match *self {
            Self::BlackScholes { sigma } => positive(&[("sigma", sigma)]),
            Self::Merton { sigma, lambda, delta, .. } => {
                positive(&[("sigma", sigma)]).and(not_negative(&[("lambda", lambda), ("delta", delta)]))
            }
            Self::Kou { sigma, lambda, p, eta1, eta2 } => {
                positive(&[("sigma", sigma), ("eta2", eta2)]).and(not_negative(&[("lambda", lambda)]))?;
                require("p", p, (0.0..=1.0).contains(&p), "from 0 to 1")?;
                finite_forward("eta1", eta1, eta1 > 1.0, "above 1")
            }
            Self::VarianceGamma { sigma, nu, theta } => variance_gamma(sigma, nu, theta),
            Self::Nig { alpha, beta, delta } => {
                positive(&[("alpha", alpha), ("delta", delta)])?;
                require("beta", beta, beta > -alpha, "above -alpha")?;
                finite_forward("beta", beta, beta < alpha - 1.0, "under alpha - 1")
            }
            Self::NormalTemperedStable { .. } => self.ats(1.0).transpose().map(drop),
            Self::Cgmy { c, g, m, y } => {
                positive(&[("c", c), ("g", g)])?;
                require("y", y, y < 2.0, "under 2")?;
                finite_forward("m", m, m > 1.0, "above 1")
            }
            Self::Sato { gamma, .. } => positive(&[("gamma", gamma)]).and(self.ats(1.0).transpose().map(drop)),
            Self::PowerLawAts { alpha, sigma, k, eta, beta, delta } => {
                positive(&[("sigma", sigma), ("k", k), ("eta", eta)])?;
                power_law(Alpha::try_from(alpha)?.get(), beta, delta)
            }
            Self::Vgsa { sigma, nu, theta, kappa, eta, lambda } => {
                variance_gamma(sigma, nu, theta)?;
                positive(&[("kappa", kappa)]).and(not_negative(&[("eta", eta), ("lambda", lambda)]))
            }
            Self::Heston { v0, kappa, theta, xi, rho } => heston(v0, kappa, theta, xi, rho),
            Self::Bates { v0, kappa, theta, xi, rho, lambda, delta, .. } => {
                heston(v0, kappa, theta, xi, rho).and(not_negative(&[("lambda", lambda), ("delta", delta)]))
            }
            Self::Bns { v0, kappa, lambda, jump, rho } => {
                positive(&[("v0", v0), ("kappa", kappa), ("jump", jump)]).and(not_negative(&[("lambda", lambda)]))?;
                finite_forward("rho", rho, rho * jump < 1.0, "under 1 / jump")
            }
        }
    }
}
