//! The surface at any maturity: its forward, discount factor, smile and options.

use jiff::{SignedDuration, Timestamp};

use super::section::{Section, Summary};
use super::{Slice, Surface};
use crate::market::time::VolatilityTime;
use crate::market::{Premium, Product, Right, Symbol};
use crate::pricing::black::{self, BrokenBound, Greeks};

/// The maturities, in days, that every surface is summarised at if it has expiries on both sides.
const CONSTANT_DAYS: [u16; 7] = [7, 30, 60, 91, 182, 365, 730];
/// Forwards of expiries closer than this are too noisy to give a rate of carry.
const MIN_CARRY_YEARS: f64 = 0.25;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    Listed,
    Interpolated,
    Extrapolated,
}

pub(crate) struct Maturity<'a> {
    pub(crate) years: f64,
    pub(crate) forward: f64,
    pub(crate) discount: Option<f64>,
    pub(crate) premium_scale: f64,
    section: Section<'a>,
    /// The slices on either side; the same one twice unless it is interpolated.
    near: (&'a Slice, &'a Slice),
}

/// One option, priced from the surface.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Priced {
    pub(crate) strike: f64,
    pub(crate) right: Right,
    /// As quoted.
    pub(crate) price: f64,
    pub(crate) volatility: Result<(f64, Greeks), BrokenBound>,
    pub(crate) volatility_error: Option<f64>,
    /// The strike is beyond the quotes.
    pub(crate) extrapolated: bool,
}

impl Surface {
    /// The surface at an `expiry` after its own time. `root` chooses among slices of one instant.
    pub(crate) fn at<'a>(&'a self, product: &Product, expiry: Timestamp, root: Option<&Symbol>) -> Maturity<'a> {
        let (slices, last) = (&self.slices, self.slices.len() - 1);
        let years = VolatilityTime::between(self.as_of, expiry).years();
        let next = slices.partition_point(|slice| slice.series.expiry < expiry);
        let listed = slices[next..].iter().take_while(|slice| slice.series.expiry == expiry);
        if let Some(slice) = listed.min_by_key(|slice| Some(&slice.series.root) != root) {
            let (forward, discount, premium_scale) = (slice.forward.value, slice.discount, slice.premium_scale);
            return Maturity {
                years,
                forward,
                discount,
                premium_scale,
                section: Section::Listed(slice.curve()),
                near: (slice, slice),
            };
        }

        let near = (&slices[next.saturating_sub(1)], &slices[next.min(last)]);
        let activity = |from, to| product.schedule.activity_years(from, to).max(f64::MIN_POSITIVE);
        let (from, to) = (near.0.series.expiry, near.1.series.expiry);
        let total_volatility = |slice: &Slice| slice.summary.atm_volatility * slice.time.years().sqrt();
        let section = if next == 0 {
            Section::Before(near.1.curve(), (activity(self.as_of, expiry) / activity(self.as_of, to)).sqrt())
        } else if next > last {
            Section::After(
                near.0.curve(),
                total_volatility(near.0) * (activity(from, expiry) / activity(self.as_of, from)).sqrt(),
            )
        } else {
            let weight = mixture_weight(
                total_volatility(near.0),
                total_volatility(near.1),
                activity(from, expiry) / activity(from, to),
            );
            Section::Between(near.0.curve(), near.1.curve(), weight)
        };

        let (forward, discount) = self.carry(product, years, near);
        let premium_scale = if product.premium == Premium::Coin { 1.0 } else { forward * discount.unwrap_or(1.0) };
        Maturity { years, forward, discount, premium_scale, section, near }
    }

    /// The forward and discount factor, each log-linear in time.
    fn carry(&self, product: &Product, years: f64, near: (&Slice, &Slice)) -> (f64, Option<f64>) {
        let time = |slice: &Slice| slice.time.years();
        let along = |(from, to): (&Slice, &Slice), start: f64, end: f64| {
            start * (end / start).powf((years - time(from)) / (time(to) - time(from)))
        };
        if time(near.0) < time(near.1) {
            let discount = near.0.discount.zip(near.1.discount).map(|(start, end)| along(near, start, end));
            return (along(near, near.0.forward.value, near.1.forward.value), discount);
        }
        let (end, distance) = (near.0, |slice: &&Slice| (time(slice) - time(near.0)).abs());
        let other = self
            .slices
            .iter()
            .filter(|slice| distance(slice) >= MIN_CARRY_YEARS)
            .min_by(|a, b| distance(a).total_cmp(&distance(b)));
        let carried = other
            .filter(|_| !product.separate_underlyings)
            .map(|other| along((end, other), end.forward.value, other.forward.value));
        (carried.unwrap_or(end.forward.value), end.discount.map(|discount| discount.powf(years / time(end))))
    }

    pub(super) fn constant_maturities(&self, product: &Product) -> Vec<(u16, f64, Summary)> {
        let listed = self.slices[0].series.expiry..=self.slices[self.slices.len() - 1].series.expiry;
        let summarise = |days: u16| {
            let expiry = Some(self.as_of + SignedDuration::from_hours(24 * i64::from(days)))
                .filter(|expiry| listed.contains(expiry))?;
            let maturity = self.at(product, expiry, None);
            Some((days, maturity.forward, maturity.section.summary(maturity.years).ok()?))
        };
        CONSTANT_DAYS.into_iter().filter_map(summarise).collect()
    }
}

/// The weight at which the variance at the money is `share` of the way from one slice's to the next's.
fn mixture_weight(from: f64, to: f64, share: f64) -> f64 {
    let price = |total_volatility: f64| black::normal_distribution(0.5 * total_volatility);
    let wanted = (from * from + share * (to * to - from * from)).sqrt();
    if (to / from - 1.0).abs() < 1e-6 {
        share
    } else {
        ((price(wanted) - price(from)) / (price(to) - price(from))).clamp(0.0, 1.0)
    }
}

impl Maturity<'_> {
    pub(crate) fn origin(&self) -> Origin {
        match self.section {
            Section::Listed(_) => Origin::Listed,
            Section::Between(..) => Origin::Interpolated,
            Section::Before(..) | Section::After(..) => Origin::Extrapolated,
        }
    }

    fn is_within_strikes(&self, strike: f64) -> bool {
        let within = |slice: &Slice| {
            (slice.quoted.0..=slice.quoted.1).contains(&(strike * (slice.forward.value / self.forward)))
        };
        within(self.near.0) && within(self.near.1)
    }

    /// Quotes lie on both sides of `strike`, and at or after this maturity.
    pub(crate) fn is_quoted(&self, strike: f64) -> bool {
        self.is_within_strikes(strike) && !matches!(self.section, Section::After(..))
    }

    /// The out-of-the-money price, undiscounted; it and `moneyness` are over the forward.
    pub(crate) fn time_value(&self, moneyness: f64) -> f64 {
        self.section.value(moneyness).price
    }

    pub(crate) fn chance_under(&self, moneyness: f64) -> f64 {
        self.section.value(moneyness).slope + f64::from(moneyness >= 1.0)
    }

    /// Of the price over the forward.
    pub(crate) fn density(&self, moneyness: f64) -> f64 {
        let step = 1e-6 * moneyness;
        (self.chance_under(moneyness + step) - self.chance_under(moneyness - step)) / (2.0 * step)
    }

    /// With no `right`, the option that is out of the money.
    pub(crate) fn option(&self, strike: f64, right: Option<Right>) -> Priced {
        let (moneyness, right) =
            (strike / self.forward, right.unwrap_or(Right::out_of_the_money(self.forward, strike)));
        let x = moneyness.ln();
        let volatility = self.section.implied(x).map(|point| {
            (
                point.volatility / self.years.sqrt(),
                Greeks::new(x, point.volatility, self.years, self.forward, self.premium_scale, right),
            )
        });
        let errors = self.near.0.volatility_error(x).zip(self.near.1.volatility_error(x));
        Priced {
            strike,
            right,
            price: self.premium_scale * (self.time_value(moneyness) + right.payoff(1.0, moneyness)),
            volatility,
            volatility_error: errors
                .filter(|_| self.origin() != Origin::Extrapolated)
                .map(|(one, other)| one.max(other)),
            extrapolated: !self.is_within_strikes(strike),
        }
    }

    /// The call with this forward delta or, if it is negative, the put.
    pub(crate) fn option_at_delta(&self, delta: f64) -> Result<Priced, BrokenBound> {
        let d1 = black::normal_quantile(delta.abs()) * delta.signum();
        let point = self.section.at_d1(d1, self.section.implied(0.0)?)?;
        Ok(self.option(self.forward * point.x.exp(), Some(if delta > 0.0 { Right::Call } else { Right::Put })))
    }
}
