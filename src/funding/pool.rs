//! A smooth term structure through noisy rates, with its error.
//!
//! A penalised spline read as a Bayesian model: the penalties are the prior on the curve's slope
//! and bend, so the posterior gives an error that widens away from the data.

use nalgebra::{DMatrix, DVector};

use super::BASIS_POINT;
use crate::market::time::PaymentTime;
use crate::numerics::bspline::{Basis, add_square};
use crate::numerics::stats::{Estimate, median};

/// Knots are even in `ln(years + OFFSET_YEARS)`: closer together at the short end.
const OFFSET_YEARS: f64 = 0.25;
const LONGEST_YEARS: f64 = 10.0;
const INTERVALS: usize = 10;
/// Prior deviations of first and second differences of the coefficients.
const SLOPE_PRIOR: f64 = 40.0 * BASIS_POINT;
const BEND_PRIOR: f64 = 15.0 * BASIS_POINT;
/// How far one series' true rate may be from any smooth curve, as over a year's end.
const ROUGHNESS: f64 = 2.0 * BASIS_POINT;
const OUTLIER_DEVIATIONS: f64 = 4.0;

pub(super) struct PooledCurve {
    basis: Basis,
    coefficients: DVector<f64>,
    covariance: DMatrix<f64>,
}

impl PooledCurve {
    pub(super) fn fit(observations: &[(PaymentTime, Estimate)]) -> Option<Self> {
        let basis = Basis::new(position(0.0), position(LONGEST_YEARS), INTERVALS);
        let size = basis.len();
        let mut prior = DMatrix::zeros(size, size);
        (0..size - 1).for_each(|i| add_square(&mut prior, i, &[-1.0, 1.0], SLOPE_PRIOR.powi(-2)));
        (0..size - 2).for_each(|i| add_square(&mut prior, i, &[1.0, -2.0, 1.0], BEND_PRIOR.powi(-2)));

        let middle = median(observations.iter().map(|(_, rate)| rate.value))?;
        let mut curve =
            Self { basis, coefficients: DVector::repeat(size, middle), covariance: DMatrix::zeros(size, size) };
        // Tolerance starts wide and narrows, so that a real slope is followed before outliers are judged.
        for tolerance in [30.0, 10.0, 3.0, 0.0, 0.0, 0.0] {
            let (mut precision, mut target) = (prior.clone(), DVector::zeros(size));
            for &(time, rate) in observations {
                let variance = rate.error.powi(2) + ROUGHNESS.powi(2) + (tolerance * BASIS_POINT).powi(2);
                // Student's t with four degrees of freedom.
                let weight = 5.0 / (4.0 * variance + (rate.value - curve.at(time).value).powi(2));
                let (first, row) = basis.at(position(time.years()));
                add_square(&mut precision, first, &row, weight);
                (first..).zip(row).for_each(|(i, value)| target[i] += weight * value * rate.value);
            }
            let factor = precision.cholesky()?;
            curve.coefficients = factor.solve(&target);
            if tolerance == 0.0 {
                curve.covariance = factor.inverse();
            }
        }
        Some(curve)
    }

    pub(super) fn at(&self, time: PaymentTime) -> Estimate {
        let (first, row) = self.basis.at(position(time.years()));
        let row = nalgebra::Vector4::from(row);
        Estimate {
            value: row.dot(&self.coefficients.fixed_rows::<4>(first)),
            error: row.dot(&(self.covariance.fixed_view::<4, 4>(first, first) * row)).sqrt(),
        }
    }

    pub(super) fn is_outlier(&self, time: PaymentTime, rate: Estimate) -> bool {
        let pooled = self.at(time);
        let variance = rate.error.powi(2) + pooled.error.powi(2) + ROUGHNESS.powi(2);
        (rate.value - pooled.value).abs() > OUTLIER_DEVIATIONS * variance.sqrt()
    }
}

fn position(years: f64) -> f64 {
    (years + OFFSET_YEARS).ln()
}
