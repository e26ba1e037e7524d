//! Forwards, discount factors and the funding spread, from put-call parity (Azzone's thesis,
//! chapter 4).
//!
//! Each series gives its own line of `call - put` against the strike. Under a month the slope is
//! mostly noise, so a smooth curve is pooled from all series, and it supplies the discount factor
//! wherever a series' own is poor.

mod parity;
mod pool;

use std::ops::RangeInclusive;

use crate::market::time::{PaymentTime, VolatilityTime};
use crate::market::{Chain, Exercise, Premium, Product, RateCurve, SeriesChain, SeriesKey};
use crate::numerics::stats::{Estimate, median, robust_scale};
use parity::Line;
use pool::PooledCurve;

pub(crate) const BASIS_POINT: f64 = 1e-4;
/// The maturities, in years, of the headline spread.
const HEADLINE_YEARS: RangeInclusive<f64> = 1.0 / 12.0..=2.0;
/// A series' own rate is preferred to the pooled one if its error is under this.
const OWN_RATE_MAX_ERROR: f64 = 10.0 * BASIS_POINT;

#[derive(Debug, Clone, Default)]
pub(crate) struct Funding {
    /// One for each series with a forward, in the chain's order.
    pub(crate) expiries: Vec<ExpiryFunding>,
    pub(crate) headline: Option<Headline>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Headline {
    pub(crate) spread: Estimate,
    pub(crate) expiries: usize,
}

#[derive(Debug, Clone)]
pub(crate) struct ExpiryFunding {
    pub(crate) series: SeriesKey,
    pub(crate) payment_time: PaymentTime,
    pub(crate) forward: Estimate,
    pub(crate) discount: Option<Discount>,
    /// From this series' quotes alone.
    pub(crate) rate: Option<Estimate>,
    pub(crate) reference_rate: Option<f64>,
    pub(crate) strikes: usize,
    pub(crate) outlier: bool,
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Discount {
    Own(Estimate),
    Pooled(Estimate),
    /// From the reference curve.
    Reference(f64),
}

impl Discount {
    pub(crate) fn value(self) -> f64 {
        match self {
            Self::Own(estimate) | Self::Pooled(estimate) => estimate.value,
            Self::Reference(value) => value,
        }
    }
}

impl ExpiryFunding {
    pub(crate) fn spread(&self) -> Option<Estimate> {
        let rate = self.rate?;
        Some(Estimate { value: rate.value - self.reference_rate?, ..rate })
    }

    /// The premium, as quoted, of an option whose undiscounted value is the forward.
    pub(crate) fn premium_scale(&self, premium: Premium) -> f64 {
        match premium {
            Premium::Cash => self.forward.value * self.discount.map_or(1.0, Discount::value),
            Premium::Coin => 1.0,
        }
    }
}

/// What parity is applied to.
pub(crate) struct Market<'a> {
    pub(crate) product: &'a Product,
    pub(crate) chain: &'a Chain,
    pub(crate) curve: Option<&'a RateCurve>,
    /// The underlying's current price, if one is fed.
    pub(crate) spot: Option<f64>,
}

pub(crate) fn estimate(market: &Market<'_>) -> Funding {
    let (mut expiries, lines): (Vec<_>, Vec<_>) =
        market.chain.series.iter().filter_map(|series| market.alone(series)).unzip();

    let observations = |quantity: fn(&ExpiryFunding) -> Option<Estimate>| -> Vec<_> {
        expiries.iter().filter_map(|expiry| Some((expiry.payment_time, quantity(expiry)?))).collect()
    };
    // Rates are pooled apart from spreads, so that a wrong curve cannot move the surface.
    if let Some(rates) = PooledCurve::fit(&observations(|expiry| expiry.rate)) {
        for (expiry, line) in expiries.iter_mut().zip(lines) {
            expiry.outlier = expiry.rate.is_some_and(|rate| rates.is_outlier(expiry.payment_time, rate));
            if let Some(line) = line {
                pool_if_noisy(expiry, &line, &rates);
            }
        }
    }
    expiries.retain(|expiry| expiry.forward.value > expiry.forward.error);
    Funding { headline: headline(&expiries), expiries }
}

impl Market<'_> {
    /// What one series says by itself, with its line if a pooled discount could improve on that.
    fn alone(&self, series: &SeriesChain) -> Option<(ExpiryFunding, Option<Line>)> {
        let Self { product, chain, .. } = self;
        let (paid, repaid) = (product.premium_date(chain.as_of), product.payout_date(series.key.expiry));
        let payment_time = PaymentTime::between(paid, repaid);
        let reference_rate = self.curve.and_then(|curve| curve.rate_between(&product.schedule, paid, repaid));
        let pairs = parity::pairs(series, product.tick);

        let mut years = payment_time.years();
        let (forward, discount, strikes, line) = match (product.exercise, product.premium) {
            (_, Premium::Coin) => {
                // The future's basis accrues until the instant of expiry.
                years = VolatilityTime::between(chain.as_of, series.key.expiry).years();
                let (forward, strikes) = parity::coin_forward(&pairs)?;
                let discount = self.spot.map(|spot| spot / forward.value);
                let own = |value| Discount::Own(Estimate { value, error: value * forward.error / forward.value });
                (forward, discount.map(own), strikes, None)
            }
            (Exercise::American, Premium::Cash) => {
                let discount = reference_rate.map(|rate| (-rate * years).exp());
                let (forward, strikes) = parity::near_the_money_forward(&pairs, discount.unwrap_or(1.0))?;
                (forward, discount.map(Discount::Reference), strikes, None)
            }
            (Exercise::European, Premium::Cash) => {
                let line = Line::fit(&pairs)?;
                let discount = if years > 0.0 { line.discount } else { Estimate { value: 1.0, error: 0.0 } };
                (line.forward(discount), Some(Discount::Own(discount)), line.strikes, Some(line))
            }
        };
        let rate = match discount {
            Some(Discount::Own(Estimate { value, error })) if years > 0.0 => {
                Some(Estimate { value: -value.ln() / years, error: error / (value * years) })
            }
            _ => None,
        };
        let series = series.key.clone();
        Some((
            ExpiryFunding { series, payment_time, forward, discount, rate, reference_rate, strikes, outlier: false },
            line,
        ))
    }
}

fn pool_if_noisy(expiry: &mut ExpiryFunding, line: &Line, rates: &PooledCurve) {
    let years = expiry.payment_time.years();
    let trusted =
        |rate: Estimate| years >= *HEADLINE_YEARS.start() && rate.error < OWN_RATE_MAX_ERROR && !expiry.outlier;
    if expiry.rate.is_none_or(trusted) {
        return;
    }
    let rate = rates.at(expiry.payment_time);
    let value = (-rate.value * years).exp();
    let discount = Estimate { value, error: value * years * rate.error };
    expiry.discount = Some(Discount::Pooled(discount));
    expiry.forward = line.forward(discount);
}

fn headline(expiries: &[ExpiryFunding]) -> Option<Headline> {
    let in_range = expiries.iter().filter(|expiry| HEADLINE_YEARS.contains(&expiry.payment_time.years()));
    let spreads: Vec<Estimate> = in_range.filter_map(ExpiryFunding::spread).collect();
    let value = median(spreads.iter().map(|spread| spread.value))?;
    let scatter = robust_scale(spreads.iter().map(|spread| spread.value - value))?;
    let typical_error = median(spreads.iter().map(|spread| spread.error))?;
    // A median's error is sqrt(pi / 2) times a mean's.
    let error = 1.2533 * scatter.max(typical_error) / (spreads.len() as f64).sqrt();
    Some(Headline { spread: Estimate { value, error }, expiries: spreads.len() })
}
