//! ATS with three parameters an expiry, by plain least squares under the existence conditions.
//!
//! The daemon's fit has weights and a robust loss of its own, so it would not compare with the
//! other models. This one starts from the best Sato process, which is itself an ATS one.

use std::sync::Arc;

use nalgebra::{Matrix3, Vector3};
use rayon::prelude::*;

use super::shape::Shape;
use super::{Calibration, CalibrationError, Target, Trial, require_quotes};
use crate::models::{Alpha, Ats, Family, Law, Model};
use crate::numerics::monotone::{self, Quadratic};
use crate::pricing::contour::{self, Accuracy};

const ITERATIONS: usize = 300;
const TOLERANCE: f64 = 1e-6;
const MAX_STEP: f64 = 1.0;

pub(super) fn fit(calibration: &Calibration, targets: &[Target<'_>]) -> Result<Trial, CalibrationError> {
    require_quotes(targets, 3 * targets.len())?;
    let (alpha, sato) = (calibration.alpha, Shape::family(Family::Sato, calibration.alpha));
    let start = sato.at(&sato.search(targets)?.point, targets).ok_or(CalibrationError::NoStart)?;
    let start: Vec<Vector3<f64>> = start.laws.iter().filter_map(|law| Some(law.0.as_ats()?.coordinates())).collect();

    let linked = if calibration.separate_underlyings { 1 } else { targets.len() };
    let chains = targets
        .par_chunks(linked)
        .zip(start.par_chunks(linked))
        .map(|(targets, start)| solve(alpha, targets, start.to_vec()));
    let point = chains.collect::<Option<Vec<_>>>().ok_or(CalibrationError::NoStart)?.concat();

    let mut slices: Vec<(f64, Ats)> = targets
        .iter()
        .zip(&point)
        .map(|(target, at)| (target.expiry.years, Ats::from_coordinates(alpha, at)))
        .collect();
    let laws = slices.iter().map(|&(_, law)| Law(Arc::new(law))).collect();
    slices.dedup_by_key(|(years, _)| *years);
    Ok(Trial { laws, model: Model::from_slices(slices).ok(), parameters: vec![("alpha", alpha.get())] })
}

/// Levenberg-Marquardt.
fn solve(alpha: Alpha, targets: &[Target<'_>], mut point: Vec<Vector3<f64>>) -> Option<Vec<Vector3<f64>>> {
    let evaluate = |point: &[Vector3<f64>]| {
        let each: Vec<(f64, Quadratic)> =
            targets.par_iter().zip(point).map(|(target, at)| local(alpha, target, at)).collect::<Option<_>>()?;
        Some((each.iter().map(|(cost, _)| cost).sum::<f64>(), each))
    };
    monotone::make_feasible(&mut point);
    let ((mut cost, mut locals), mut damping) = (evaluate(&point)?, 1e-3);
    for _ in 0..ITERATIONS {
        let damped = |(_, local): &(f64, Quadratic)| {
            let weight =
                damping * local.hessian.trace() + local.gradient.amax() * damping.sqrt() / MAX_STEP + f64::MIN_POSITIVE;
            Quadratic { hessian: local.hessian + Matrix3::from_diagonal_element(weight), ..*local }
        };
        let trial = monotone::minimise(&locals.iter().map(damped).collect::<Vec<_>>(), &point);
        let short = trial.iter().zip(&point).all(|(to, from)| (to - from).amax() <= MAX_STEP);
        match short.then(|| evaluate(&trial)).flatten().filter(|(tried, _)| *tried <= cost) {
            Some((tried, each)) => {
                let settled = cost - tried <= TOLERANCE * cost;
                (point, cost, locals, damping) = (trial, tried, each, (damping / 4.0).max(1e-12));
                if settled {
                    break;
                }
            }
            None if damping > 1e6 => break,
            None => damping *= 6.0,
        }
    }
    Some(point)
}

fn local(alpha: Alpha, target: &Target<'_>, at: &Vector3<f64>) -> Option<(f64, Quadratic)> {
    let rows =
        contour::prices_and_gradients(&Ats::from_coordinates(alpha, at), &target.strikes, Accuracy::FULL).ok()?;
    let (mut cost, mut local) = (0.0, Quadratic { hessian: Matrix3::zeros(), gradient: Vector3::zeros() });
    for (aim, [price, slopes @ ..]) in target.aims.iter().zip(rows) {
        let (residual, slope) = (aim.weight * (price - aim.mid), aim.weight * Vector3::from(slopes));
        cost += 0.5 * residual * residual;
        local.gradient += slope * residual;
        local.hessian += slope * slope.transpose();
    }
    Some((cost, local))
}
