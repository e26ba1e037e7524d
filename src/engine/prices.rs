//! Feeds the particle filter: with the underlying's prices or, lacking those, its implied forward.

use jiff::{SignedDuration, Timestamp};

use super::quality::{Basis, CaveatKind};
use super::{Fit, UnderlyingSettings};
use crate::filter::{Filter, FilterState};
use crate::market::{Phase, Product};

/// With fewer returns the state is mostly the prior.
const WARM_UP_RETURNS: u64 = 30;
/// The implied forward takes over when prices have been silent for this long.
const PRICE_SILENCE: SignedDuration = SignedDuration::from_mins(10);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum PriceSource {
    Feed,
    ImpliedForward,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct FilterReport {
    pub(crate) state: FilterState,
    pub(crate) source: PriceSource,
}

pub(super) struct PriceTracker {
    filter: Filter,
    source: PriceSource,
    last_price: Option<(Timestamp, f64)>,
    /// The sum of the front forward's log-returns, each taken within one series, so that rolling
    /// to the next expiry is no return.
    forward_level: f64,
}

impl PriceTracker {
    pub(super) fn new(settings: &UnderlyingSettings) -> Self {
        let filter = Filter::at_volatility(settings.filter, settings.product.typical_volatility);
        Self { filter, source: PriceSource::Feed, last_price: None, forward_level: 0.0 }
    }

    pub(super) fn source(&self) -> PriceSource {
        self.source
    }

    pub(super) fn last_time(&self) -> Option<Timestamp> {
        self.last_price.map(|(time, _)| time)
    }

    /// The fed price, if it is as fresh as quotes at `as_of`.
    pub(super) fn spot(&self, product: &Product, as_of: Timestamp) -> Option<f64> {
        self.last_price
            .filter(|(time, _)| time.duration_since(as_of).abs() <= product.stale_after)
            .map(|(_, price)| price)
    }

    pub(super) fn observe_price(&mut self, product: &Product, time: Timestamp, price: f64) -> Option<FilterReport> {
        self.last_price = Some((time, price));
        self.observe(product, PriceSource::Feed, time, price.ln())
    }

    pub(super) fn observe_forward(&mut self, fit: &Fit, previous: Option<&Fit>) -> Option<FilterReport> {
        let step = previous.and_then(|previous| {
            fit.funding.expiries.iter().find_map(|expiry| {
                let before = previous.funding.expiries.iter().find(|before| before.series == expiry.series)?;
                Some((expiry.forward.value / before.forward.value).ln())
            })
        });
        self.forward_level += step.unwrap_or(0.0);
        if self.last_time().is_some_and(|time| fit.chain.as_of.duration_since(time) <= PRICE_SILENCE) {
            return None;
        }
        if step.is_none() {
            self.filter.break_series();
        }
        self.observe(fit.product(), PriceSource::ImpliedForward, fit.chain.as_of, self.forward_level)
    }

    fn observe(&mut self, product: &Product, source: PriceSource, time: Timestamp, level: f64) -> Option<FilterReport> {
        // A price that is repeated while the market is closed would read as a calm market.
        if product.schedule.phase(time) == Phase::Closed {
            return None;
        }
        if std::mem::replace(&mut self.source, source) != source {
            self.filter.break_series();
        }
        self.filter.observe(&product.schedule, time, level).map(|state| FilterReport { state, source })
    }
}

impl FilterReport {
    pub(super) fn basis(&self, settings: &UnderlyingSettings, as_of: Timestamp, simulated: bool) -> Basis {
        let mut basis = Basis::new(&settings.product, as_of, simulated);
        basis.valid_until += settings.filter.bar.0;
        if self.state.returns < WARM_UP_RETURNS {
            let message =
                format!("The filter has seen {} of the {WARM_UP_RETURNS} returns that it needs.", self.state.returns);
            basis.add(CaveatKind::WarmingUp, message);
        }
        basis
    }
}
