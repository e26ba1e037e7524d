//! The work that is done away from the books: parity, then the surface.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::UnderlyingSettings;
use crate::alerts::Findings;
use crate::funding::{self, Funding, Headline, Market};
use crate::market::{Chain, Product, Reference, Symbol};
use crate::surface::{self, FitError, Surface, WarmStart};

/// A fit of one underlying's book as it stood, to be run on any thread.
#[must_use = "the underlying is not fitted again until the result is handed back"]
pub struct FitJob {
    pub(super) settings: Arc<UnderlyingSettings>,
    pub(super) chain: Chain,
    pub(super) reference: Option<Reference>,
    pub(super) spot: Option<f64>,
    pub(super) simulated: bool,
    pub(super) previous: Option<Arc<Fit>>,
    pub(super) inherited: Option<Arc<WarmStart>>,
    /// Tells the books before a rewind from those after.
    pub(super) generation: u64,
}

/// What a [`FitJob`] found.
#[must_use = "the underlying is not fitted again until the result is handed back"]
pub struct FitResult {
    pub(super) fit: Fit,
    pub(super) generation: u64,
}

#[derive(Debug)]
pub(crate) struct Fit {
    pub(crate) settings: Arc<UnderlyingSettings>,
    pub(crate) chain: Chain,
    pub(crate) reference: Option<Reference>,
    pub(crate) spot: Option<f64>,
    pub(crate) simulated: bool,
    pub(crate) funding: Funding,
    pub(crate) surface: Result<Surface, FitError>,
}

impl FitJob {
    /// Does the work, sharing it among rayon's threads. A panic inside becomes a failed fit.
    pub fn run(self) -> FitResult {
        let Self { settings, chain, reference, spot, simulated, previous, inherited, generation } = self;
        let product = &settings.product;
        let estimate = AssertUnwindSafe(|| {
            debug_assert_ne!(product.underlying.as_str(), "PANIC", "the tests of faults need a fit that panics");
            let market =
                Market { product, settings: settings.funding, chain: &chain, reference: reference.as_ref(), spot };
            let funding = funding::estimate(&market, previous.as_ref().map(|fit| &fit.funding));
            let previous = previous.as_ref().and_then(|fit| fit.surface.as_ref().ok());
            let surface = surface::fit(product, &chain, &funding, settings.surface, previous, inherited.as_deref());
            (funding, surface)
        });
        let (funding, surface) =
            catch_unwind(estimate).unwrap_or_else(|_| (Funding::default(), Err(FitError::Panicked)));

        let simulated = simulated || reference.as_ref().is_some_and(|reference| reference.curve.simulated);
        FitResult { fit: Fit { settings, chain, reference, spot, simulated, funding, surface }, generation }
    }
}

impl FitResult {
    /// Whose book was fitted.
    pub fn underlying(&self) -> &Symbol {
        &self.fit.product().underlying
    }
}

impl Fit {
    pub(crate) fn product(&self) -> &Product {
        &self.settings.product
    }

    pub(super) fn findings(&self) -> Findings<'_> {
        let (funding, reference, surface) = (&self.funding, self.reference.as_ref(), &self.surface);
        Findings { funding, reference, surface, refined: self.settings.surface.refine, whole: self.chain.whole }
    }

    /// The headline spread, unless its curve is too old for it to mean funding.
    pub(crate) fn trusted_headline(&self) -> Option<Headline> {
        self.funding.headline.filter(|_| self.reference.as_ref().is_some_and(|reference| !reference.is_stale()))
    }
}
