//! Asmussen and Rosiński's Gaussian approximation of an ATS increment: the baseline of section 3.3.2
//! in Azzone's thesis.

use rand::{Rng, RngExt};
use rand_distr::weighted::WeightedAliasIndex;
use rand_distr::{Poisson, StandardNormal};

use crate::models::{Model, Transform};
use crate::pricing::PricingError;

/// Jumps under this share of the increment's deviation are small.
const THRESHOLD: f64 = 0.05;
/// Each cell of sizes ends this many times further out than it starts.
const CELL_RATIO: f64 = 1.01;

pub(super) struct Jumps {
    drift: f64,
    deviation: f64,
    /// How many large jumps there are, and which of `sizes` each starts from.
    large: Option<(Poisson<f64>, WeightedAliasIndex<f64>)>,
    sizes: Vec<f64>,
}

impl Jumps {
    pub(super) fn new(model: &Model, (from, to): (f64, f64)) -> Result<Self, PricingError> {
        let at = |years| Ok::<_, PricingError>(model.ats_law(years).ok_or(PricingError::NotTemperedStable)??);
        let (later, earlier) = (at(to)?, (from > 0.0).then(|| at(from)).transpose()?);
        let variance = (later.cumulants()[1] - earlier.map_or(0.0, |law| law.cumulants()[1])).max(1e-18);

        let ((left, right), smallest) = (later.moment_strip(), THRESHOLD * variance.sqrt());
        let side = |end: f64| {
            std::iter::successors(Some(smallest.copysign(end)), |size| Some(CELL_RATIO * size))
                .take_while(move |size| size / end < 1.0)
        };
        let sizes: Vec<f64> = side((30.0 / left).max(-100.0)).chain(side((30.0 / (right - 1.0)).min(100.0))).collect();
        let middles = sizes.iter().map(|size| size * CELL_RATIO.midpoint(1.0));
        let count = |(x, size): (f64, &f64)| {
            (later.jump_density(x) - earlier.map_or(0.0, |law| law.jump_density(x))).max(0.0)
                * size.abs()
                * (CELL_RATIO - 1.0)
        };
        let counts: Vec<f64> = middles.clone().zip(&sizes).map(count).collect();
        let total = |of: fn(f64) -> f64| middles.clone().zip(&counts).map(|(x, count)| count * of(x)).sum::<f64>();

        let small_variance = (variance - total(|x| x * x)).max(0.0);
        let (drift, number) = (-0.5 * small_variance - total(f64::exp_m1), Poisson::new(total(|_| 1.0)).ok());
        Ok(Self {
            drift,
            deviation: small_variance.sqrt(),
            large: number.zip(WeightedAliasIndex::new(counts).ok()),
            sizes,
        })
    }

    /// An increment and its mirror, which has the same jumps.
    pub(super) fn draw(&self, rng: &mut impl Rng) -> [f64; 2] {
        let mut centre = self.drift;
        if let Some((number, which)) = &self.large {
            for _ in 0..rng.sample(number) as u64 {
                centre += self.sizes[rng.sample(which)] * rng.random_range(1.0..CELL_RATIO);
            }
        }
        let noise = self.deviation * rng.sample::<f64, _>(StandardNormal);
        [centre + noise, centre - noise]
    }
}
