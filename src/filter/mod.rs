//! A particle filter for the underlying's present volatility (Sioutis, "Calibration and Filtering
//! of Exponential Lévy Option Pricing Models").

mod particles;
mod vgsa;

use jiff::Timestamp;
use serde::Deserialize;

use crate::market::Schedule;
use crate::market::time::Seconds;
use particles::Particles;
use vgsa::Vgsa;

/// The `[filter]` settings.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct FilterSettings {
    pub(crate) particles: usize,
    pub(crate) seed: u64,
    #[serde(rename = "bar_seconds")]
    pub(crate) bar: Seconds,
}

impl Default for FilterSettings {
    fn default() -> Self {
        Self { particles: 1000, seed: 1, bar: Seconds::new(60) }
    }
}

impl FilterSettings {
    pub(crate) fn check(&self) -> Result<(), &'static str> {
        (10..=1_000_000).contains(&self.particles).then_some(()).ok_or("filter.particles must be from 10 to 1,000,000")
    }
}

/// Annualised volatility, with its 90% band.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct FilterState {
    pub(crate) volatility: f64,
    pub(crate) band: (f64, f64),
    pub(crate) effective_sample_size: f64,
    pub(crate) returns: u64,
}

pub(crate) struct Filter {
    settings: FilterSettings,
    model: Vgsa,
    particles: Particles,
    /// The time and log-price at which the open bar began.
    bar_start: Option<(Timestamp, f64)>,
    returns: u64,
}

impl Filter {
    pub(crate) fn new(settings: FilterSettings, model: Vgsa) -> Self {
        let particles = Particles::new(&model, settings.particles, settings.seed);
        Self { settings, model, particles, bar_start: None, returns: 0 }
    }

    /// A filter for a product that behaves like a stock index, at this long-run volatility.
    pub(crate) fn at_volatility(settings: FilterSettings, volatility: f64) -> Self {
        Self::new(settings, Vgsa { sigma: volatility, ..Vgsa::STOCK_INDEX })
    }

    /// The next price starts a new series, with no return from the last.
    pub(crate) fn break_series(&mut self) {
        self.bar_start = None;
    }

    /// Takes a price, and returns the new state if it completes a bar.
    pub(crate) fn observe(&mut self, schedule: &Schedule, time: Timestamp, log_price: f64) -> Option<FilterState> {
        let (opened, from) = *self.bar_start.get_or_insert((time, log_price));
        if time <= opened || time.duration_since(opened) < self.settings.bar.0 {
            return None;
        }
        self.bar_start = Some((time, log_price));
        let years = schedule.activity_years(opened, time);
        self.particles.step(&self.model.for_step(years), log_price - from, years);
        self.returns += 1;

        let volatility = |rate: f64| (rate * self.model.variance_rate()).sqrt();
        let [low, high] = self.particles.quantiles([0.05, 0.95]);
        Some(FilterState {
            volatility: volatility(self.particles.mean()),
            band: (volatility(low), volatility(high)),
            effective_sample_size: self.particles.effective_sample_size(),
            returns: self.returns,
        })
    }
}

#[cfg(test)]
mod tests {
    use jiff::SignedDuration;
    use rand::SeedableRng;
    use rand_distr::{Distribution, StandardNormal};
    use rand_xoshiro::Xoshiro256PlusPlus;

    use super::*;
    use crate::market::Product;

    /// The states after one-minute returns, given in standard deviations at 100% volatility.
    fn run(returns: impl IntoIterator<Item = f64>) -> Vec<FilterState> {
        let schedule = Product::preset("BTC").unwrap().schedule;
        let mut filter = Filter::at_volatility(FilterSettings::default(), 0.18);
        let mut log_price = 0.0;
        let minutes = (0..).map(|minute| Timestamp::UNIX_EPOCH + SignedDuration::from_mins(minute));
        let observe = |(time, step): (Timestamp, f64)| {
            log_price += step / 525_600_f64.sqrt();
            filter.observe(&schedule, time, log_price)
        };
        minutes.zip(returns).filter_map(observe).collect()
    }

    fn normal_returns(volatility: f64, count: usize) -> impl Iterator<Item = f64> {
        StandardNormal.sample_iter(Xoshiro256PlusPlus::seed_from_u64(3)).take(count).map(move |z: f64| volatility * z)
    }

    #[test]
    fn it_finds_a_volatility_far_from_its_prior_and_repeats_itself_exactly() {
        for truth in [0.1, 0.32] {
            let last = *run(normal_returns(truth, 600)).last().unwrap();
            assert!((last.volatility / truth - 1.0).abs() < 0.12, "{last:?}");
            assert!(last.band.0 < last.volatility && last.volatility < last.band.1);
            assert_eq!(run(normal_returns(truth, 600)).last(), Some(&last));
        }
    }

    #[test]
    fn a_thirty_sigma_return_and_a_zero_one_leave_it_finite() {
        let states = run(normal_returns(0.2, 100).chain([0.0, -6.0, 0.0]).chain(normal_returns(0.2, 20)));
        assert!(
            states
                .iter()
                .all(|state| state.volatility > 0.0 && state.volatility < 1.0 && state.effective_sample_size >= 1.0)
        );
    }
}
