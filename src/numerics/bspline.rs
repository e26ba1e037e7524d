//! Cubic B-splines on evenly spaced knots.

use nalgebra::DMatrix;

/// A basis of non-negative functions that sum to 1, constant outside their range.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Basis {
    start: f64,
    spacing: f64,
    intervals: usize,
}

impl Basis {
    pub(crate) fn new(start: f64, end: f64, intervals: usize) -> Self {
        Self { start, spacing: (end - start) / intervals as f64, intervals }
    }

    pub(crate) fn len(&self) -> usize {
        self.intervals + 3
    }

    /// The index of the first of the four functions that are not zero at `x`, and their values.
    pub(crate) fn at(&self, x: f64) -> (usize, [f64; 4]) {
        let position = ((x - self.start) / self.spacing).clamp(0.0, self.intervals as f64);
        let first = (position as usize).min(self.intervals - 1);
        let t = position - first as f64;
        let s = 1.0 - t;
        let inner = |u: f64| (4.0 + u * u * (3.0 * u - 6.0)) / 6.0;
        (first, [s * s * s / 6.0, inner(t), inner(s), t * t * t / 6.0])
    }
}

/// Adds `weight * (row . c)^2` to the quadratic form in `c`, with `row` starting at `first`.
pub(crate) fn add_square(form: &mut DMatrix<f64>, first: usize, row: &[f64], weight: f64) {
    for (i, a) in row.iter().enumerate() {
        for (j, b) in row.iter().enumerate() {
            form[(first + i, first + j)] += weight * a * b;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn coefficients_on_a_line_give_that_line_and_a_constant_outside() {
        let basis = Basis::new(2.0, 7.0, 5);
        let spline = |x: f64| {
            let (first, values) = basis.at(x);
            (first..).zip(values).map(|(i, value)| (i as f64 + 1.0) * value).sum::<f64>()
        };
        for (x, expected) in [(0.0, 2.0), (2.0, 2.0), (4.3, 4.3), (7.0, 7.0), (9.0, 7.0)] {
            assert!((spline(x) - expected).abs() < 1e-12);
        }
    }
}
