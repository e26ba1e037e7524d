//! The knots, prior and tails of one expiry, and the map from its masses to its prices.

use std::sync::Arc;

use super::layout::Layout;
use crate::numerics::banded::Row;
use crate::surface::curve::{ORDER, PriceCurve, Tails};

/// Cheap to clone.
#[derive(Debug, Clone)]
pub(in crate::surface) struct Frame {
    layout: Layout,
    tails: Tails,
    /// Where the tails' masses are: at their means. The others are at their centres.
    end_positions: (f64, f64),
    /// The first coefficient over the second, and the last over its neighbour, for a smooth join.
    end_ratios: (f64, f64),
}

impl std::ops::Deref for Frame {
    type Target = Layout;

    fn deref(&self) -> &Layout {
        &self.layout
    }
}

impl Frame {
    pub(super) fn new(layout: Layout, tails: Tails) -> Self {
        let (centres, last) = (layout.basis.centres(), layout.basis.len() - 1);
        let end_positions = (centres[0] * (1.0 - 1.0 / tails.left), centres[last] * (1.0 + 1.0 / tails.right));
        let ratio = |position: f64, end: usize, next: usize| (centres[end] - position) / (centres[next] - position);
        Self {
            end_ratios: (ratio(end_positions.0, 0, 1), ratio(end_positions.1, last, last - 1)),
            end_positions,
            layout,
            tails,
        }
    }

    pub(super) fn prior(&self) -> Vec<f64> {
        self.ln_prior.iter().map(|ln| ln.exp()).collect()
    }

    pub(super) fn curve(&self, coefficients: Vec<f64>) -> PriceCurve {
        PriceCurve::new(Arc::clone(&self.basis), coefficients, self.tails)
    }

    /// Moves the weight of each end's coefficient to the neighbour that fixes it.
    #[inline(always)]
    pub(super) fn tie_ends(&self, mut row: Row<ORDER>) -> Row<ORDER> {
        if row.first == 0 {
            row.weights[1] += self.end_ratios.0 * std::mem::take(&mut row.weights[0]);
        }
        if row.first + ORDER == self.basis.len() {
            row.weights[ORDER - 2] += self.end_ratios.1 * std::mem::take(&mut row.weights[ORDER - 1]);
        }
        row
    }

    /// The price's derivatives by the coefficients, at the nearest strike that the spline covers.
    pub(super) fn row(&self, strike: f64) -> Row<ORDER> {
        self.tie_ends(self.basis.at(strike).into())
    }

    /// Scales the masses under and over the forward to a law of mass 1 and mean 1, and returns its prices.
    pub(super) fn balance(&self, masses: &mut [f64]) -> Vec<f64> {
        let (centres, mut coefficients) = (self.basis.centres(), vec![0.0; masses.len()]);
        let split = centres.partition_point(|&centre| centre < 1.0);
        let ((under, over), (puts, calls)) = (masses.split_at_mut(split), coefficients.split_at_mut(split));
        let (under_mass, put) =
            walk_inwards(self.end_positions.0, centres[..split].iter().zip(&*under).zip(&mut *puts));
        let (over_mass, call) =
            walk_inwards(self.end_positions.1, centres[split..].iter().zip(&*over).zip(&mut *calls).rev());
        let total = under_mass * call + over_mass * put;
        for (values, scale) in [(under, call / total), (puts, call / total), (over, put / total), (calls, put / total)]
        {
            values.iter_mut().for_each(|value| *value *= scale);
        }
        coefficients
    }

    /// The masses after `length` of a `step` in the coefficients.
    pub(super) fn moved(&self, masses: &[f64], step: &[f64], length: f64) -> Vec<f64> {
        let last = masses.len() - 1;
        let change = |i: usize| match i {
            0 => self.end_ratios.0 * step[1],
            _ if i >= last => self.end_ratios.1 * step[last - 1],
            _ => step[i],
        };
        let mut before = 0.0;
        let moved = |(i, &mass): (usize, &f64)| {
            let after = length * (change(i + 1) - change(i)) * self.inverse_gaps[i + 1];
            let added = after - std::mem::replace(&mut before, after);
            // The straight step, bent only where it would come near zero.
            if added > -0.5 * mass { mass + added } else { -0.25 * mass * mass / added }
        };
        masses.iter().enumerate().map(moved).collect()
    }
}

/// Writes the prices at the centres, from a tail at `end` in. Returns the mass, and the price at 1.
fn walk_inwards<'a>(end: f64, points: impl Iterator<Item = ((&'a f64, &'a f64), &'a mut f64)>) -> (f64, f64) {
    let (mut price, mut slope, mut strike) = (0.0, 0.0, end);
    for (index, ((&centre, &mass), coefficient)) in points.enumerate() {
        price += (if index == 0 { mass } else { slope }) * (centre - strike).abs();
        (*coefficient, slope, strike) = (price, slope + mass, centre);
    }
    (slope, price + slope * (1.0 - strike).abs())
}
