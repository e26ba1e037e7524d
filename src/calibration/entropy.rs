//! Regularisation by relative entropy, with its weight by Morozov's rule (Sioutis, "Calibration and
//! Filtering of Exponential Lévy Option Pricing Models").
//!
//! The entropy is that of each expiry's law on a set of bins. That of whole paths, which the paper
//! uses, is infinite between most pairs of these models.

use super::least_squares::{self, Solved, sum_of_squares};
use super::shape::Shape;
use super::{CalibrationError, Target};
use crate::models::{Law, Model};
use crate::pricing::PricingError;
use crate::pricing::contour::{self, Accuracy};

/// The misfit may rise by what noise within the spreads explains, or by this share of itself.
const MIN_ALLOWANCE: f64 = 0.1;

struct Bins {
    edges: Vec<f64>,
    prior: Vec<f64>,
}

impl Bins {
    fn new(prior: &Law) -> Result<Self, PricingError> {
        let [mean, variance, ..] = prior.cumulants();
        let edges = (-8..8).map(|i| mean + 0.5 * variance.sqrt() * (0.35 * (f64::from(i) + 0.5)).sinh());
        let bins = Self { edges: edges.collect(), prior: Vec::new() };
        Ok(Self { prior: bins.chances(prior)?, ..bins })
    }

    fn chances(&self, law: &Law) -> Result<Vec<f64>, PricingError> {
        let under = contour::chances(&*law.0, &self.edges, Accuracy::FULL)?.into_iter().map(|[under, _]| under);
        let mut before = 0.0;
        Ok(under.chain([1.0]).map(|under| (under - std::mem::replace(&mut before, under)).max(1e-12)).collect())
    }

    /// Their squares sum to the relative entropy.
    fn residuals(&self, law: &Law) -> Option<Vec<f64>> {
        let root = |(q, p): (f64, &f64)| (q * (q / p).ln() - q + p).max(0.0).sqrt().copysign(q - p);
        Some(self.chances(law).ok()?.into_iter().zip(&self.prior).map(root).collect())
    }
}

/// The point nearest the prior that fits about as well as `best`, and its entropy.
pub(super) fn regularise(
    shape: &Shape,
    targets: &[Target<'_>],
    prior: &Model,
    best: Solved,
) -> Result<(Vec<f64>, f64), CalibrationError> {
    let bins = targets
        .iter()
        .map(|target| Bins::new(&prior.law(target.expiry.years)?))
        .collect::<Result<Vec<_>, PricingError>>()?;
    let parts = |point: &[f64]| {
        let (trial, misfits) = shape.residuals(point, targets)?;
        let entropies =
            bins.iter().zip(&trial.laws).map(|(bins, law)| bins.residuals(law)).collect::<Option<Vec<_>>>()?;
        Some((misfits, entropies.concat()))
    };
    let costs =
        |point: &[f64]| parts(point).map(|(misfits, entropies)| (sum_of_squares(&misfits), sum_of_squares(&entropies)));
    let noise: f64 =
        targets.iter().flat_map(|target| &target.aims).map(|aim| (aim.weight * aim.half_spread).powi(2) / 3.0).sum();
    let allowance = noise.max(MIN_ALLOWANCE * best.cost);

    let mut kept = (best.point.clone(), costs(&best.point).ok_or(CalibrationError::NoStart)?.1);
    // At the lower weight, all the entropy is worth less than the allowance.
    let mut low = allowance / kept.1.max(1e-12);
    let mut high = 1e6 * low;
    for _ in 0..8 {
        let weight = (low * high).sqrt();
        let weighted = |point: &[f64]| {
            let (misfits, entropies) = parts(point)?;
            Some(misfits.into_iter().chain(entropies.iter().map(|entropy| weight.sqrt() * entropy)).collect())
        };
        let solved = least_squares::minimise(&weighted, &kept.0, 30)
            .and_then(|solved| Some((costs(&solved.point)?, solved.point)));
        match solved.filter(|((misfit, _), _)| *misfit <= best.cost + allowance) {
            Some(((_, entropy), point)) => (low, kept) = (weight, (point, entropy)),
            None => high = weight,
        }
    }
    Ok((kept.0, kept.1 / targets.len() as f64))
}
