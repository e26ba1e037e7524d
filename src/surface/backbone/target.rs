//! A smile with what the ATS fit weighs its quotes by.

use crate::numerics::stats::median;
use crate::pricing::black::{self, BrokenBound};
use crate::surface::Smile;

/// `|d1|` at 10 and 90 delta.
const CORE_D1: f64 = 1.281_551_565_544_600_4;
/// Added to each half-spread, so that the tightest quotes do not rule a model that cannot meet them.
const VOLATILITY_ALLOWANCE: f64 = 0.002;
/// Three parameters cannot follow the wings too; this keeps those from spoiling the middle.
const WING_WEIGHT: f64 = 0.2;
/// Three parameters need no more of a slice's quotes than this.
const MAX_POINTS: usize = 48;

#[derive(Debug, Clone, Copy)]
pub(super) struct Aim {
    pub(super) mid: f64,
    pub(super) weight: f64,
    total_volatility: f64,
    /// From 10 to 90 delta.
    core: bool,
}

pub(super) struct Target<'a> {
    pub(super) smile: &'a Smile,
    /// The log-moneyness of each aim, ascending.
    pub(super) strikes: Vec<f64>,
    pub(super) aims: Vec<Aim>,
    /// How many quotes each aim stands for.
    pub(super) stride: f64,
}

impl<'a> Target<'a> {
    pub(super) fn new(smile: &'a Smile) -> Result<Self, BrokenBound> {
        let stride = smile.points.len().div_ceil(MAX_POINTS);
        let (mut strikes, mut aims) = (Vec::new(), Vec::new());
        for point in smile.points.iter().skip(stride / 2).step_by(stride) {
            let x = point.strike.ln();
            let total_volatility = black::implied_total_volatility(x, point.mid)?;
            let d1 = black::d1(x, total_volatility);
            let (core, vega) = (d1.abs() <= CORE_D1, black::normal_density(d1) * smile.time.years().sqrt());
            let weight = if core { 1.0 } else { WING_WEIGHT } / (point.half_spread + VOLATILITY_ALLOWANCE * vega);
            strikes.push(x);
            aims.push(Aim { mid: point.mid, weight, total_volatility, core });
        }
        Ok(Self { smile, strikes, aims, stride: stride as f64 })
    }

    /// The quotes' total volatility around `x`: a median of three, so that one bad quote is ignored.
    pub(super) fn total_volatility_near(&self, x: f64) -> f64 {
        let first = self.strikes.partition_point(|&strike| strike < x).saturating_sub(1).min(self.aims.len() - 3);
        let near = &self.aims[first..first + 3];
        median(near.iter().map(|aim| aim.total_volatility)).unwrap_or(near[1].total_volatility)
    }

    /// The relative errors of `prices` from 10 to 90 delta.
    pub(super) fn core_errors(&self, prices: &[f64]) -> Vec<f64> {
        let core = self.aims.iter().zip(prices).filter(|(aim, _)| aim.core);
        core.map(|(aim, price)| (price / aim.mid - 1.0).abs()).collect()
    }
}
