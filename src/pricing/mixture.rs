//! A normal tempered stable price as Black's formula averaged over the clock (Azzone's thesis,
//! equation 2.2.4). Of the law's transform it uses nothing, so it checks the other methods.

use std::f64::consts::FRAC_PI_2;
use std::sync::Arc;

use num_complex::Complex64;

use super::black::normal_distribution;
use super::{Kernel, PricingError, contour};
use crate::models::{Ats, Law, Mixture, Transform};
use crate::numerics::complex::{exp_m1_over, ln_1p};

/// The clock over `unit`, which keeps its strip clear of the contour's poles.
struct Clock {
    alpha: f64,
    activity: f64,
    unit: f64,
}

impl Transform for Clock {
    fn exponent(&self, z: Complex64) -> Complex64 {
        -self.activity * exp_m1_over(self.alpha, ln_1p(-z / self.unit))
    }

    fn drift(&self) -> f64 {
        0.0
    }

    fn moment_strip(&self) -> (f64, f64) {
        (f64::NEG_INFINITY, self.unit)
    }

    fn cone(&self) -> f64 {
        FRAC_PI_2 * (1.0 - self.alpha) / self.alpha
    }
}

pub(super) fn puts(law: &Ats, kernel: Kernel, points: &[f64]) -> Result<Vec<f64>, PricingError> {
    let Mixture { activity, mean, variance } = law.mixture();
    let unit = 2.0 * (1.0 + activity);
    let clock = Law(Arc::new(Clock { alpha: law.alpha(), activity, unit }));
    let put = |x: f64, time: f64| {
        let (centre, deviation) = (law.drift() + mean * unit * time, (variance * unit * time).sqrt());
        let distance = (x - centre) / deviation;
        match kernel {
            Kernel::Digital => normal_distribution(distance),
            Kernel::Vanilla => {
                let asset = centre + 0.5 * deviation * deviation + normal_distribution(distance - deviation).ln();
                x.exp() * normal_distribution(distance) - asset.exp()
            }
        }
    };

    // A gamma clock has mass at every scale, so it is the change from a stopped clock that is summed.
    let (low, high) = clock.range(30.0);
    let (low, high) = (low.max(1e-24).ln(), high.ln());
    let sum = |count: u32| {
        let step = (high - low) / f64::from(count);
        let times: Vec<f64> = (0..=count).map(|i| (low + step * f64::from(i)).exp()).collect();
        let densities = contour::densities(&*clock.0, &times, |_, _| [Complex64::ONE])?;
        let value = |&x: &f64| {
            let stopped = put(x, times[0]);
            let change = |(&time, [density]): (&f64, &[f64; 1])| step * time * density * (put(x, time) - stopped);
            stopped + times.iter().zip(&densities).map(change).sum::<f64>()
        };
        Ok::<Vec<f64>, PricingError>(points.iter().map(value).collect())
    };
    let mut coarse = sum(128)?;
    for doubling in 8..15 {
        let fine = sum(1 << doubling)?;
        if points
            .iter()
            .zip(&fine)
            .zip(coarse)
            .all(|((x, fine), coarse)| (fine - coarse).abs() < 1e-10 * x.exp().max(1.0))
        {
            return Ok(fine);
        }
        coarse = fine;
    }
    Err(PricingError::NoConvergence)
}
