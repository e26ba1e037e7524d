//! One published expiry.

use std::sync::Arc;

use super::curve::PriceCurve;
use super::refine::Refined;
use super::section::{Implied, Section, Summary};
use super::{FitError, QuoteCounts, Smile, grid};
use crate::market::SeriesKey;
use crate::market::time::VolatilityTime;
use crate::numerics::stats::Estimate;

#[derive(Debug, Clone)]
pub(crate) struct Slice {
    pub(crate) series: SeriesKey,
    pub(crate) time: VolatilityTime,
    pub(crate) forward: Estimate,
    pub(crate) discount: Option<f64>,
    /// Turns a price over the forward into a premium as quoted.
    pub(crate) premium_scale: f64,
    pub(crate) refined: Arc<Refined>,
    pub(crate) summary: Summary,
    pub(crate) grid: Arc<[GridPoint]>,
    pub(crate) counts: QuoteCounts,
    /// How many of the quotes used are priced within their bid and ask.
    pub(crate) inside: u32,
    pub(crate) worst: Option<Miss>,
    /// The lowest and highest strike in the fit.
    pub(crate) quoted: (f64, f64),
    pub(super) smile: Arc<Smile>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct GridPoint {
    pub(crate) implied: Implied,
    /// Of the total volatility.
    pub(crate) error: f64,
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

impl Miss {
    pub(crate) fn is_inside(&self) -> bool {
        (self.bid..=self.ask).contains(&self.price)
    }
}

fn misses(smile: &Smile, curve: &PriceCurve) -> impl Iterator<Item = Miss> {
    let prices = curve.prices(smile.points.iter().map(|point| point.strike));
    smile.points.iter().zip(prices).map(|(point, price)| Miss {
        strike: point.listed_strike,
        bid: point.quote.bid,
        ask: point.quote.ask,
        price: price * smile.premium_scale,
        half_spreads: (price - point.mid) / point.half_spread,
    })
}

impl Slice {
    pub(super) fn new(smile: &Arc<Smile>, refined: Arc<Refined>, previous: Option<&Self>) -> Result<Self, FitError> {
        let (years, (lowest, highest), curve) = (smile.time.years(), smile.quoted_range(), &refined.curve);
        let (mut inside, mut worst, mut outside, mut total) = (0, None::<Miss>, 0.0, 0.0);
        for (point, miss) in smile.points.iter().zip(misses(smile, curve)) {
            inside += u32::from(miss.is_inside());
            outside += (miss.half_spreads.abs() - 1.0).max(0.0) * point.half_spread;
            total += point.mid;
            if worst.is_none_or(|worst| miss.half_spreads.abs() > worst.half_spreads.abs()) {
                worst = Some(miss);
            }
        }

        let with_error = |implied: Implied| {
            let (strike, value) = (implied.strike, implied.value);
            let from_forward = (value.price - strike * value.slope) * smile.forward.error / smile.forward.value;
            let parts = [
                refined.price_error(strike, (lowest..=highest).contains(&implied.x)),
                from_forward,
                value.price * smile.premium_scale_error,
                value.price * outside / total,
            ];
            // Far from the quotes the linear error means little; past the value itself, nothing.
            let error =
                (parts.iter().map(|part| part * part).sum::<f64>().sqrt() / implied.vega).min(implied.volatility);
            GridPoint { implied, error }
        };
        let grid =
            grid::build(curve, years, previous.iter().flat_map(|slice| slice.grid.iter().map(|point| point.implied)))?
                .into_iter()
                .map(with_error)
                .collect();

        Ok(Self {
            series: smile.series.clone(),
            time: smile.time,
            forward: smile.forward,
            discount: smile.discount,
            premium_scale: smile.premium_scale,
            summary: Section::Listed(curve).summary(years)?,
            grid,
            counts: smile.counts,
            inside,
            worst,
            quoted: (smile.points[0].listed_strike, smile.points[smile.points.len() - 1].listed_strike),
            smile: Arc::clone(smile),
            refined,
        })
    }

    /// The same prices with `time` left to run.
    pub(super) fn aged(&self, time: VolatilityTime) -> Self {
        Self { time, summary: self.summary.scaled((self.time.years() / time.years()).sqrt()), ..self.clone() }
    }

    pub(crate) fn inside_share(&self) -> f64 {
        f64::from(self.inside) / f64::from(self.counts.used)
    }

    /// Those in the fit.
    pub(crate) fn strikes(&self) -> impl Iterator<Item = f64> {
        self.smile.points.iter().map(|point| point.listed_strike)
    }

    /// One for each quote in the fit, by ascending strike.
    pub(crate) fn misses(&self) -> impl Iterator<Item = Miss> {
        misses(&self.smile, self.curve())
    }

    pub(crate) fn curve(&self) -> &PriceCurve {
        &self.refined.curve
    }

    /// The standard error of the annualised volatility at `x`, if that is on the grid.
    pub(crate) fn volatility_error(&self, x: f64) -> Option<f64> {
        let next = self.grid.partition_point(|point| point.implied.x <= x);
        let (from, to) = (self.grid.get(next.checked_sub(1)?)?, self.grid.get(next)?);
        Some(
            (from.error + (to.error - from.error) * (x - from.implied.x) / (to.implied.x - from.implied.x))
                / self.time.years().sqrt(),
        )
    }
}
