//! Risk-free rate curves, and the choice of one for a given time.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use jiff::Timestamp;
use jiff::civil::{Date, Time};
use jiff::tz::TimeZone;

use super::Schedule;
use super::time::{DAYS_PER_YEAR, PaymentTime, is_plausible, is_plausible_date};

/// Why rates do not make a curve.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant's message says what it is")]
pub enum CurveError {
    #[error("{0:?} is not a tenor such as 1D, 2W, 3M or 10Y, up to 100 years")]
    BadTenor(String),
    #[error("the {0} rate is {1}, but rates are decimals from -0.1 to 0.5: write 5% as 0.05")]
    BadRate(Tenor, f64),
    #[error("the tenor {0} is given twice, with different rates")]
    RepeatedTenor(Tenor),
    #[error("the curve has no points")]
    Empty,
    #[error("the curve's date or time is missing, or not from 1970 to 2200")]
    BadTime,
}

/// A maturity such as `3M`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Tenor {
    count: u16,
    unit: TenorUnit,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum TenorUnit {
    Day,
    Week,
    Month,
    Year,
}

impl Tenor {
    pub(crate) const fn months(count: u16) -> Self {
        Self { count, unit: TenorUnit::Month }
    }

    pub(crate) fn years(self) -> f64 {
        f64::from(self.count)
            / match self.unit {
                TenorUnit::Day => DAYS_PER_YEAR,
                TenorUnit::Week => DAYS_PER_YEAR / 7.0,
                TenorUnit::Month => 12.0,
                TenorUnit::Year => 1.0,
            }
    }
}

impl FromStr for Tenor {
    type Err = CurveError;

    fn from_str(text: &str) -> Result<Self, CurveError> {
        let parse = || {
            let (count, unit) = text.split_at(text.find(char::is_alphabetic)?);
            let unit = match unit.trim().to_ascii_uppercase().as_str() {
                "D" => TenorUnit::Day,
                "W" => TenorUnit::Week,
                "M" => TenorUnit::Month,
                "Y" => TenorUnit::Year,
                _ => return None,
            };
            Some(Self { count: count.trim().parse().ok()?, unit })
        };
        parse()
            .filter(|tenor| tenor.count > 0 && tenor.years() <= 100.0)
            .ok_or_else(|| CurveError::BadTenor(text.chars().take(32).collect()))
    }
}

impl fmt::Display for Tenor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.count, ['D', 'W', 'M', 'Y'][self.unit as usize])
    }
}

/// When a curve's rates held.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CurveTime {
    /// A daily curve. It serves quotes from this calendar date on, at the options' exchange.
    Daily(Date),
    /// A live curve. It serves quotes from this instant on.
    Live(Timestamp),
}

impl CurveTime {
    pub(crate) fn date(self, schedule: &Schedule) -> Date {
        match self {
            Self::Daily(date) => date,
            Self::Live(time) => schedule.local_date(time),
        }
    }

    /// Too far after `now` for any time zone or slow clock to explain.
    pub(crate) fn is_ahead_of(self, now: Timestamp) -> bool {
        match self {
            Self::Daily(date) => date.duration_since(TimeZone::UTC.to_datetime(now).date()).as_hours() > 24,
            Self::Live(time) => time.duration_since(now).as_mins() > 0,
        }
    }

    pub(crate) fn serves_from(self, schedule: &Schedule) -> Timestamp {
        match self {
            Self::Daily(date) => schedule.instant(date, Time::midnight()),
            Self::Live(time) => time,
        }
    }
}

/// Continuously compounded Act/365 zero rates, with constant forward rates between them.
#[derive(Debug, Clone, PartialEq)]
pub struct RateCurve {
    pub(crate) time: CurveTime,
    /// By maturity; never empty.
    pub(crate) points: Vec<(Tenor, f64)>,
    pub(crate) simulated: bool,
}

impl RateCurve {
    /// A curve of zero rates, as decimals, in any order.
    pub fn from_zero_rates(time: CurveTime, mut points: Vec<(Tenor, f64)>) -> Result<Self, CurveError> {
        let plausible = match time {
            CurveTime::Daily(date) => is_plausible_date(date),
            CurveTime::Live(time) => is_plausible(time),
        };
        if !plausible {
            return Err(CurveError::BadTime);
        }
        if let Some(&(tenor, rate)) = points.iter().find(|(_, rate)| !(-0.1..=0.5).contains(rate)) {
            return Err(CurveError::BadRate(tenor, rate));
        }
        points.sort_by(|a, b| a.0.years().total_cmp(&b.0.years()));
        points.dedup_by(|a, b| a.0.years() == b.0.years() && a.1 == b.1);
        if let Some(pair) = points.windows(2).find(|pair| pair[0].0.years() == pair[1].0.years()) {
            return Err(CurveError::RepeatedTenor(pair[1].0));
        }
        if points.is_empty() {
            return Err(CurveError::Empty);
        }
        Ok(Self { time, points, simulated: false })
    }

    /// When the rates held.
    pub fn time(&self) -> CurveTime {
        self.time
    }

    /// The rate from one payment date to a later one, if the curve reaches that far.
    pub(crate) fn rate_between(&self, schedule: &Schedule, from: Date, to: Date) -> Option<f64> {
        let origin = self.time.date(schedule);
        let growth = |day| self.log_growth(PaymentTime::between(origin, day).years());
        let years = PaymentTime::between(from, to).years();
        (years > 0.0).then_some((growth(to)? - growth(from)?) / years)
    }

    fn log_growth(&self, years: f64) -> Option<f64> {
        // Listed expiries fall a little past round tenors; further out a rate would be a guess.
        const OVERHANG: f64 = 1.1;
        let point = |i: usize| self.points.get(i).map(|&(tenor, rate)| (tenor.years(), rate));
        let next = self.points.partition_point(|(tenor, _)| tenor.years() < years);
        match (next.checked_sub(1).and_then(point), point(next)) {
            (Some((t0, r0)), Some((t1, r1))) => Some(r0 * t0 + (r1 * t1 - r0 * t0) * (years - t0) / (t1 - t0)),
            (None, Some((_, rate))) => Some(rate * years),
            (Some((last, rate)), None) => (years <= OVERHANG * last).then_some(rate * years),
            (None, None) => None,
        }
    }
}

/// One currency's curves. Several are kept, as a curve may arrive before the quotes it serves.
#[derive(Debug, Default)]
pub(crate) struct CurveHistory {
    daily: BTreeMap<Date, Arc<RateCurve>>,
    live: BTreeMap<Timestamp, Arc<RateCurve>>,
}

impl CurveHistory {
    /// Sixty years of daily curves.
    const MAX_DAILY: usize = 16_384;
    const MAX_LIVE: usize = 1024;

    pub(crate) fn insert(&mut self, curve: RateCurve) {
        match curve.time {
            CurveTime::Daily(date) => self.daily.insert(date, Arc::new(curve)),
            CurveTime::Live(time) => self.live.insert(time, Arc::new(curve)),
        };
        if self.daily.len() > Self::MAX_DAILY {
            self.daily.pop_first();
        }
        if self.live.len() > Self::MAX_LIVE {
            self.live.pop_first();
        }
    }

    /// The newest curve that serves quotes at `time`.
    pub(crate) fn at(&self, schedule: &Schedule, time: Timestamp) -> Option<&Arc<RateCurve>> {
        let daily = self.daily.range(..=schedule.local_date(time)).next_back().map(|(_, curve)| curve);
        let live = self.live.range(..=time).next_back().map(|(_, curve)| curve);
        daily.into_iter().chain(live).max_by_key(|curve| curve.time.serves_from(schedule))
    }
}

#[cfg(test)]
mod tests {
    use jiff::civil::date;

    use super::*;
    use crate::market::Product;

    fn curve(day: i8, points: &[(&str, f64)]) -> Result<RateCurve, CurveError> {
        let points = points.iter().map(|&(tenor, rate)| (tenor.parse().unwrap(), rate)).collect();
        RateCurve::from_zero_rates(CurveTime::Daily(date(2021, 3, day)), points)
    }

    #[test]
    fn the_rate_between_two_pillars_is_their_forward_rate_and_far_beyond_there_is_none() {
        let schedule = Product::preset("SPX").unwrap().schedule;
        let curve = curve(1, &[("2Y", 0.03), ("12m", -0.01)]).unwrap();
        let rate = curve.rate_between(&schedule, date(2022, 5, 1), date(2022, 9, 1)).unwrap();
        assert!((rate - 0.07).abs() < 1e-12);
        assert_eq!(curve.rate_between(&schedule, date(2021, 3, 2), date(2024, 3, 1)), None);
    }

    #[test]
    fn evening_quotes_keep_that_days_curve() {
        let mut history = CurveHistory::default();
        (8..=10).for_each(|day| history.insert(curve(day, &[("1Y", 0.01)]).unwrap()));
        let chosen = history.at(&Product::preset("SPX").unwrap().schedule, "2021-03-09T21:00-05".parse().unwrap());
        assert_eq!(chosen.unwrap().time, CurveTime::Daily(date(2021, 3, 9)));
    }

    #[test]
    fn percent_and_contradictory_rates_are_refused() {
        assert!(matches!(curve(1, &[("1Y", 4.9)]), Err(CurveError::BadRate(..))));
        assert!(matches!(curve(1, &[("1Y", 0.04), ("12M", 0.05)]), Err(CurveError::RepeatedTenor(_))));
    }
}
