//! The two ways of counting years, and the range of times that arithmetic is safe on.

use jiff::civil::Date;
use jiff::{SignedDuration, Timestamp};
use serde::Deserialize;

pub(crate) const DAYS_PER_YEAR: f64 = 365.0;
pub(crate) const SECONDS_PER_DAY: f64 = 86_400.0;

/// Years between two instants: the time over which volatility acts.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub(crate) struct VolatilityTime(f64);

impl VolatilityTime {
    pub(crate) fn between(from: Timestamp, to: Timestamp) -> Self {
        Self(to.duration_since(from).as_secs_f64() / (DAYS_PER_YEAR * SECONDS_PER_DAY))
    }

    pub(crate) fn years(self) -> f64 {
        self.0
    }

    pub(crate) fn days(self) -> f64 {
        DAYS_PER_YEAR * self.0
    }
}

/// Act/365 years between two dates: the time over which interest accrues.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub(crate) struct PaymentTime(f64);

impl PaymentTime {
    pub(crate) fn of_months(months: u8) -> Self {
        Self(f64::from(months) / 12.0)
    }

    pub(crate) fn between(from: Date, to: Date) -> Self {
        Self(to.duration_since(from).as_secs_f64() / (DAYS_PER_YEAR * SECONDS_PER_DAY))
    }

    pub(crate) fn years(self) -> f64 {
        self.0
    }
}

/// Whether `time` is in 1970 to 2200. Inputs are checked once, so that later sums cannot overflow.
pub(crate) fn is_plausible(time: Timestamp) -> bool {
    (0..7_289_654_400).contains(&time.as_second())
}

pub(crate) fn is_plausible_date(date: Date) -> bool {
    (1970..=2200).contains(&date.year())
}

/// A length of time from a setting: 0 to a year's worth of seconds.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd, Deserialize)]
#[serde(try_from = "f64")]
pub(crate) struct Seconds(pub(crate) SignedDuration);

impl Seconds {
    pub(crate) const fn new(seconds: i64) -> Self {
        Self(SignedDuration::from_secs(seconds))
    }
}

impl TryFrom<f64> for Seconds {
    type Error = &'static str;

    fn try_from(seconds: f64) -> Result<Self, Self::Error> {
        (0.0..=DAYS_PER_YEAR * SECONDS_PER_DAY)
            .contains(&seconds)
            .then(|| Self(SignedDuration::from_secs_f64(seconds)))
            .ok_or("must be from 0 seconds to a year")
    }
}
