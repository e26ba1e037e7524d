//! What each kind of alert measures, and against what.

use jiff::SignedDuration;
use serde::Deserialize;

use super::AlertKind;
use super::life_cycle::{Limits, Reading};
use crate::funding::{BASIS_POINT, Headline};
use crate::market::time::Seconds;

/// The `[alerts]` settings.
#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct AlertSettings {
    pub(crate) funding_level: FundingLevel,
}

impl AlertSettings {
    pub(crate) fn check(&self) -> Result<(), &'static str> {
        let FundingLevel { clear_bp, warning_bp, critical_bp, .. } = self.funding_level;
        let ordered = clear_bp <= warning_bp && warning_bp <= critical_bp;
        ordered.then_some(()).ok_or("alerts.funding_level needs clear_bp <= warning_bp <= critical_bp")
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct FundingLevel {
    pub(crate) clear_bp: f64,
    pub(crate) warning_bp: f64,
    pub(crate) critical_bp: f64,
    pub(crate) hold_seconds: Seconds,
}

impl Default for FundingLevel {
    /// SPX is usually 5 to 40 bp over SOFR.
    fn default() -> Self {
        Self { clear_bp: 50.0, warning_bp: 60.0, critical_bp: 100.0, hold_seconds: Seconds::new(10) }
    }
}

pub(crate) fn funding_level(settings: FundingLevel, headline: Headline) -> Reading<impl FnOnce() -> String> {
    let (spread, error) = (headline.spread.value / BASIS_POINT, headline.spread.error / BASIS_POINT);
    let FundingLevel { clear_bp: clear, warning_bp: warning, critical_bp: critical, hold_seconds } = settings;
    Reading {
        kind: AlertKind::FundingLevel,
        limits: Limits { clear, warning, critical, hold: hold_seconds.0 },
        value: spread,
        doubt: 2.0 * error,
        describe: move || {
            format!(
                "The funding spread is {spread:.1} ± {error:.1} bp over {} expiries; the warning level is {warning} bp.",
                headline.expiries
            )
        },
    }
}

pub(crate) fn stale_feed(allowed: SignedDuration, silence: SignedDuration) -> Reading<impl FnOnce() -> String> {
    let (allowed, silence) = (allowed.as_secs_f64(), silence.as_secs_f64());
    Reading {
        kind: AlertKind::StaleFeed,
        // A surface that cannot be quoted from has no milder level.
        limits: Limits { clear: allowed, warning: allowed, critical: allowed, hold: SignedDuration::ZERO },
        value: silence,
        doubt: 0.0,
        describe: move || {
            if silence > allowed {
                format!("No quotes for {silence:.0} s of trading; the limit is {allowed} s.")
            } else {
                "Quotes are arriving again.".to_owned()
            }
        },
    }
}
