//! VGSA's parameters by maximum likelihood.
//!
//! The filter is run with fixed random numbers and smooth resampling, so its likelihood can be
//! differenced. The outer product of the returns' scores stands in for the Hessian (Berndt, Hall,
//! Hall and Hausman), which gives a trust region its model and the estimates their errors.

use std::sync::Mutex;

use argmin::core::{CostFunction, Executor, Gradient, Hessian, State};
use argmin::solver::trustregion::{Steihaug, TrustRegion};
use nalgebra::{SMatrix, SVector};
use rayon::prelude::*;

use super::{Filter, Proposal, Return, Vgsa};
use crate::numerics::stats::median;

const PARAMETERS: usize = 7;
type Point = SVector<f64, PARAMETERS>;
type Matrix = SMatrix<f64, PARAMETERS, PARAMETERS>;

const PARTICLES: usize = 128;
const ITERATIONS: u64 = 20;
const DIFFERENCE_STEP: f64 = 0.03;
/// A loose pull to the start, which only decides what the returns leave open.
const PRIOR_PRECISION: f64 = 0.15;
/// The fit is done when a step promises to add less than this to the log-likelihood.
const TOLERANCE: f64 = 0.02;
pub(crate) const MIN_RETURNS: usize = 100;
/// How many runs of the filter a fit takes at most.
pub(crate) const MAX_RUNS: u64 = (ITERATIONS + 1) * (2 * PARAMETERS as u64 + 1);

pub(crate) struct Estimated {
    pub(crate) model: Vgsa,
    pub(crate) errors: Vgsa,
}

struct Problem<'a> {
    returns: &'a [Return],
    seed: u64,
    /// The typical step in years, and the returns' overall volatility.
    scale: (f64, f64),
    on_run: &'a (dyn Fn() + Sync),
    /// The last point at which slopes were taken, as the solver asks for each by itself.
    local: Mutex<Option<(Point, Point, Matrix)>>,
}

/// Calls `on_run` after each run of the filter.
pub(crate) fn estimate(returns: &[Return], seed: u64, on_run: &(dyn Fn() + Sync)) -> Result<Estimated, String> {
    let volatility =
        (returns.iter().map(|each| each.log_return.powi(2) / each.years).sum::<f64>() / returns.len() as f64).sqrt();
    let Some(step) = median(returns.iter().map(|each| each.years)).filter(|_| returns.len() >= MIN_RETURNS) else {
        return Err(format!("a fit needs {MIN_RETURNS} returns, but there are {}", returns.len()));
    };
    if !(1e-3..=20.0).contains(&volatility) {
        return Err(format!("the prices' volatility is {volatility:.1e} a year, which is no market's"));
    }
    let problem = Problem { returns, seed, scale: (step, volatility), on_run, local: Mutex::new(None) };
    let solver = TrustRegion::new(Steihaug::new().with_max_iters(50))
        .with_radius(1.0)
        .and_then(|solver| solver.with_max_radius(2.0));
    let solved = solver.and_then(|solver| {
        Executor::new(&problem, solver)
            .configure(|state| state.param(vec![0.0; PARAMETERS]).max_iters(ITERATIONS))
            .run()
    });
    let best = solved
        .map_err(|error| error.to_string())?
        .state()
        .get_best_param()
        .map_or_else(Point::zeros, |best| Point::from_column_slice(best));

    let covariance = problem.slopes(best).1.try_inverse().ok_or("the returns do not determine the parameters")?;
    let values = |point: Point| Point::from(problem.model(point).into_array());
    let jacobian = Matrix::from_columns(&std::array::from_fn::<_, PARAMETERS, _>(|i| {
        (values(best + Point::ith(i, 1e-6)) - values(best)) / 1e-6
    }));
    let [mu, sigma, nu, theta, kappa, lambda, rho] =
        (jacobian * covariance * jacobian.transpose()).diagonal().map(f64::sqrt).into();
    Ok(Estimated { model: problem.model(best), errors: Vgsa { mu, sigma, nu, theta, kappa, lambda, rho } })
}

impl Vgsa {
    pub(crate) const NAMES: [&str; PARAMETERS] = ["mu", "sigma", "nu", "theta", "kappa", "lambda", "rho"];

    pub(crate) fn into_array(self) -> [f64; PARAMETERS] {
        [self.mu, self.sigma, self.nu, self.theta, self.kappa, self.lambda, self.rho]
    }
}

impl Problem<'_> {
    /// Every point is a valid model, the origin is a typical one, and 1 is a large move.
    fn model(&self, point: Point) -> Vgsa {
        let ((step, volatility), point) = (self.scale, point.map(|coordinate| coordinate.clamp(-8.0, 8.0)));
        let (sigma, nu) = (volatility * point[1].exp(), step * (0.15 * point[2].exp()).min(2.0));
        Vgsa {
            mu: 0.05 * point[0] * volatility / step.sqrt(),
            sigma,
            nu,
            theta: 0.3 * point[3] * sigma / nu.sqrt(),
            kappa: 0.02 * point[4].exp() / step,
            lambda: 0.15 * point[5].exp() / step.sqrt(),
            rho: (point[6] - 0.4).tanh(),
        }
    }

    fn ln_densities(&self, point: Point) -> Vec<f64> {
        let mut filter = Filter::start(self.model(point), PARTICLES, self.seed, Proposal::Bootstrap, true);
        let densities = self.returns.iter().map(|&each| filter.observe(each).ln_density).collect();
        (self.on_run)();
        densities
    }

    /// The cost's gradient and Hessian.
    fn slopes(&self, point: Point) -> (Point, Matrix) {
        let mut local = self.local.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
        if let Some((_, gradient, hessian)) = local.filter(|(known, ..)| *known == point) {
            return (gradient, hessian);
        }
        let run = |i: usize| {
            self.ln_densities(
                point + Point::ith(i / 2, if i.is_multiple_of(2) { DIFFERENCE_STEP } else { -DIFFERENCE_STEP }),
            )
        };
        let runs: Vec<Vec<f64>> = (0..2 * PARAMETERS).into_par_iter().map(run).collect();
        let (mut gradient, mut hessian) = (PRIOR_PRECISION * point, Matrix::from_diagonal_element(PRIOR_PRECISION));
        let score = |t: usize| Point::from_fn(|i, _| (runs[2 * i][t] - runs[2 * i + 1][t]) / (2.0 * DIFFERENCE_STEP));
        for score in (0..self.returns.len()).map(score) {
            gradient -= score;
            hessian += score * score.transpose();
        }
        // The solver has no test of convergence but a zero gradient.
        if hessian.try_inverse().is_some_and(|inverse| 0.5 * gradient.dot(&(inverse * gradient)) < TOLERANCE) {
            gradient *= 0.0;
        }
        *local = Some((point, gradient, hessian));
        (gradient, hessian)
    }
}

impl CostFunction for &Problem<'_> {
    type Param = Vec<f64>;
    type Output = f64;

    fn cost(&self, point: &Vec<f64>) -> Result<f64, argmin::core::Error> {
        let point = Point::from_column_slice(point);
        Ok(0.5 * PRIOR_PRECISION * point.norm_squared() - self.ln_densities(point).iter().sum::<f64>())
    }
}

impl Gradient for &Problem<'_> {
    type Param = Vec<f64>;
    type Gradient = Vec<f64>;

    fn gradient(&self, point: &Vec<f64>) -> Result<Vec<f64>, argmin::core::Error> {
        Ok(self.slopes(Point::from_column_slice(point)).0.as_slice().to_vec())
    }
}

impl Hessian for &Problem<'_> {
    type Param = Vec<f64>;
    type Hessian = Vec<Vec<f64>>;

    fn hessian(&self, point: &Vec<f64>) -> Result<Vec<Vec<f64>>, argmin::core::Error> {
        Ok(self.slopes(Point::from_column_slice(point)).1.as_slice().chunks(PARAMETERS).map(<[f64]>::to_vec).collect())
    }
}
