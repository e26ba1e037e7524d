//! An immutable, consolidated copy of a book: what the estimators work from.

use std::sync::Arc;

use jiff::Timestamp;

use super::{Right, Side, Symbol};

/// Options that share a root and an expiry instant. Ordered by expiry, then root.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SeriesKey {
    pub(crate) expiry: Timestamp,
    pub(crate) root: Symbol,
}

#[derive(Debug, Clone)]
pub(crate) struct Chain {
    /// The time of the newest quote.
    pub(crate) as_of: Timestamp,
    /// One that has not changed since the last copy is the same allocation.
    pub(crate) series: Vec<Arc<SeriesChain>>,
    /// No lost batch can have left an outdated quote in it.
    pub(crate) whole: bool,
}

#[derive(Debug, Clone)]
pub(crate) struct SeriesChain {
    pub(crate) key: SeriesKey,
    /// Ascending.
    pub(crate) strikes: Vec<StrikeQuotes>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct StrikeQuotes {
    pub(crate) strike: f64,
    sides: [BestQuote; 2],
}

impl StrikeQuotes {
    pub(crate) fn unquoted(strike: f64) -> Self {
        Self { strike, sides: [BestQuote::NONE; 2] }
    }

    pub(crate) fn get(&self, right: Right) -> &BestQuote {
        &self.sides[right as usize]
    }

    pub(crate) fn get_mut(&mut self, right: Right) -> &mut BestQuote {
        &mut self.sides[right as usize]
    }
}

/// A contract's best bid and offer.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct BestQuote {
    pub(crate) bid: Side,
    pub(crate) ask: Side,
    /// When it last changed, or was withdrawn.
    pub(crate) time: Timestamp,
}

/// A quote that passed [`BestQuote::usable`].
#[derive(Debug, Clone, Copy)]
pub(crate) struct TwoSided {
    pub(crate) bid: f64,
    pub(crate) ask: f64,
}

impl TwoSided {
    pub(crate) fn mid(self) -> f64 {
        0.5 * (self.bid + self.ask)
    }

    pub(crate) fn half_spread(self) -> f64 {
        0.5 * (self.ask - self.bid)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unusable {
    OneSided,
    Crossed,
    TooCheap,
    TooWide,
}

impl BestQuote {
    pub(crate) const NONE: Self = {
        let empty = Side { price: 0.0, size: 0.0 };
        Self { bid: empty, ask: empty, time: Timestamp::MIN }
    };

    /// Keeps the better price on each side; sizes at the same price add up.
    pub(crate) fn merge(&mut self, other: &Self) {
        let merge = |best: &mut Side, other: Side, better: bool| {
            if other.price == best.price {
                best.size += other.size;
            } else if other.price > 0.0 && (better || best.price == 0.0) {
                *best = other;
            }
        };
        let (higher_bid, lower_ask) = (other.bid.price > self.bid.price, other.ask.price < self.ask.price);
        merge(&mut self.bid, other.bid, higher_bid);
        merge(&mut self.ask, other.ask, lower_ask);
        self.time = self.time.max(other.time);
    }

    /// Applies the liquidity filters of Azzone's thesis (section 4.2), with its 0.1 index points
    /// as two ticks.
    pub(crate) fn usable(&self, tick: f64) -> Result<TwoSided, Unusable> {
        // Decimal prices that sit exactly on a limit pass, whichever way they were rounded.
        const SLACK: f64 = 1.0 + 1e-9;
        let quote = TwoSided { bid: self.bid.price, ask: self.ask.price };
        if quote.bid == 0.0 || quote.ask == 0.0 {
            Err(Unusable::OneSided)
        } else if quote.bid > quote.ask {
            Err(Unusable::Crossed)
        } else if quote.mid() * SLACK < 2.0 * tick {
            Err(Unusable::TooCheap)
        } else if quote.ask - quote.bid > 0.6 * SLACK * quote.ask {
            Err(Unusable::TooWide)
        } else {
            Ok(quote)
        }
    }
}
