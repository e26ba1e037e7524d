//! The diffusion with a model's local volatility, started late from a random price (Beck, section 5.1.2).

use rand::{Rng, RngExt};
use rand_distr::StandardNormal;
use rayon::prelude::*;

use super::Quantiles;
use crate::models::{Model, require};
use crate::pricing::{PricingError, local_volatilities};

/// Local volatility changes at the pace of the time so far, so a step is at most this share of it.
const STEP_SHARE: f64 = 0.005;
const POINTS: usize = 400;

pub(super) struct LocalDiffusion {
    start: Quantiles,
    /// The steps up to each date.
    legs: Vec<Vec<Step>>,
    runge_kutta: bool,
}

/// The volatility in the middle of a step, on a grid that is even in `asinh(x / scale)`.
struct Step {
    years: f64,
    scale: f64,
    first: f64,
    per_unit: f64,
    volatilities: Vec<f64>,
}

impl LocalDiffusion {
    pub(super) fn new(model: &Model, shift: f64, dates: &[f64], runge_kutta: bool) -> Result<Self, PricingError> {
        require("shift", shift, 1e-4 <= shift && shift <= dates[0], "from 0.0001 to the first date")?;
        let leg = |(from, &to): (f64, &f64)| {
            let count = ((to / from).ln() / STEP_SHARE).ceil();
            let time = |step: u32| from * (to / from).powf(f64::from(step) / count);
            (0..count as u32).into_par_iter().map(|step| Step::new(model, time(step), time(step + 1))).collect()
        };
        let legs = std::iter::once(shift).chain(dates.iter().copied()).zip(dates).map(leg).collect::<Result<_, _>>()?;
        Ok(Self { start: Quantiles::new(&model.law(shift)?)?, legs, runge_kutta })
    }

    pub(super) fn walk(&self, rng: &mut impl Rng, path: &mut [f64], mirror: &mut [f64]) {
        let bits = rng.next_u64();
        let mut states = [bits, !bits].map(|bits| self.start.draw(bits));
        for (date, leg) in self.legs.iter().enumerate() {
            for step in leg {
                let shock = step.years.sqrt() * rng.sample::<f64, _>(StandardNormal);
                states =
                    [step.apply(states[0], shock, self.runge_kutta), step.apply(states[1], -shock, self.runge_kutta)];
            }
            path[date] = states[0];
            mirror.get_mut(date).into_iter().for_each(|value| *value = states[1]);
        }
    }
}

impl Step {
    fn new(model: &Model, from: f64, to: f64) -> Result<Self, PricingError> {
        let (years, law) = (from.midpoint(to), model.law(from.midpoint(to))?);
        let ((low, high), scale) = (law.range(16.0), 0.3 * law.cumulants()[1].sqrt());
        let (first, last) = ((low / scale).asinh(), (high / scale).asinh());
        let per_unit = (POINTS - 1) as f64 / (last - first);
        let moneyness: Vec<f64> = (0..POINTS).map(|i| (scale * (first + i as f64 / per_unit).sinh()).exp()).collect();
        let found = local_volatilities(model, years, &moneyness)?;

        // Where it is absent, next to no path goes: the nearest known value stands in.
        let mut known = found.iter().find_map(|each| each.ok()).ok_or(PricingError::NoConvergence)?;
        let volatilities = found.into_iter().map(|each| {
            known = each.unwrap_or(known);
            known
        });
        Ok(Self { years: to - from, scale, first, per_unit, volatilities: volatilities.collect() })
    }

    fn volatility(&self, x: f64) -> f64 {
        let position = (((x / self.scale).asinh() - self.first) * self.per_unit).clamp(0.0, POINTS as f64 - 1.001);
        let (left, right) = (self.volatilities[position as usize], self.volatilities[position as usize + 1]);
        left + (right - left) * position.fract()
    }

    fn apply(&self, x: f64, shock: f64, runge_kutta: bool) -> f64 {
        let (volatility, root) = (self.volatility(x), self.years.sqrt());
        let drifted = x - 0.5 * volatility * volatility * self.years;
        let bend = if runge_kutta { self.volatility(drifted + volatility * root) - volatility } else { 0.0 };
        drifted + volatility * shock + 0.5 * bend * (shock * shock - self.years) / root
    }
}
