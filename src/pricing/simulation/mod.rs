//! Monte Carlo for every model.

mod jumps;
mod local;
mod payoff;
mod quantiles;
mod variance;

use std::sync::Arc;

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use rayon::prelude::*;

use super::{Estimate, PricingError};
use crate::models::{Model, Parameters, require};
use jumps::Jumps;
use local::LocalDiffusion;
pub use payoff::PathPayoff;
pub(crate) use quantiles::Quantiles;
use variance::RandomVariance;

const MAX_DATES: usize = 5000;
const MAX_YEARS: f64 = 100.0;
/// Draws that share a generator. It is fixed, so that results do not depend on the number of threads.
const BLOCK: u64 = 4096;

/// How paths are made.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
#[non_exhaustive]
pub enum Scheme {
    /// The model itself. Independent increments are drawn by inverting their distribution function,
    /// which is found by FFT; a random variance is stepped through.
    #[default]
    Direct,
    /// Large jumps one by one and the small ones as a Gaussian, for normal tempered stable laws.
    GaussianApproximation,
    /// The diffusion with the model's local volatility, by Euler's scheme.
    LocalEuler {
        /// When it starts, from a draw of the model's own law then.
        shift: f64,
    },
    /// The same, by the Runge-Kutta scheme of strong order 1.
    LocalRungeKutta {
        /// When it starts.
        shift: f64,
    },
}

/// How many paths to draw, and from what.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Draws {
    /// Rounded up to an even number if they are antithetic.
    pub paths: u64,
    /// The same seed gives the same results on any number of threads.
    pub seed: u64,
    /// Every other path mirrors the one before.
    pub antithetic: bool,
}

impl Draws {
    /// So many antithetic paths.
    pub fn new(paths: u64, seed: u64) -> Self {
        Self { paths, seed, antithetic: true }
    }

    fn group(self) -> u64 {
        1 + u64::from(self.antithetic)
    }

    /// The number of independent draws.
    fn count(self) -> u64 {
        self.paths.div_ceil(self.group())
    }
}

/// A source of paths. A path is the log of the forward's growth to each date.
///
/// ```
/// use skewd::market::Right;
/// use skewd::models::{Model, Parameters};
/// use skewd::pricing::{Draws, PathPayoff, Scheme, Simulation};
///
/// let ats = Parameters::PowerLawAts { alpha: 2.0 / 3.0, sigma: 0.2, k: 1.0, eta: 1.0, beta: 1.0, delta: -0.5 };
/// let quarters: Vec<f64> = (1..=20).map(|quarter| 0.25 * f64::from(quarter)).collect();
/// let simulation = Simulation::new(&Model::new(ats)?, &quarters, Scheme::Direct)?;
/// let asian = simulation.prices(Draws::new(20_000, 1), &[1.0; 20], &[(PathPayoff::Asian, Right::Call, 1.0)])?[0];
/// assert!((asian.value - 0.1004).abs() < 3.0 * asian.error);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Simulation {
    dates: usize,
    /// Of the growth to the last date. It may be infinite.
    mean_square: f64,
    walker: Walker,
}

enum Walker {
    Inversion(Vec<Arc<Quantiles>>),
    Jumps(Vec<Jumps>),
    Variance(RandomVariance),
    Local(Box<LocalDiffusion>),
}

impl Simulation {
    /// Paths of `model` at up to 5,000 rising `dates`, in years.
    pub fn new(model: &Model, dates: &[f64], scheme: Scheme) -> Result<Self, PricingError> {
        require("the number of dates", dates.len() as f64, (1..=MAX_DATES).contains(&dates.len()), "from 1 to 5,000")?;
        let spans: Vec<(f64, f64)> =
            std::iter::once(0.0).chain(dates.iter().copied()).zip(dates.iter().copied()).collect();
        for &(from, to) in &spans {
            require("a date", to, from < to && to <= MAX_YEARS, "after the one before, and within 100 years")?;
        }
        let walker = match scheme {
            Scheme::Direct => match RandomVariance::new(model, &spans)? {
                Some(variance) => Walker::Variance(variance),
                None => Walker::Inversion(increments(model, &spans)?),
            },
            Scheme::GaussianApproximation => {
                Walker::Jumps(spans.par_iter().map(|&span| Jumps::new(model, span)).collect::<Result<_, _>>()?)
            }
            Scheme::LocalEuler { shift } => Walker::Local(LocalDiffusion::new(model, shift, dates, false)?.into()),
            Scheme::LocalRungeKutta { shift } => Walker::Local(LocalDiffusion::new(model, shift, dates, true)?.into()),
        };
        let last = model.law(dates[dates.len() - 1])?;
        let mean_square = if last.moment_strip().1 > 2.0 { last.0.ln_moment(2.0).exp() } else { f64::INFINITY };
        Ok(Self { dates: dates.len(), mean_square, walker })
    }

    /// Hands each path in turn to `visit`, on this thread, until that fails.
    pub fn for_each_path<E>(&self, draws: Draws, mut visit: impl FnMut(&[f64]) -> Result<(), E>) -> Result<(), E> {
        let mut visit_group = |paths: &mut [f64]| paths.chunks(self.dates).try_for_each(&mut visit);
        (0..draws.count().div_ceil(BLOCK)).try_for_each(|block| self.walk_block(draws, block, &mut visit_group))
    }

    /// The undiscounted value of each of `options`, given as payoff, right and strike, on all threads.
    /// `forwards` are today's for each date, so that a path's prices are its growth times them.
    pub fn prices(
        &self,
        draws: Draws,
        forwards: &[f64],
        options: &[(PathPayoff, crate::market::Right, f64)],
    ) -> Result<Vec<Estimate>, PricingError> {
        let count = draws.count() as f64;
        require("the number of paths", draws.paths as f64, count >= 2.0, "enough for two independent draws")?;
        require("the number of forwards", forwards.len() as f64, forwards.len() == self.dates, "that of the dates")?;
        payoff::check(forwards, options)?;
        // Where the paths cannot find the forward to a tenth, a sample's error says nothing of the real one.
        if self.mean_square > 2.0 + 0.01 * count && options.iter().any(|&(payoff, right, _)| payoff.is_unbounded(right))
        {
            return Err(PricingError::HeavyTail);
        }

        let block_sums = |block: u64| {
            let (mut sums, mut watched) = (vec![(0.0, 0.0); options.len()], Vec::with_capacity(2));
            let Ok(()) = self.walk_block::<std::convert::Infallible>(draws, block, |paths| {
                watched.clear();
                watched.extend(paths.chunks(self.dates).map(|path| payoff::Watched::new(path, forwards)));
                for (sum, &(payoff, right, strike)) in sums.iter_mut().zip(options) {
                    let mean =
                        watched.iter().map(|path| payoff.pay(path, right, strike)).sum::<f64>() / watched.len() as f64;
                    *sum = (sum.0 + mean, sum.1 + mean * mean);
                }
                Ok(())
            });
            sums
        };
        let blocks: Vec<Vec<(f64, f64)>> = (0..draws.count().div_ceil(BLOCK)).into_par_iter().map(block_sums).collect();
        let estimate = |option: usize| {
            let (sum, squares) =
                blocks.iter().fold((0.0, 0.0), |total, sums| (total.0 + sums[option].0, total.1 + sums[option].1));
            let (value, spread) = (sum / count, squares / count - (sum / count).powi(2));
            spread.is_finite().then(|| Estimate { value, error: (spread.max(0.0) / (count - 1.0)).sqrt() })
        };
        (0..options.len()).map(estimate).collect::<Option<_>>().ok_or(PricingError::NoConvergence)
    }

    /// Hands `visit` each draw of the block: a path, followed by its mirror if there is one.
    fn walk_block<E>(
        &self,
        draws: Draws,
        block: u64,
        mut visit: impl FnMut(&mut [f64]) -> Result<(), E>,
    ) -> Result<(), E> {
        let stream = Xoshiro256PlusPlus::seed_from_u64(draws.seed).next_u64().wrapping_add(block);
        let (mut rng, mut paths) =
            (Xoshiro256PlusPlus::seed_from_u64(stream), vec![0.0; self.dates * draws.group() as usize]);
        for _ in 0..BLOCK.min(draws.count() - BLOCK * block) {
            let (path, mirror) = paths.split_at_mut(self.dates);
            match &self.walker {
                Walker::Inversion(steps) if !draws.antithetic => {
                    accumulate(steps, path, mirror, |step| [step.draw(rng.next_u64()), 0.0])
                }
                Walker::Inversion(steps) => accumulate(steps, path, mirror, |step| {
                    let bits = rng.next_u64();
                    [step.draw(bits), step.draw(!bits)]
                }),
                Walker::Jumps(steps) => accumulate(steps, path, mirror, |step| step.draw(&mut rng)),
                Walker::Variance(variance) => variance.walk(&mut rng, path, mirror),
                Walker::Local(diffusion) => diffusion.walk(&mut rng, path, mirror),
            }
            visit(&mut paths)?;
        }
        Ok(())
    }
}

/// Sums each step's increments into a path and, unless that is empty, its `mirror`.
#[inline(always)]
fn accumulate<T>(steps: &[T], path: &mut [f64], mirror: &mut [f64], mut increments: impl FnMut(&T) -> [f64; 2]) {
    let (mut sums, mut mirror) = ([0.0; 2], mirror.iter_mut());
    for (step, value) in steps.iter().zip(path) {
        let [own, mirrored] = increments(step);
        sums = [sums[0] + own, sums[1] + mirrored];
        *value = sums[0];
        mirror.next().into_iter().for_each(|value| *value = sums[1]);
    }
}

fn increments(model: &Model, spans: &[(f64, f64)]) -> Result<Vec<Arc<Quantiles>>, PricingError> {
    let levy = !matches!(model.parameters(), None | Some(Parameters::Sato { .. } | Parameters::PowerLawAts { .. }));
    let table = |&(from, to): &(f64, f64)| {
        let law = if levy || from == 0.0 { model.law(to - from)? } else { model.law(to)?.since(&model.law(from)?) };
        Quantiles::new(&law).map(Arc::new)
    };
    if levy && spans.iter().all(|(from, to)| ((to - from) / spans[0].1 - 1.0).abs() < 1e-10) {
        return Ok(vec![table(&spans[0])?; spans.len()]);
    }
    spans.par_iter().map(table).collect()
}
