//! Models with a few parameters for the whole chain, in coordinates that have no bounds.

use std::sync::Arc;

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use rayon::prelude::*;

use super::least_squares::{self, Solved};
use super::{CalibrationError, Target, Trial, require_quotes};
use crate::models::{Alpha, Ats, AtsParameters, Family, Law, Model, Slot};
use crate::pricing::black;
use crate::pricing::contour::{self, Accuracy};

/// Lévy models have several local minima. The usual start is tried, and the best few of many others.
const SCATTERED: usize = 24;
const STARTS: usize = 3;
/// For each start, and then for the best of them.
const ITERATIONS: (u64, u64) = (15, 100);

const POWER_LAW: [Slot; 2] =
    [Slot { name: "k", low: 0.01, start: 1.0, high: 100.0 }, Slot { name: "eta", low: 0.001, start: 1.0, high: 50.0 }];

pub(super) struct Shape {
    kind: Kind,
    alpha: Alpha,
}

enum Kind {
    Family(Family),
    TwoParameter { linked: bool },
}

impl Slot {
    /// A positive parameter moves by ratios.
    fn scale(&self, value: f64) -> f64 {
        if self.low > 0.0 { value.ln() } else { value }
    }

    /// 0 is the start.
    fn value(&self, coordinate: f64) -> f64 {
        let [low, start, high] = [self.low, self.start, self.high].map(|value| self.scale(value));
        // Across a wide range, a unit step would otherwise be far too long.
        let pace = (4.0 * start.abs().max(1.0) / (high - low)).min(1.0);
        let scaled = low + (high - low) / (1.0 + (high - start) / (start - low) * (-pace * coordinate).exp());
        if self.low > 0.0 { scaled.exp() } else { scaled }
    }
}

impl Shape {
    pub(super) fn family(family: Family, alpha: Alpha) -> Self {
        Self { kind: Kind::Family(family), alpha }
    }

    pub(super) fn two_parameter(alpha: Alpha, linked: bool) -> Self {
        Self { kind: Kind::TwoParameter { linked }, alpha }
    }

    /// The index of stability is given, not fitted. NIG's `alpha` is another thing.
    fn free(&self) -> &'static [Slot] {
        match self.kind {
            Kind::Family(family @ (Family::NormalTemperedStable | Family::Sato | Family::PowerLawAts)) => {
                &family.slots()[1..]
            }
            Kind::Family(family) => family.slots(),
            Kind::TwoParameter { .. } => &POWER_LAW,
        }
    }

    pub(super) fn at(&self, point: &[f64], targets: &[Target<'_>]) -> Option<Trial> {
        let mut values = self.free().iter().zip(point).map(|(slot, &coordinate)| slot.value(coordinate));
        match self.kind {
            Kind::Family(family) => {
                let mut given = (self.free().len() < family.slots().len()).then(|| self.alpha.get());
                let parameters = family.fill(|| given.take().or_else(|| values.next()).unwrap_or(f64::NAN));
                let model = Model::new(parameters).ok()?;
                let laws = targets.iter().map(|target| model.law(target.expiry.years).ok()).collect::<Option<_>>()?;
                Some(Trial { laws, model: Some(model), parameters: parameters.named() })
            }
            Kind::TwoParameter { linked } => self.time_changed(values.next()?, values.next()?, linked, targets),
        }
    }

    fn time_changed(&self, k: f64, eta: f64, linked: bool, targets: &[Target<'_>]) -> Option<Trial> {
        let law = |variance: f64| {
            Ats::new(
                AtsParameters { alpha: self.alpha, sigma: 1.0, k: k * variance, eta: eta / variance.sqrt() },
                variance,
            )
            .ok()
        };
        // The law is nearly self-similar, so its volatility is nearly as the root of its clock.
        let matching = |target: &Target<'_>| {
            let (x, wanted) = target.centre?;
            (0..6).try_fold(wanted * wanted, |variance, _| {
                let price = contour::prices(&law(variance)?, &[x], Accuracy::FULL).ok()?[0];
                Some(variance * (wanted / black::implied_total_volatility(x, price).ok()?).powi(2))
            })
        };
        let mut variances: Vec<(f64, f64)> = Vec::with_capacity(targets.len());
        for target in targets {
            let floor = variances.last().filter(|_| linked).map_or(0.0, |last| last.1);
            variances.push((target.expiry.years, matching(target)?.max(floor)));
        }
        let laws = variances.iter().map(|&(_, variance)| Some(Law(Arc::new(law(variance)?)))).collect::<Option<_>>()?;
        variances.dedup_by_key(|(years, _)| *years);
        let model = Model::time_changed_ats(self.alpha, (k, 1.0), (eta, -0.5), &variances).ok();
        Some(Trial { laws, model, parameters: vec![("alpha", self.alpha.get()), ("k", k), ("eta", eta)] })
    }

    pub(super) fn residuals(&self, point: &[f64], targets: &[Target<'_>]) -> Option<(Trial, Vec<f64>)> {
        let trial = self.at(point, targets)?;
        let each: Vec<Vec<f64>> =
            targets.par_iter().zip(&trial.laws).map(|(target, law)| target.residuals(law)).collect::<Option<_>>()?;
        Some((trial, each.concat()))
    }

    pub(super) fn search(&self, targets: &[Target<'_>]) -> Result<Solved, CalibrationError> {
        let count = self.free().len();
        require_quotes(targets, count)?;
        let residuals = |point: &[f64]| self.residuals(point, targets).map(|(_, residuals)| residuals);
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        let scatter = |_| {
            let point: Vec<f64> = (0..count).map(|_| rng.random_range(-1.5..1.5)).collect();
            Some(Solved { cost: least_squares::sum_of_squares(&residuals(&point)?), point })
        };
        let mut scattered: Vec<Solved> = (0..SCATTERED).filter_map(scatter).collect();
        scattered.sort_by(|a, b| a.cost.total_cmp(&b.cost));

        let starts = std::iter::once(vec![0.0; count]).chain(scattered.into_iter().map(|start| start.point));
        let tried = starts.filter_map(|start| least_squares::minimise(&residuals, &start, ITERATIONS.0)).take(STARTS);
        let best = tried.min_by(|a, b| a.cost.total_cmp(&b.cost)).ok_or(CalibrationError::NoStart)?;
        Ok(least_squares::minimise(&residuals, &best.point, ITERATIONS.1).unwrap_or(best))
    }
}
