//! Alert rules, and the life cycle that they share.

mod life_cycle;
mod rules;

use jiff::Timestamp;

pub(crate) use life_cycle::Monitor;
pub(crate) use rules::{AlertSettings, funding_level, stale_feed};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum AlertKind {
    FundingLevel,
    StaleFeed,
}

impl AlertKind {
    pub(crate) const ALL: [Self; 2] = [Self::FundingLevel, Self::StaleFeed];

    /// The name in subjects, ids and metric labels.
    pub(crate) fn label(self) -> &'static str {
        match self {
            Self::FundingLevel => "funding_level",
            Self::StaleFeed => "stale_feed",
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Severity {
    Warning,
    Critical,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Change {
    Raised,
    Escalated,
    Cleared,
}

impl Change {
    pub(crate) fn label(self) -> &'static str {
        match self {
            Self::Raised => "raised",
            Self::Escalated => "escalated",
            Self::Cleared => "cleared",
        }
    }
}

/// One change in an episode.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Alert {
    pub(crate) kind: AlertKind,
    pub(crate) change: Change,
    pub(crate) severity: Severity,
    pub(crate) raised_at: Timestamp,
    pub(crate) message: String,
    pub(crate) value: f64,
    pub(crate) threshold: f64,
}
