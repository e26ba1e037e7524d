//! A law's inverse distribution function (Azzone's thesis, chapter 3).
//!
//! The distribution function comes from an FFT, or from the contour where the transform decays too
//! slowly for one. The spline through it takes the log-odds as its argument, in which exponential
//! tails are straight. A draw skips the search and the logarithm: it indexes a table of cubics.

use crate::models::Law;
use crate::pricing::contour::{self, Accuracy};
use crate::pricing::fft::{Inversion, Wave};
use crate::pricing::line::{Line, Target};
use crate::pricing::{Kernel, PricingError};

/// The knots reach chances of about 1e-10; beyond them the spline is straight.
const MAX_LN_ODDS: f64 = 23.0;
const MAX_ODDS_STEP: f64 = 0.04;
const LEAST_RISE: f64 = 5e-8;
const FFT: Target = Target { error: 1e-13, tolerated: 1e-13, max_nodes: 1 << 12 };
const CELL_BITS: u32 = 10;
/// A cell whose cubic is off by more than this share of the law's range is left to the spline.
const CELL_TOLERANCE: f64 = 2e-8;

#[derive(Debug, Clone, Copy)]
struct Knot {
    ln_odds: f64,
    x: f64,
    slope: f64,
}

pub(crate) struct Quantiles {
    /// At least two.
    knots: Vec<Knot>,
    cells: Box<[Option<[f64; 4]>; 1 << CELL_BITS]>,
}

impl Quantiles {
    pub(crate) fn new(law: &Law) -> Result<Self, PricingError> {
        let [mean, variance, ..] = law.cumulants();
        // Neighbouring slices of a surface can be one law.
        let points = if variance < 1e-11 { vec![(-1.0, mean), (1.0, mean)] } else { tabulate(law, mean)? };
        if points.len() < 2 {
            return Err(PricingError::NoConvergence);
        }
        let mut quantiles = Self { knots: knots(&points), cells: Box::new([None; 1 << CELL_BITS]) };
        let tolerance = CELL_TOLERANCE * (points[points.len() - 1].1 - points[0].1);
        for cell in 1..(1 << CELL_BITS) - 1 {
            let at = |share: f64| quantiles.at((cell as f64 + share) / f64::from(1 << CELL_BITS));
            let [a, b, c, d] = [0.0, 1.0, 2.0, 3.0].map(|thirds| at(thirds / 3.0));
            let cubic = [
                a,
                9.0 * b - 5.5 * a - 4.5 * c + d,
                9.0 * a - 22.5 * b + 18.0 * c - 4.5 * d,
                13.5 * (b - c) + 4.5 * (d - a),
            ];
            let fits = [0.12, 0.5, 0.88].iter().all(|&share| (horner(&cubic, share) - at(share)).abs() <= tolerance);
            quantiles.cells[cell] = fits.then_some(cubic);
        }
        Ok(quantiles)
    }

    /// The value under which the law has this `chance`.
    fn at(&self, chance: f64) -> f64 {
        let ln_odds = (chance / (1.0 - chance)).ln();
        let next = self.knots.partition_point(|knot| knot.ln_odds < ln_odds);
        let (from, to) = (self.knots[next.saturating_sub(1)], self.knots[next.min(self.knots.len() - 1)]);
        let (width, rise) = (to.ln_odds - from.ln_odds, to.x - from.x);
        if width == 0.0 {
            return from.x + from.slope * (ln_odds - from.ln_odds);
        }
        let (start, end) = (width * from.slope, width * to.slope);
        horner(
            &[from.x, start, 3.0 * rise - 2.0 * start - end, start + end - 2.0 * rise],
            (ln_odds - from.ln_odds) / width,
        )
    }

    /// The quantile at `bits` over 2^64.
    #[inline(always)]
    pub(crate) fn draw(&self, bits: u64) -> f64 {
        let fraction = |bits: u64| f64::from_bits(1.0_f64.to_bits() | (bits >> 12)) - 1.0;
        match &self.cells[(bits >> (64 - CELL_BITS)) as usize] {
            Some(cubic) => horner(cubic, fraction(bits << CELL_BITS)),
            None => self.at(fraction(bits) + 0.5 * f64::EPSILON),
        }
    }
}

#[inline(always)]
fn horner([a, b, c, d]: &[f64; 4], t: f64) -> f64 {
    a + t * (b + t * (c + t * d))
}

/// Pairs of log-odds and value, both rising. Rough gaps are halved, which finds any cusp, atom or trough.
fn tabulate(law: &Law, mean: f64) -> Result<Vec<(f64, f64)>, PricingError> {
    let ((low, high), transform) = (law.range(MAX_LN_ODDS), &*law.0);
    let wave = |above| {
        Some(Wave::new(transform, Line::damped(transform, Kernel::Digital, mean, above, FFT).ok()?, Inversion::Whole))
    };
    let waves = wave(false).zip(wave(true));
    let evaluate = |points: Vec<f64>| {
        let chances = match &waves {
            Some((under, over)) => {
                let sides = |&x: &f64| {
                    if x < mean { [-under.at(x), 1.0 + under.at(x)] } else { [1.0 - over.at(x), over.at(x)] }
                };
                points.iter().map(sides).collect()
            }
            None => contour::chances(transform, &points, Accuracy::FULL)?,
        };
        let ln_odds =
            |[under, over]: [f64; 2]| (under.max(1e-300) / over.max(1e-300)).ln().clamp(-MAX_LN_ODDS, MAX_LN_ODDS);
        Ok::<Vec<(f64, f64)>, PricingError>(chances.into_iter().map(ln_odds).zip(points).collect())
    };

    // An odd count of gaps keeps the points off the centre of a symmetric law, where a cusp would be.
    let mut points = evaluate((0..=127).map(|i| low + (high - low) * f64::from(i) / 127.000_1).collect())?;
    for _ in 0..26 {
        let rough = (0..points.len() - 1).filter(|&gap| is_rough(&points, gap));
        points.extend(evaluate(rough.map(|gap| points[gap].1.midpoint(points[gap + 1].1)).take(4000).collect())?);
        points.sort_by(|a, b| a.1.total_cmp(&b.1));
    }
    let (mut rising, mut flat_until) = (Vec::<(f64, f64)>::new(), None);
    for (ln_odds, x) in points.into_iter().filter(|&(ln_odds, _)| ln_odds.abs() < MAX_LN_ODDS) {
        match rising.last() {
            Some(&(highest, _)) if ln_odds <= highest + 2.0 * LEAST_RISE => {
                flat_until = Some((highest + LEAST_RISE, x))
            }
            // Both ends of a trough are kept, so that no chance is spread across it.
            _ => rising.extend(flat_until.take().into_iter().chain([(ln_odds, x)])),
        }
    }
    Ok(rising)
}

/// The gap is long in log-odds, or holds some chance at a steepness unlike a neighbour's.
fn is_rough(points: &[(f64, f64)], gap: usize) -> bool {
    let steepness = |gap: usize| points.get(gap..gap + 2).map(|ends| (ends[1].0 - ends[0].0) / (ends[1].1 - ends[0].1));
    let rise = points[gap + 1].0 - points[gap].0;
    let chance = rise / (2.0 + 2.0 * points[gap].0.cosh());
    let mut neighbours = [gap.saturating_sub(1), gap + 1].into_iter().filter_map(steepness).zip([steepness(gap); 2]);
    rise > MAX_ODDS_STEP || (chance > 1e-6 && neighbours.any(|(other, own)| own > Some(2.0 * other)))
}

/// Each slope is that of the parabola through the neighbours, cut so that the spline cannot fall.
fn knots(points: &[(f64, f64)]) -> Vec<Knot> {
    let gaps: Vec<(f64, f64)> = points
        .windows(2)
        .map(|pair| (pair[1].0 - pair[0].0, (pair[1].1 - pair[0].1) / (pair[1].0 - pair[0].0)))
        .collect();
    let knot = |(i, &(ln_odds, x)): (usize, &(f64, f64))| {
        let (before, after) = (gaps[i.saturating_sub(1)], gaps[i.min(gaps.len() - 1)]);
        let slope = (before.1 * after.0 + after.1 * before.0) / (before.0 + after.0);
        Knot { ln_odds, x, slope: slope.min(3.0 * before.1.min(after.1)) }
    };
    points.iter().enumerate().map(knot).collect()
}
