//! One series' out-of-the-money quotes, made ready to fit.

use rayon::prelude::*;

use super::SkipReason;
use crate::funding::{Discount, ExpiryFunding, Funding};
use crate::market::time::VolatilityTime;
use crate::market::{Chain, Product, Right, SeriesChain, SeriesKey, TwoSided, Unusable};
use crate::numerics::stats::{Estimate, median};
use crate::pricing::black;

const MIN_QUOTES: usize = 5;
/// `|d1|` at 10 and 90 delta.
const CORE_D1: f64 = 1.281_551_565_544_600_4;

/// Out-of-the-money contracts by what became of them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct QuoteCounts {
    pub(crate) used: u32,
    pub(crate) one_sided: u32,
    pub(crate) crossed: u32,
    pub(crate) too_cheap: u32,
    pub(crate) too_wide: u32,
    pub(crate) out_of_bounds: u32,
}

/// Prices are undiscounted, and they and `strike` are over the forward.
#[derive(Debug, Clone, Copy)]
pub(super) struct Point {
    pub(super) listed_strike: f64,
    pub(super) quote: TwoSided,
    pub(super) strike: f64,
    pub(super) mid: f64,
    /// At least half a tick.
    pub(super) half_spread: f64,
    pub(super) total_volatility: f64,
    /// By the annualised volatility.
    pub(super) vega: f64,
    /// Without its sign.
    pub(super) delta: f64,
    /// From 10 to 90 delta.
    pub(super) core: bool,
}

#[derive(Debug, Clone)]
pub(super) struct Smile {
    pub(super) series: SeriesKey,
    pub(super) time: VolatilityTime,
    pub(super) forward: Estimate,
    pub(super) discount: Option<f64>,
    pub(super) premium_scale: f64,
    /// As a share of it.
    pub(super) premium_scale_error: f64,
    /// The log-moneyness of each point, ascending.
    pub(super) strikes: Vec<f64>,
    pub(super) points: Vec<Point>,
    /// Strikes with no usable quote, and the offer that still caps their price.
    pub(super) offers: Vec<(f64, f64)>,
    pub(super) counts: QuoteCounts,
}

pub(super) fn from_chain(
    product: &Product,
    chain: &Chain,
    funding: &Funding,
) -> (Vec<Smile>, Vec<(SeriesKey, SkipReason)>) {
    chain.series.par_iter().partition_map(|series| {
        let index = funding.expiries.binary_search_by(|expiry| expiry.series.cmp(&series.key));
        let time = VolatilityTime::between(chain.as_of, series.key.expiry);
        let smile = index
            .map_err(|_| SkipReason::NoForward)
            .and_then(|i| Smile::new(product, series, &funding.expiries[i], time));
        match smile {
            Ok(smile) => rayon::iter::Either::Left(smile),
            Err(reason) => rayon::iter::Either::Right((series.key.clone(), reason)),
        }
    })
}

impl Smile {
    fn new(
        product: &Product,
        series: &SeriesChain,
        funding: &ExpiryFunding,
        time: VolatilityTime,
    ) -> Result<Self, SkipReason> {
        let (forward, premium_scale) = (funding.forward.value, funding.premium_scale(product.premium));
        let (mut strikes, mut points, mut offers, mut counts) =
            (Vec::new(), Vec::new(), Vec::new(), QuoteCounts::default());
        for quotes in &series.strikes {
            let (best, strike) = (quotes.get(Right::out_of_the_money(forward, quotes.strike)), quotes.strike / forward);
            let usable = best.usable(product.tick);
            if usable.is_err() && best.ask.price > best.bid.price {
                offers.push((strike, best.ask.price / premium_scale));
            }
            let outcome = match usable {
                Err(Unusable::OneSided) => &mut counts.one_sided,
                Err(Unusable::Crossed) => &mut counts.crossed,
                Err(Unusable::TooCheap) => &mut counts.too_cheap,
                Err(Unusable::TooWide) => &mut counts.too_wide,
                Ok(quote) => {
                    let (x, mid) = (strike.ln(), quote.mid() / premium_scale);
                    match black::implied_total_volatility(x, mid) {
                        Err(_) => &mut counts.out_of_bounds,
                        Ok(total_volatility) => {
                            let d1 = black::d1(x, total_volatility);
                            strikes.push(x);
                            points.push(Point {
                                listed_strike: quotes.strike,
                                quote,
                                strike,
                                delta: black::normal_distribution(if x < 0.0 { -d1 } else { d1 }),
                                mid,
                                half_spread: quote.half_spread().max(0.5 * product.tick) / premium_scale,
                                total_volatility,
                                vega: black::normal_density(d1) * time.years().sqrt(),
                                core: d1.abs() <= CORE_D1,
                            });
                            &mut counts.used
                        }
                    }
                }
            };
            *outcome += 1;
        }
        if points.len() < MIN_QUOTES {
            return Err(SkipReason::TooFewQuotes);
        }
        let discount = funding.discount.map(Discount::value);
        Ok(Self {
            series: series.key.clone(),
            time,
            forward: funding.forward,
            discount,
            premium_scale,
            premium_scale_error: funding.line.and(funding.discount).map_or(0.0, Discount::relative_error),
            strikes,
            points,
            offers,
            counts,
        })
    }

    /// The lowest and highest log-moneyness.
    pub(super) fn quoted_range(&self) -> (f64, f64) {
        (self.strikes[0], self.strikes[self.strikes.len() - 1])
    }

    /// The quotes' total volatility around `x`: a median of three, so that one bad quote is ignored.
    pub(super) fn total_volatility_near(&self, x: f64) -> f64 {
        let first = self.strikes.partition_point(|&strike| strike < x).saturating_sub(1).min(self.points.len() - 3);
        let near = &self.points[first..first + 3];
        median(near.iter().map(|point| point.total_volatility)).unwrap_or(near[1].total_volatility)
    }

    /// The relative errors of `prices` from 10 to 90 delta.
    pub(super) fn core_errors(&self, prices: &[f64]) -> Vec<f64> {
        let core = self.points.iter().zip(prices).filter(|(point, _)| point.core);
        core.map(|(point, price)| (price / point.mid - 1.0).abs()).collect()
    }
}
