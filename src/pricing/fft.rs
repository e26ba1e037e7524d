//! The sum along a [`Line`] at all strikes at once: by FFT onto a grid, and interpolation.

use std::f64::consts::{PI, TAU};

use num_complex::Complex64;
use rustfft::{FftDirection, FftPlanner};

use super::Kernel;
use super::line::Line;
use crate::models::Transform;

/// Grid points for each wave of the highest frequency, and how many each value is interpolated from.
const OVERSAMPLING: usize = 8;
const STENCIL: usize = 16;

#[derive(Debug, Clone, Copy)]
pub(super) enum Inversion {
    /// By FFT, over the whole period of the sum.
    Whole,
    /// By fractional FFT, over these strikes only.
    Over((f64, f64)),
}

/// The sum without its damping and its half-step of frequency, at `start + spacing * index`.
pub(super) struct Wave {
    line: Line,
    start: f64,
    spacing: f64,
    values: Vec<Complex64>,
}

impl Wave {
    pub(super) fn new(law: &dyn Transform, line: Line, inversion: Inversion) -> Self {
        let length = OVERSAMPLING * line.nodes;
        let spacing = TAU / (line.step * length as f64);
        let (start, count) = match inversion {
            Inversion::Over((low, high)) if high - low < 0.5 * spacing * length as f64 => {
                (low - spacing * STENCIL as f64, Some(((high - low) / spacing) as usize + 2 * STENCIL))
            }
            _ => (0.0, None),
        };
        let term = |node: usize| {
            let (z, whole) = (Complex64::new(line.damping, line.step * (node as f64 + 0.5)), line.step * node as f64);
            (law.exponent(z) + law.drift() * z - Complex64::I * whole * start).exp()
                * line.kernel.at(z)
                * (line.step / PI)
        };
        let mut values: Vec<Complex64> = (0..line.nodes).map(term).collect();
        match count {
            Some(count) => values = fractional(&values, length, count),
            None => {
                values.resize(length, Complex64::ZERO);
                FftPlanner::new().plan_fft_forward(length).process(&mut values);
            }
        }
        Self { line, start, spacing, values }
    }

    /// The integral: what it is worth depends on which side of the poles the line is.
    pub(super) fn at(&self, x: f64) -> f64 {
        let position = (x - self.start) / self.spacing;
        let first = position.floor() - (STENCIL / 2 - 1) as f64;
        let lagrange = |i: usize| {
            let others = (0..STENCIL).filter(|&j| j != i);
            let weight: f64 = others.map(|j| (position - first - j as f64) / (i as f64 - j as f64)).product();
            weight * self.values[(first + i as f64).rem_euclid(self.values.len() as f64) as usize]
        };
        let Line { kernel, damping, step, .. } = self.line;
        ((0..STENCIL).map(lagrange).sum::<Complex64>()
            * (x * Complex64::new(kernel.shift() - damping, -0.5 * step)).exp())
        .re
    }

    /// 0 if it is too near that to tell from the line's error.
    pub(super) fn out_of_the_money(&self, x: f64) -> f64 {
        let Line { kernel, damping, bounds, .. } = self.line;
        let value = match (kernel, self.at(x)) {
            (Kernel::Vanilla, integral) if (0.0..1.0).contains(&damping) => integral + x.min(0.0).exp(),
            (Kernel::Vanilla, integral) => integral,
            (Kernel::Digital, integral) if x >= 0.0 => integral,
            (Kernel::Digital, integral) => f64::from(damping > 0.0) - integral,
        };
        if value.abs() < 2.0 * (bounds.truncation + bounds.discretisation) { 0.0 } else { value }
    }
}

/// The first `count` sums of `terms[j] exp(-2 pi i j k / period)`, as a convolution with a chirp
/// (Bailey and Swarztrauber).
fn fractional(terms: &[Complex64], period: usize, count: usize) -> Vec<Complex64> {
    let chirp = |j: usize| Complex64::cis(PI * ((j as u64).pow(2) % (2 * period as u64)) as f64 / period as f64);
    let length = (terms.len() + count).next_power_of_two();
    let mut signal: Vec<Complex64> = terms.iter().enumerate().map(|(j, term)| term * chirp(j).conj()).collect();
    let mut response: Vec<Complex64> = (0..length).map(|j| chirp(if j < count { j } else { length - j })).collect();
    signal.resize(length, Complex64::ZERO);

    let mut planner = FftPlanner::new();
    let [forward, inverse] =
        [FftDirection::Forward, FftDirection::Inverse].map(|direction| planner.plan_fft(length, direction));
    forward.process(&mut signal);
    forward.process(&mut response);
    signal.iter_mut().zip(response).for_each(|(value, response)| *value *= response / length as f64);
    inverse.process(&mut signal);
    signal.iter().take(count).enumerate().map(|(k, value)| value * chirp(k).conj()).collect()
}
