//! The maturities that curves are quoted at.

use std::fmt;
use std::str::FromStr;

use jiff::civil::Date;
use jiff::{Span, ToSpan};

use super::CurveError;
use crate::market::time::DAYS_PER_YEAR;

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

    pub(super) fn after(self, start: Date) -> Date {
        let count = i32::from(self.count);
        let span: Span = match self.unit {
            TenorUnit::Day => count.days(),
            TenorUnit::Week => count.weeks(),
            TenorUnit::Month => count.months(),
            TenorUnit::Year => count.years(),
        };
        start.saturating_add(span)
    }

    pub(super) fn is_in_months(self) -> bool {
        matches!(self.unit, TenorUnit::Month | TenorUnit::Year)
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
            let text = text.trim().to_ascii_uppercase();
            let (count, unit) = if matches!(text.as_str(), "ON" | "O/N") {
                ("1", "D")
            } else {
                text.split_at(text.find(char::is_alphabetic)?)
            };
            let unit = match unit.trim_end_matches('S') {
                "D" | "DAY" => TenorUnit::Day,
                "W" | "WK" | "WEEK" => TenorUnit::Week,
                "M" | "MO" | "MONTH" => TenorUnit::Month,
                "Y" | "YR" | "YEAR" => TenorUnit::Year,
                _ => return None,
            };
            let in_days = || {
                let days = count.trim().replace(',', ".").parse::<f64>().ok()?
                    * Self { count: 1, unit }.years()
                    * DAYS_PER_YEAR;
                Some(Self { count: days as u16, unit: TenorUnit::Day })
            };
            count.trim().parse().ok().map(|count| Self { count, unit }).or_else(in_days)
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
