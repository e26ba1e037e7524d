//! A file's prices as dated returns.

use jiff::SignedDuration;
use jiff::civil::{Date, DateTime};

use crate::filter::{Bars, Return};
use crate::market::Product;
use crate::market::time::DAYS_PER_YEAR;
use crate::numerics::stats::{median, robust_scale};
use crate::sources::Prices;

/// A close is a bad print if it is this many typical days from both its neighbours. October 1987
/// and March 2020 are not.
const BAD_CLOSE: f64 = 30.0;

pub(super) struct History {
    /// With the exchange's time of each, which is midnight for daily prices.
    pub(super) returns: Vec<(DateTime, Return)>,
    /// `None` for daily prices.
    pub(super) bar: Option<SignedDuration>,
    pub(super) bad_prints: usize,
    pub(super) out_of_hours: usize,
}

impl History {
    pub(super) fn new(prices: Prices, product: &Product, bar: Option<SignedDuration>) -> Self {
        match prices {
            Prices::Daily(mut closes) => {
                let listed = closes.len();
                // Some sources fill weekends and holidays with the last close.
                closes.dedup_by(|day, before| day.1 == before.1 && !product.schedule.calendar.is_trading_day(day.0));
                Self { out_of_hours: listed - closes.len(), ..Self::daily(&closes, product) }
            }
            Prices::Intraday(prints) => {
                let spacing = median(prints.windows(2).map(|pair| pair[1].0.duration_since(pair[0].0).as_secs_f64()))
                    .unwrap_or(0.0);
                let bar = bar.unwrap_or(SignedDuration::from_secs(spacing.max(60.0) as i64));
                let typical = robust_scale(prints.windows(2).map(|pair| (pair[1].1 / pair[0].1).ln())).unwrap_or(0.0);
                let volatility = product
                    .typical_volatility
                    .max(typical * (product.schedule.active_seconds_per_year() / spacing).sqrt());
                let mut bars = Bars::new(bar, false);
                let returns = prints.iter().flat_map(|&(time, price)| bars.push(product, time, price, volatility));
                let returns = returns.map(|(time, each)| (product.schedule.zone.to_datetime(time), each)).collect();
                Self { returns, bar: Some(bar), bad_prints: bars.bad_prints, out_of_hours: bars.out_of_hours }
            }
        }
    }

    /// Each row is one trading day, unless the dates are over a week apart.
    fn daily(closes: &[(Date, f64)], product: &Product) -> Self {
        let change = |from: (Date, f64), to: (Date, f64)| (to.1 / from.1).ln();
        let moves = closes.windows(2).map(|pair| change(pair[0], pair[1])).filter(|&change| change != 0.0);
        let limit = BAD_CLOSE * robust_scale(moves).unwrap_or(f64::INFINITY);
        let is_bad = |i: usize| {
            let Some(&[before, close, after]) = closes.get(i.wrapping_sub(1)..i + 2) else { return false };
            change(before, close).abs() > limit && change(before, after).abs() < 0.25 * change(before, close).abs()
        };
        let good: Vec<_> = (0..closes.len()).filter(|&i| !is_bad(i)).map(|i| closes[i]).collect();
        let day = 1.0 / if product.schedule.hours.is_some() { 252.0 } else { DAYS_PER_YEAR };
        let step = |pair: &[(Date, f64)]| {
            let days = pair[1].0.duration_since(pair[0].0).as_hours() as f64 / 24.0;
            (
                pair[1].0.into(),
                Return::new(change(pair[0], pair[1]), if days >= 7.0 { days / DAYS_PER_YEAR } else { day }),
            )
        };
        Self {
            returns: good.windows(2).map(step).collect(),
            bar: None,
            bad_prints: closes.len() - good.len(),
            out_of_hours: 0,
        }
    }
}
