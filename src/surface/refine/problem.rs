//! One expiry's refinement as a penalised least-squares problem, solved by Gauss-Newton.
//!
//! Steps are found in the price coefficients, where every row is banded. They are taken in the
//! masses, which are kept positive, so no iterate has a butterfly arbitrage.

use std::sync::Arc;

use super::layout::Layout;
use crate::numerics::banded::{Covariance, Minimum, Quadratic, Row};
use crate::surface::curve::{self, ORDER, PriceCurve, Tails};

/// The weights of the second and first differences of the log of the density over its prior.
const BEND_WEIGHT: f64 = 10.0;
const SLOPE_WEIGHT: f64 = 0.3;
/// Past this many half-spreads from the mid, a price meets a wall.
const EDGE: f64 = 0.7;
/// A wall's scale, in half-spreads.
const EDGE_SCALE: f64 = 0.12;
/// The most that a soft wall pushes back, in its scales: a bad quote must not drag the good ones.
const MAX_PUSH: f64 = 2.0;
const MAX_ITERATIONS: usize = 60;
/// In units of one quote's cost at one half-spread.
const TOLERANCE: f64 = 0.005;

/// What is wanted of the price at one strike.
#[derive(Debug, Clone, Copy)]
pub(super) struct Wish {
    row: Row<ORDER>,
    offset: f64,
    /// A quadratic pull, of this precision, to `centre`.
    centre: f64,
    precision: f64,
    /// Walls, whose cost is quadratic in units of `1 / steepness` up to `max_push` and linear beyond.
    floor: f64,
    ceiling: f64,
    steepness: f64,
    max_push: f64,
}

impl Wish {
    pub(super) fn price(&self, coefficients: &[f64]) -> f64 {
        self.offset + self.row.dot(coefficients)
    }

    /// Also pulls towards the price that `coefficients` give, `weight` times as hard as to the mid.
    pub(super) fn anchor(&mut self, coefficients: &[f64], weight: f64) {
        self.centre = (self.centre + weight * self.price(coefficients)) / (1.0 + weight);
        self.precision *= 1.0 + weight;
    }

    /// The cost at `price`, its slope, and the curvature of a parabola that lies over it.
    #[inline]
    fn cost(&self, price: f64) -> (f64, f64, f64) {
        let miss = price - self.centre;
        let (cost, slope) = (0.5 * self.precision * miss * miss, self.precision * miss);
        let beyond = (price - price.max(self.floor).min(self.ceiling)) * self.steepness;
        if beyond == 0.0 {
            return (cost, slope, self.precision);
        }
        let push = beyond.clamp(-self.max_push, self.max_push);
        (
            cost + push * (beyond - 0.5 * push),
            slope + push * self.steepness,
            self.precision + push / beyond * self.steepness.powi(2),
        )
    }
}

#[derive(Debug, Clone)]
pub(super) struct Solution {
    pub(super) masses: Vec<f64>,
    pub(super) coefficients: Vec<f64>,
    /// In units in which a mid's error is its half-spread.
    pub(super) covariance: Covariance<ORDER>,
}

pub(super) struct Problem {
    pub(super) layout: Layout,
    tails: Tails,
    pub(super) wishes: Vec<Wish>,
    /// Where each mass is: at its centre or, for a tail, at its mean.
    positions: Vec<f64>,
    /// The first coefficient over the second, and the last over its neighbour, for a smooth join.
    end_ratios: (f64, f64),
}

impl Problem {
    pub(super) fn new(layout: Layout, tails: Tails) -> Self {
        let (centres, last) = (layout.basis.centres(), layout.basis.len() - 1);
        let mut positions = centres.to_vec();
        positions[0] *= 1.0 - 1.0 / tails.left;
        positions[last] *= 1.0 + 1.0 / tails.right;
        let ratio = |end: usize, next: usize| (centres[end] - positions[end]) / (centres[next] - positions[end]);
        Self { end_ratios: (ratio(0, 1), ratio(last, last - 1)), layout, tails, wishes: Vec::new(), positions }
    }

    fn size(&self) -> usize {
        self.positions.len()
    }

    /// Moves the weight of each end's coefficient to the neighbour that fixes it.
    fn tie_ends(&self, mut row: Row<ORDER>) -> Row<ORDER> {
        if row.first == 0 {
            row.weights[1] += self.end_ratios.0 * std::mem::take(&mut row.weights[0]);
        }
        if row.first + ORDER == self.size() {
            row.weights[ORDER - 2] += self.end_ratios.1 * std::mem::take(&mut row.weights[ORDER - 1]);
        }
        row
    }

    /// A wish for nothing, at the nearest strike that the spline covers.
    fn at(&self, strike: f64) -> Wish {
        let row = Row::from(self.layout.basis.at(strike));
        let centres = &self.layout.basis.centres()[row.first..row.first + ORDER];
        let offset =
            row.weights.iter().zip(centres).map(|(weight, &centre)| weight * curve::intrinsic(centre, strike)).sum();
        let (floor, ceiling) = (f64::NEG_INFINITY, f64::INFINITY);
        Wish {
            row: self.tie_ends(row),
            offset,
            centre: 0.0,
            precision: 0.0,
            floor,
            ceiling,
            steepness: 0.0,
            max_push: MAX_PUSH,
        }
    }

    pub(super) fn covers(&self, strike: f64) -> bool {
        let (low, high) = self.layout.basis.range();
        (low..=high).contains(&strike)
    }

    pub(super) fn add_quote(&mut self, strike: f64, mid: f64, half_spread: f64) {
        let (floor, ceiling) = (mid - EDGE * half_spread, mid + EDGE * half_spread);
        let (precision, steepness) = (half_spread.powi(-2), 1.0 / (EDGE_SCALE * half_spread));
        self.wishes.push(Wish { centre: mid, precision, floor, ceiling, steepness, ..self.at(strike) });
    }

    /// A limit that yields to strong evidence.
    pub(super) fn add_ceiling(&mut self, strike: f64, ceiling: f64, scale: f64) {
        self.wishes.push(Wish { ceiling, steepness: 1.0 / scale, ..self.at(strike) });
    }

    /// A limit that yields to nothing.
    pub(super) fn add_floor(&mut self, strike: f64, floor: f64, scale: f64) {
        self.wishes.push(Wish { floor, steepness: 1.0 / scale, max_push: f64::INFINITY, ..self.at(strike) });
    }

    pub(super) fn deviation(&self, solution: &Solution, strike: f64) -> f64 {
        solution.covariance.variance(&self.at(strike).row).sqrt()
    }

    pub(super) fn curve(&self, coefficients: Vec<f64>) -> PriceCurve {
        PriceCurve::new(Arc::clone(&self.layout.basis), coefficients, self.tails)
    }

    /// Scales the masses under and over the forward to a law of mass 1 and mean 1, and returns its prices.
    pub(super) fn balance(&self, masses: &mut [f64]) -> Vec<f64> {
        let (centres, split) =
            (self.layout.basis.centres(), self.positions.partition_point(|&position| position < 1.0));
        let totals = |range: std::ops::Range<usize>| {
            range.fold((0.0, 0.0), |(mass, value), i| {
                (mass + masses[i], value + masses[i] * (self.positions[i] - 1.0).abs())
            })
        };
        let ((under, put), (over, call)) = (totals(0..split), totals(split..self.size()));
        let mut coefficients = vec![0.0; self.size()];
        let mut walk = |inwards: &mut dyn Iterator<Item = usize>, scale: f64| {
            let (mut price, mut slope, mut strike) = (0.0, 0.0, 0.0_f64);
            for i in inwards {
                masses[i] *= scale;
                price += slope * (centres[i] - strike).abs() + masses[i] * (centres[i] - self.positions[i]).abs();
                (coefficients[i], slope, strike) = (price, slope + masses[i], centres[i]);
            }
        };
        walk(&mut (0..split), call / (under * call + over * put));
        walk(&mut (split..self.size()).rev(), put / (under * call + over * put));
        coefficients
    }

    /// The cost, and its Gauss-Newton model.
    fn evaluate(&self, masses: &[f64], coefficients: &[f64]) -> (f64, Quadratic<ORDER>) {
        let (size, mut cost) = (self.size(), 0.0);
        let mut model = Quadratic::zero(size);
        for wish in &self.wishes {
            let (own, slope, curvature) = wish.cost(wish.price(coefficients));
            if curvature > 0.0 {
                cost += own;
                model.add(&wish.row, slope, curvature);
            }
        }

        // Each log-ratio to the prior, with its derivatives by the three coefficients around it.
        let centres = self.layout.basis.centres();
        let inverse_gap = |i: usize| if i == 0 || i == size { 0.0 } else { 1.0 / (centres[i] - centres[i - 1]) };
        let ratio = |i: usize| {
            let (before, after) = (inverse_gap(i) / masses[i], inverse_gap(i + 1) / masses[i]);
            (masses[i].ln() - self.layout.ln_prior[i], [before, -before - after, after])
        };
        let ratios: Vec<_> = (0..size).map(ratio).collect();
        for (stencil, weight) in [([-1.0, 1.0].as_slice(), SLOPE_WEIGHT), (&[1.0, -2.0, 1.0], BEND_WEIGHT)] {
            for (first, near) in ratios.windows(stencil.len()).enumerate() {
                let (mut difference, mut weights) = (0.0, [0.0; 5]);
                for (i, (factor, (value, derivatives))) in stencil.iter().zip(near).enumerate() {
                    difference += factor * value;
                    (0..3).for_each(|j| weights[i + j] += factor * derivatives[j]);
                }
                // The weights start one before `first`; those outside the coefficients are zero.
                let inside = &weights[usize::from(first == 0)..(stencil.len() + 2).min(size + 1 - first)];
                cost += 0.5 * weight * difference * difference;
                model.add(
                    &self.tie_ends(Row::within(size, first.saturating_sub(1), inside)),
                    weight * difference,
                    weight,
                );
            }
        }
        [0, size - 1].into_iter().for_each(|end| model.add(&Row::within(size, end, &[1.0]), 0.0, 1.0));
        (cost, model)
    }

    /// How far one step from `masses` would lower the cost.
    pub(super) fn gain_from(&self, masses: &[f64], coefficients: &[f64]) -> Option<f64> {
        Some(self.evaluate(masses, coefficients).1.minimise()?.gain)
    }

    /// `None` if the numbers break down.
    pub(super) fn solve(&self, mut masses: Vec<f64>) -> Option<Solution> {
        let mut coefficients = self.balance(&mut masses);
        let (mut cost, model) = self.evaluate(&masses, &coefficients);
        let (mut minimum, mut iterations) = (model.minimise()?, 1);
        let mut length = 1.0;
        while minimum.gain > TOLERANCE && iterations < MAX_ITERATIONS {
            iterations += 1;
            let mut trial = self.step(&masses, &minimum, length);
            let trial_coefficients = self.balance(&mut trial);
            let (trial_cost, model) = self.evaluate(&trial, &trial_coefficients);
            match (trial_cost < cost).then(|| model.minimise()).flatten() {
                Some(next) => {
                    (masses, coefficients, cost, minimum) = (trial, trial_coefficients, trial_cost, next);
                    length = (3.0 * length).min(1.0);
                }
                None => length *= 0.3,
            }
        }
        Some(Solution { masses, coefficients, covariance: minimum.covariance() })
    }

    fn step(&self, masses: &[f64], minimum: &Minimum<ORDER>, length: f64) -> Vec<f64> {
        let (centres, last) = (self.layout.basis.centres(), self.size() - 1);
        let change = |i: usize| match i {
            0 => self.end_ratios.0 * minimum.step[1],
            _ if i == last => self.end_ratios.1 * minimum.step[last - 1],
            _ => minimum.step[i],
        };
        let slope = |i: usize| {
            if i == 0 || i > last { 0.0 } else { (change(i) - change(i - 1)) / (centres[i] - centres[i - 1]) }
        };
        let moved = |(i, mass): (usize, &f64)| {
            let growth = 1.0 + length * (slope(i + 1) - slope(i)) / mass;
            // The straight step, bent only where it would come near zero.
            mass * if growth > 0.5 { growth } else { 0.25 / (1.0 - growth) }
        };
        masses.iter().enumerate().map(moved).collect()
    }
}
