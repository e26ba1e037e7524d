//! Nonlinear least squares: argmin's trust region on the Gauss-Newton model.

use std::sync::{Mutex, PoisonError};

use argmin::core::{CostFunction, Error, Executor, Gradient, Hessian, State};
use argmin::solver::trustregion::{Steihaug, TrustRegion};
use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;

const DIFFERENCE_STEP: f64 = 1e-5;
/// The fit is done when a step promises less than this share of the cost.
const TOLERANCE: f64 = 1e-6;

/// `None` where the point is no model.
pub(super) type Residuals<'a> = &'a (dyn Fn(&[f64]) -> Option<Vec<f64>> + Sync);

#[derive(Debug, Clone)]
pub(super) struct Solved {
    pub(super) point: Vec<f64>,
    /// The sum of squares.
    pub(super) cost: f64,
}

type Slopes = (DVector<f64>, DMatrix<f64>);

struct Problem<'a> {
    residuals: Residuals<'a>,
    /// The cost at the start, as the solver's own tolerances are absolute.
    unit: f64,
    /// The last point at which slopes were taken, as the solver asks for each by itself.
    last: Mutex<Option<(Vec<f64>, Slopes)>>,
}

pub(super) fn sum_of_squares(residuals: &[f64]) -> f64 {
    residuals.iter().map(|residual| residual * residual).sum()
}

/// A step of 1 should be a large one in every coordinate. `None` if `start` is no model.
pub(super) fn minimise(residuals: Residuals<'_>, start: &[f64], iterations: u64) -> Option<Solved> {
    let unit = Some(sum_of_squares(&residuals(start)?)).filter(|cost| cost.is_finite())?;
    let problem = Problem { residuals, unit: unit.max(f64::MIN_POSITIVE), last: Mutex::new(None) };
    let solver =
        TrustRegion::new(Steihaug::new().with_max_iters(100)).with_radius(0.5).ok()?.with_max_radius(2.0).ok()?;
    let solved = Executor::new(&problem, solver)
        .configure(|state| state.param(start.to_vec()).max_iters(iterations))
        .run()
        .ok()?;
    let point = solved.state().get_best_param()?.clone();
    Some(Solved { cost: sum_of_squares(&residuals(&point)?), point })
}

impl Problem<'_> {
    fn slopes(&self, point: &[f64]) -> Result<Slopes, Error> {
        let mut last = self.last.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, slopes)) = last.as_ref().filter(|(known, _)| known == point) {
            return Ok(slopes.clone());
        }
        let scaled = |point: &[f64]| Some(DVector::from((self.residuals)(point)?) / self.unit.sqrt());
        let here = scaled(point).ok_or_else(|| Error::msg("the point is no model"))?;
        let column = |index: usize| {
            let difference = |step: f64| {
                let mut moved = point.to_vec();
                moved[index] += step;
                Some((scaled(&moved)? - &here) / step)
            };
            difference(DIFFERENCE_STEP).or_else(|| difference(-DIFFERENCE_STEP)).unwrap_or_else(|| 0.0 * &here)
        };
        let jacobian = DMatrix::from_columns(&(0..point.len()).into_par_iter().map(column).collect::<Vec<_>>());
        let (mut gradient, mut hessian) = (2.0 * jacobian.tr_mul(&here), 2.0 * jacobian.tr_mul(&jacobian));
        // So that a parameter which the quotes leave open does not wander.
        hessian += DMatrix::identity(point.len(), point.len()) * (1e-5 * here.norm_squared() + 1e-30);
        // The solver has no test of convergence but a zero gradient.
        let promised = hessian.clone().cholesky().map(|factor| 0.5 * gradient.dot(&factor.solve(&gradient)));
        if promised.is_none_or(|promised| promised <= TOLERANCE * here.norm_squared()) {
            gradient *= 0.0;
        }
        Ok(last.insert((point.to_vec(), (gradient, hessian))).1.clone())
    }
}

impl CostFunction for &Problem<'_> {
    type Param = Vec<f64>;
    type Output = f64;

    fn cost(&self, point: &Vec<f64>) -> Result<f64, Error> {
        let cost = (self.residuals)(point).map(|residuals| sum_of_squares(&residuals) / self.unit);
        Ok(cost.filter(|cost| cost.is_finite()).unwrap_or(f64::MAX))
    }
}

impl Gradient for &Problem<'_> {
    type Param = Vec<f64>;
    type Gradient = Vec<f64>;

    fn gradient(&self, point: &Vec<f64>) -> Result<Vec<f64>, Error> {
        Ok(self.slopes(point)?.0.as_slice().to_vec())
    }
}

impl Hessian for &Problem<'_> {
    type Param = Vec<f64>;
    type Hessian = Vec<Vec<f64>>;

    fn hessian(&self, point: &Vec<f64>) -> Result<Vec<Vec<f64>>, Error> {
        Ok(self.slopes(point)?.1.as_slice().chunks(point.len()).map(<[f64]>::to_vec).collect())
    }
}
