//! Paths of the models with a random variance or clock. Given that, a return is normal, and it is
//! only this normal draw that a mirrored path turns round.

use rand::{Rng, RngExt};
use rand_distr::{Exp1, Gamma, Poisson, StandardNormal};

use super::accumulate;
use crate::models::{Model, ParameterError, Parameters, SquareRoot, require};

/// The square-root process is drawn exactly, but its integral by the trapezoid rule, so steps are
/// at most this many years, and shorter if it reverts fast.
const MAX_STEP: f64 = 1.0 / 64.0;
const MAX_EVENTS: f64 = 1e6;

pub(super) struct RandomVariance {
    parameters: Parameters,
    /// Each one's length, and the change in the drift that its law was given.
    spans: Vec<(f64, f64)>,
}

impl RandomVariance {
    /// `None` if the model's increments are independent.
    pub(super) fn new(model: &Model, spans: &[(f64, f64)]) -> Result<Option<Self>, ParameterError> {
        use Parameters::{Bates, Bns, Heston, Vgsa};
        let (parameters, events) = match model.parameters() {
            Some(all @ (Heston { kappa, .. } | Bates { kappa, .. } | Vgsa { kappa, .. })) => (all, 10.0 * kappa),
            Some(all @ Bns { lambda, .. }) => (all, lambda),
            _ => return Ok(None),
        };
        let events = events * spans.last().map_or(0.0, |span| span.1);
        require("the number of steps in a path", events, events <= MAX_EVENTS, "at most a million")?;
        let drift = |years: f64| if years > 0.0 { model.law(years).map(|law| law.0.drift()) } else { Ok(0.0) };
        let span = |&(from, to): &(f64, f64)| Ok((to - from, drift(to)? - drift(from)?));
        Ok(Some(Self { parameters, spans: spans.iter().map(span).collect::<Result<_, ParameterError>>()? }))
    }

    pub(super) fn walk(&self, rng: &mut impl Rng, path: &mut [f64], mirror: &mut [f64]) {
        let mut state = None;
        accumulate(&self.spans, path, mirror, |&(years, drift)| {
            let (mean, variance) = self.step(&mut state, years, drift, rng);
            let noise = variance.max(0.0).sqrt() * rng.sample::<f64, _>(StandardNormal);
            [mean + noise, mean - noise]
        });
    }

    /// Moves the variance on, and returns the mean and variance of the return given its path.
    fn step(&self, state: &mut Option<f64>, years: f64, drift: f64, rng: &mut impl Rng) -> (f64, f64) {
        let mut run = |start, speed, level, volatility| {
            advance(SquareRoot { start, speed, level, volatility }, state.get_or_insert(start), years, rng)
        };
        let heston =
            |(integral, shock): (f64, f64), rho: f64| (rho * shock - 0.5 * integral, (1.0 - rho * rho) * integral);
        match self.parameters {
            Parameters::Heston { v0, kappa, theta, xi, rho } => heston(run(v0, kappa, theta, xi), rho),
            Parameters::Bates { v0, kappa, theta, xi, rho, lambda, mu, delta } => {
                let ((mean, variance), jumps) = (heston(run(v0, kappa, theta, xi), rho), poisson(lambda * years, rng));
                let compensation = lambda * years * (mu + 0.5 * delta * delta).exp_m1();
                (mean + jumps * mu - compensation, variance + jumps * delta * delta)
            }
            Parameters::Vgsa { sigma, nu, theta, kappa, eta, lambda } => {
                let time = gamma(run(1.0, kappa, eta, lambda).0 / nu, nu, rng);
                (drift + theta * time, sigma * sigma * time)
            }
            Parameters::Bns { v0, kappa, lambda, jump, rho } => {
                let variance = state.get_or_insert(v0);
                let (before, mut added) = (*variance, 0.0);
                *variance *= (-kappa * years).exp();
                for _ in 0..poisson(lambda * years, rng) as u64 {
                    let size = jump * rng.sample::<f64, _>(Exp1);
                    *variance += size * (-kappa * years * rng.random::<f64>()).exp();
                    added += size;
                }
                let integral = (before + added - *variance) / kappa;
                (rho * added - 0.5 * integral - lambda * years * rho * jump / (1.0 - rho * jump), integral)
            }
            _ => (drift, 0.0),
        }
    }
}

fn poisson(mean: f64, rng: &mut impl Rng) -> f64 {
    Poisson::new(mean).map_or(mean, |law| rng.sample(law))
}

fn gamma(shape: f64, scale: f64, rng: &mut impl Rng) -> f64 {
    Gamma::new(shape, scale).map_or(0.0, |law| rng.sample(law))
}

/// Moves `value` on, and returns `∫ v dt` and `∫ sqrt(v) dW`.
fn advance(process: SquareRoot, value: &mut f64, years: f64, rng: &mut impl Rng) -> (f64, f64) {
    let SquareRoot { speed, level, volatility, .. } = process;
    let steps = (years / MAX_STEP.min(0.1 / speed)).ceil();
    let step = years / steps;
    let (kept, scale) = ((-speed * step).exp(), -0.5 * volatility.powi(2) * (-speed * step).exp_m1() / speed);
    let (mut integral, mut shock) = (0.0, 0.0);
    for _ in 0..steps as u64 {
        let (mean, mean_integral) = (level + (*value - level) * kept, process.mean_integral(*value, step));
        // So nearly Gaussian that the exact draw would lose the shock in rounding.
        let surprise = if scale < 1e-9 * mean {
            let own = mean_integral.sqrt() * rng.sample::<f64, _>(StandardNormal);
            shock += own;
            volatility * own * kept.sqrt()
        } else {
            let shape = 2.0 * speed * level / volatility.powi(2) + poisson(*value * kept / scale, rng);
            let surprise = gamma(shape, scale, rng) - mean;
            shock += if volatility > 0.0 { surprise * (1.0 + 0.5 * speed * step) / volatility } else { 0.0 };
            surprise
        };
        *value = (mean + surprise).max(0.0);
        integral += mean_integral + 0.5 * step * surprise;
    }
    (integral.max(0.0), shock)
}
