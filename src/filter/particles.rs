//! A weighted sample of the clock's rate.

use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_xoshiro::Xoshiro256PlusPlus;

use super::vgsa::{MIN_RATE, Vgsa};

#[derive(Debug, Clone, Copy)]
struct Particle {
    rate: f64,
    /// Weights sum to 1. Kept as logs, as one extreme return would take them all to zero.
    ln_weight: f64,
}

/// Kept in order of rate.
pub(super) struct Particles {
    particles: Vec<Particle>,
    rng: Xoshiro256PlusPlus,
}

impl Particles {
    /// Starts from the log-normal law with the clock's long-run mean and variance.
    pub(super) fn new(model: &Vgsa, count: usize, seed: u64) -> Self {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let deviation = (0.5 * model.lambda.powi(2) / model.kappa).ln_1p().sqrt();
        let draw = |_| Particle {
            rate: (deviation * (rng.sample::<f64, _>(StandardNormal) - 0.5 * deviation)).exp().max(MIN_RATE),
            ln_weight: -(count as f64).ln(),
        };
        let mut particles: Vec<_> = (0..count).map(draw).collect();
        particles.sort_unstable_by(|a, b| a.rate.total_cmp(&b.rate));
        Self { particles, rng }
    }

    pub(super) fn step(&mut self, model: &Vgsa, log_return: f64, years: f64) {
        if self.effective_sample_size() < 0.5 * self.particles.len() as f64 {
            self.resample();
        }
        for particle in &mut self.particles {
            particle.ln_weight += model.ln_density(log_return, years, particle.rate);
            particle.rate = model.advance(particle.rate, log_return, years, self.rng.sample(StandardNormal));
        }
        let largest = self.particles.iter().map(|particle| particle.ln_weight).fold(f64::MIN, f64::max);
        let total: f64 = self.particles.iter().map(|particle| (particle.ln_weight - largest).exp()).sum();
        self.particles.iter_mut().for_each(|particle| particle.ln_weight -= largest + total.ln());
        self.particles.sort_unstable_by(|a, b| a.rate.total_cmp(&b.rate));
    }

    /// Systematic resampling: evenly spaced quantiles from one random offset.
    fn resample(&mut self) {
        let (count, offset) = (self.particles.len() as f64, self.rng.random::<f64>());
        let levels = (0..self.particles.len()).map(|i| (i as f64 + offset) / count);
        self.particles = self.rates_at(levels).map(|rate| Particle { rate, ln_weight: -count.ln() }).collect();
    }

    /// The rates at ascending levels of cumulative weight.
    fn rates_at(&self, levels: impl Iterator<Item = f64>) -> impl Iterator<Item = f64> {
        let (mut index, mut below) = (0, 0.0);
        levels.map(move |level| {
            while index + 1 < self.particles.len() && below + self.particles[index].ln_weight.exp() < level {
                below += self.particles[index].ln_weight.exp();
                index += 1;
            }
            self.particles[index].rate
        })
    }

    pub(super) fn quantiles<const N: usize>(&self, levels: [f64; N]) -> [f64; N] {
        let mut rates = levels;
        rates.iter_mut().zip(self.rates_at(levels.into_iter())).for_each(|(slot, rate)| *slot = rate);
        rates
    }

    pub(super) fn mean(&self) -> f64 {
        self.particles.iter().map(|particle| particle.rate * particle.ln_weight.exp()).sum()
    }

    pub(super) fn effective_sample_size(&self) -> f64 {
        1.0 / self.particles.iter().map(|particle| (2.0 * particle.ln_weight).exp()).sum::<f64>()
    }
}
