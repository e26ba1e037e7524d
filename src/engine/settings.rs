//! What an engine is set up with.

use jiff::SignedDuration;
use serde::Deserialize;

use crate::alerts::AlertSettings;
use crate::filter::FilterSettings;
use crate::funding::FundingSettings;
use crate::market::Product;
use crate::surface::SurfaceSettings;

/// Where the engine takes the market's time from.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Clock {
    /// The caller's clock, for live feeds: silence makes a surface stale.
    #[default]
    Wall,
    /// The times in the data, for replays.
    Feed,
}

/// The clock and the underlyings of an [`Engine`](super::Engine).
#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    pub(crate) clock: Clock,
    pub(crate) underlyings: Vec<UnderlyingSettings>,
    /// What an underlying that only a file names would get, with any product.
    pub(crate) others: Option<UnderlyingSettings>,
}

impl Settings {
    /// The default settings for each of `products`.
    pub fn new(clock: Clock, products: impl IntoIterator<Item = Product>) -> Self {
        Self { clock, underlyings: products.into_iter().map(UnderlyingSettings::new).collect(), others: None }
    }

    pub(crate) fn each(&mut self) -> impl Iterator<Item = &mut UnderlyingSettings> {
        self.underlyings.iter_mut().chain(&mut self.others)
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct UnderlyingSettings {
    pub(crate) product: Product,
    pub(crate) funding: FundingSettings,
    pub(crate) surface: SurfaceSettings,
    pub(crate) filter: FilterSettings,
    pub(crate) alerts: AlertSettings,
    /// A feed that never starts is stale too. Otherwise only one that stops is.
    pub(crate) expected: bool,
}

impl UnderlyingSettings {
    pub(crate) fn new(product: Product) -> Self {
        Self {
            product,
            funding: FundingSettings::default(),
            surface: SurfaceSettings::default(),
            filter: FilterSettings::default(),
            alerts: AlertSettings::default(),
            expected: false,
        }
    }

    pub(super) fn fit_interval(&self) -> SignedDuration {
        self.surface.interval.0
    }
}
