//! An engine on a virtual clock.

use std::collections::BTreeMap;

use jiff::{SignedDuration, Timestamp};
use skewd::engine::{Clock, Engine, Input, NoticeKind, Settings};
use skewd::market::{DropReason, Product, QuoteBatch};
use skewd::sources::SimulatedMarket;
use skewd::wire::{Message, v1};

use super::{morning, name, small_snapshot, spx_market};

/// Messages by type, in the order they came.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Published {
    pub(crate) surfaces: Vec<v1::Surface>,
    pub(crate) funding: Vec<v1::FundingCurve>,
    pub(crate) filter: Vec<v1::FilterState>,
    pub(crate) alerts: Vec<v1::Alert>,
}

impl Published {
    pub(crate) fn surface(&self) -> &v1::Surface {
        self.surfaces.last().unwrap()
    }

    pub(crate) fn changes(&self, kind: v1::AlertKind) -> Vec<v1::AlertChange> {
        self.alerts.iter().filter(|alert| alert.kind() == kind).map(v1::Alert::change).collect()
    }
}

pub(crate) struct Harness {
    pub(crate) engine: Engine,
    pub(crate) now: Timestamp,
    pub(crate) out: Published,
    pub(crate) drops: BTreeMap<DropReason, usize>,
}

impl Harness {
    pub(crate) fn new(clock: Clock, now: Timestamp) -> Self {
        Self::with(Settings::new(clock, Product::presets()), now)
    }

    /// On the wall clock, with a market that has just opened.
    pub(crate) fn live() -> (Self, SimulatedMarket) {
        (Self::new(Clock::Wall, morning()), spx_market(morning()))
    }

    pub(crate) fn with(settings: Settings, now: Timestamp) -> Self {
        Self { engine: Engine::new(settings), now, out: Published::default(), drops: BTreeMap::new() }
    }

    pub(crate) fn feed(&mut self, input: Input) {
        self.engine.handle_input(self.now, input);
        self.settle();
    }

    pub(crate) fn quote(&mut self, batch: QuoteBatch) {
        self.feed(Input::Quotes(name("SPX"), batch));
    }

    pub(crate) fn wait(&mut self, seconds: i64) {
        self.now += SignedDuration::from_secs(seconds);
        self.engine.handle_tick(self.now);
        self.settle();
    }

    /// So many steps of a live market, each with its curve and quotes.
    pub(crate) fn trade(&mut self, market: &mut SimulatedMarket, steps: usize, seconds: i64) {
        for _ in 0..steps {
            self.now += SignedDuration::from_secs(seconds);
            market.advance_to(self.now);
            self.engine.handle_input(self.now, Input::Curve(name("USD"), market.curve()));
            self.quote(small_snapshot(market));
        }
    }

    pub(crate) fn settle(&mut self) {
        self.engine.run_fits(self.now);
        while let Some(output) = self.engine.poll_output() {
            match Message::from(&output) {
                Message::Surface(message) => self.out.surfaces.push(message),
                Message::Funding(message) => self.out.funding.push(message),
                Message::Filter(message) => self.out.filter.push(message),
                Message::Alert(message) => self.out.alerts.push(message),
                other => panic!("{other:?}"),
            }
        }
        while let Some(notice) = self.engine.poll_notice() {
            if let NoticeKind::Dropped(reason, count) = notice.kind {
                *self.drops.entry(reason).or_default() += count;
            }
        }
    }
}
