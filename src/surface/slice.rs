//! One published expiry.

use super::curve::PriceCurve;
use super::refine::{Memory, Refined};
use super::section::{Implied, Section, Summary};
use super::{FitError, QuoteCounts, Smile, grid};
use crate::market::SeriesKey;
use crate::market::time::VolatilityTime;
use crate::numerics::stats::Estimate;
use crate::pricing::black;

#[derive(Debug, Clone)]
pub(crate) struct Slice {
    pub(crate) series: SeriesKey,
    pub(crate) time: VolatilityTime,
    pub(crate) forward: Estimate,
    pub(crate) discount: Option<f64>,
    /// Turns a price over the forward into a premium as quoted.
    pub(crate) premium_scale: f64,
    pub(crate) curve: PriceCurve,
    /// The curve is only a safe one, not the best fit.
    pub(crate) fallback: bool,
    pub(crate) summary: Summary,
    /// Each with the standard error of its total volatility.
    pub(crate) grid: Vec<(Implied, f64)>,
    pub(crate) counts: QuoteCounts,
    /// How many of the quotes used are priced within their bid and ask.
    pub(crate) inside: u32,
    pub(crate) worst: Option<Miss>,
    /// The lowest and highest strike in the fit.
    pub(crate) quoted: (f64, f64),
    pub(super) memory: Memory,
}

/// A quote and its published price, all as quoted.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Miss {
    pub(crate) strike: f64,
    pub(crate) bid: f64,
    pub(crate) ask: f64,
    pub(crate) price: f64,
    pub(crate) half_spreads: f64,
}

impl Slice {
    pub(super) fn new(smile: &Smile, refined: Refined) -> Result<Self, FitError> {
        let (years, (lowest, highest)) = (smile.time.years(), smile.quoted_range());
        let error = |point: Implied| {
            let d1 = point.d1();
            let from_forward = black::normal_distribution(if point.x < 0.0 { -d1 } else { d1 }) * smile.forward.error
                / smile.forward.value;
            // Far from the quotes the linear error means little; past the value itself, nothing.
            (refined
                .price_error(point.x.exp(), (lowest..=highest).contains(&point.x))
                .hypot(from_forward)
                .hypot(refined.curve.value(point.x.exp()).price * smile.premium_scale_error)
                / black::normal_density(d1))
            .min(point.volatility)
        };
        let grid = grid::build(&refined.curve, years)?.into_iter().map(|point| (point, error(point))).collect();

        let (mut inside, mut worst) = (0, None::<Miss>);
        for point in &smile.points {
            let price = refined.curve.value(point.strike).price;
            let (quote, half_spreads) = (point.quote, (price - point.mid) / point.half_spread);
            let miss = Miss {
                strike: point.listed_strike,
                bid: quote.bid,
                ask: quote.ask,
                price: price * smile.premium_scale,
                half_spreads,
            };
            inside += u32::from((miss.bid..=miss.ask).contains(&miss.price));
            worst = worst.filter(|worst| worst.half_spreads.abs() >= half_spreads.abs()).or(Some(miss));
        }
        Ok(Self {
            series: smile.series.clone(),
            time: smile.time,
            forward: smile.forward,
            discount: smile.discount,
            premium_scale: smile.premium_scale,
            summary: Section::Listed(&refined.curve).summary(years)?,
            curve: refined.curve,
            fallback: refined.fallback,
            grid,
            counts: smile.counts,
            inside,
            worst,
            quoted: (smile.points[0].listed_strike, smile.points[smile.points.len() - 1].listed_strike),
            memory: refined.memory,
        })
    }

    /// The standard error of the annualised volatility at `x`, if that is on the grid.
    pub(crate) fn volatility_error(&self, x: f64) -> Option<f64> {
        let pair = self.grid.windows(2).find(|pair| (pair[0].0.x..=pair[1].0.x).contains(&x))?;
        let ((from, from_error), (to, to_error)) = (pair[0], pair[1]);
        Some((from_error + (to_error - from_error) * (x - from.x) / (to.x - from.x)) / self.time.years().sqrt())
    }
}
