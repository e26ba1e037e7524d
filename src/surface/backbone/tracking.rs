//! Moves ATS's parameters with the refined prices between full fits, with no pricing at all.
//!
//! A full fit leaves each slice's cost as a quadratic. If the mids then move as the refined curve
//! does, its gradient moves by a fixed matrix times the change in the curve's coefficients.

use std::sync::Arc;

use nalgebra::Vector3;

use super::{AtsSlice, Backbone, joint};
use crate::numerics::monotone::Quadratic;
use crate::surface::curve::PriceCurve;

/// The quadratic is not trusted past this change in a coordinate, or this share of a price at the money.
const MAX_STEP: f64 = 0.3;
const MAX_MOVE: f64 = 0.05;

#[derive(Debug)]
pub(in crate::surface) struct Tracker {
    coordinates: Vector3<f64>,
    local: Quadratic,
    /// Each coefficient at the full fit, and the gradient's derivative by it.
    response: Vec<(f64, Vector3<f64>)>,
    at_the_money: f64,
}

impl Backbone {
    /// Takes `curves`, one for each slice, as the ones that go with this fit.
    pub(in crate::surface) fn attach<'a>(&mut self, curves: impl Iterator<Item = &'a PriceCurve>) {
        let tracker = |(slice, curve): (&mut AtsSlice, &PriceCurve)| {
            let mut response: Vec<_> =
                curve.coefficients.iter().map(|&coefficient| (coefficient, Vector3::zeros())).collect();
            for (strike, pull) in std::mem::take(&mut slice.pulls) {
                let (first, weights) = curve.basis.at(strike);
                response[first..].iter_mut().zip(weights).for_each(|((_, slope), weight)| *slope -= weight * pull);
            }
            Tracker {
                coordinates: slice.coordinates,
                local: slice.local,
                response,
                at_the_money: curve.value(1.0).price,
            }
        };
        self.trackers = self.slices.iter_mut().zip(curves).map(tracker).collect();
    }

    /// The fit for `curves` on the same knots. `None` if they have moved too far.
    pub(in crate::surface) fn follow<'a>(
        &self,
        curves: impl Iterator<Item = &'a PriceCurve>,
        linked: bool,
    ) -> Option<Self> {
        let cost = |(tracker, curve): (&Tracker, &PriceCurve)| {
            let shift: Vector3<f64> =
                tracker.response.iter().zip(&curve.coefficients).map(|((then, slope), now)| (now - then) * slope).sum();
            let near = (curve.value(1.0).price / tracker.at_the_money - 1.0).abs() <= MAX_MOVE;
            near.then_some(Quadratic { gradient: tracker.local.gradient + shift, ..tracker.local })
        };
        let costs: Vec<Quadratic> = self.trackers.iter().zip(curves).map(cost).collect::<Option<_>>()?;
        let from: Vec<_> = self.trackers.iter().map(|tracker| tracker.coordinates).collect();
        let to = joint::minimise(&costs, &from, linked);
        let moved = |(index, (slice, &coordinates)): (usize, (&AtsSlice, _))| AtsSlice {
            law: joint::law(self.alpha, coordinates, index),
            coordinates,
            ..slice.clone()
        };
        from.iter().zip(&to).all(|(from, to)| (to - from).amax() <= MAX_STEP).then(|| Self {
            slices: self.slices.iter().zip(&to).enumerate().map(moved).collect(),
            warm: true,
            iterations: 0,
            trackers: Arc::clone(&self.trackers),
            ..*self
        })
    }
}
