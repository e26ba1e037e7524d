//! Finds lost, repeated and late batches from a venue's sequence numbers.

use std::collections::BTreeSet;

use jiff::Timestamp;

/// A gap wider than this is not expected to be filled by late batches.
const MAX_AWAITED: u64 = 1024;
/// With no times to go by, so many old numbers in a row are a restart and not repeats.
const RESTART_RUN: u32 = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Arrival {
    /// The newest so far, after `missed` batches that have not come.
    Newest {
        missed: u64,
    },
    /// Overtaken by a later one.
    Late,
    Duplicate,
}

#[derive(Debug, Default)]
pub(super) struct SequenceTracker {
    /// Where counting began. Nothing is known of lower numbers.
    first: Option<u64>,
    newest: Option<(u64, Timestamp)>,
    awaited: BTreeSet<u64>,
    /// How many batches in a row have had a number that was used before.
    low_run: u32,
    /// Some batches are gone for good, or their number is not known.
    beyond_repair: bool,
    /// The time of the first batch after the latest gap.
    gap_time: Option<Timestamp>,
}

impl SequenceTracker {
    /// `stamped` says that `time` is the publisher's own, not that of arrival.
    pub(super) fn observe(&mut self, sequence: u64, time: Timestamp, stamped: bool) -> Arrival {
        if sequence == 0 {
            return Arrival::Newest { missed: 0 };
        }
        let first = *self.first.get_or_insert(sequence);
        let (newest, newest_time) = self.newest.unwrap_or((sequence - 1, time));
        self.low_run =
            if sequence > newest || self.awaited.contains(&sequence) { 0 } else { self.low_run.saturating_add(1) };
        if sequence > newest {
            let missed = sequence - newest - 1;
            if missed > 0 {
                self.gap_time = Some(time);
                if missed.saturating_add(self.awaited.len() as u64) <= MAX_AWAITED {
                    self.awaited.extend(newest + 1..sequence);
                } else {
                    self.beyond_repair = true;
                }
            }
            self.newest = Some((sequence, time.max(newest_time)));
            Arrival::Newest { missed }
        } else if time > newest_time && (stamped || self.low_run >= RESTART_RUN) {
            // The publisher has restarted, and quotes may have changed while it was down.
            *self = Self { first: Some(sequence), newest: Some((sequence, time)), ..Self::default() };
            self.mark_loss(time);
            Arrival::Newest { missed: 0 }
        } else if self.awaited.remove(&sequence) {
            if self.awaited.is_empty() && !self.beyond_repair {
                self.gap_time = None;
            }
            Arrival::Late
        } else if sequence < first {
            Arrival::Late
        } else {
            Arrival::Duplicate
        }
    }

    pub(super) fn mark_loss(&mut self, time: Timestamp) {
        self.beyond_repair = true;
        self.gap_time = self.gap_time.max(Some(time));
    }

    /// Quotes from before this time may have been replaced by ones that were lost.
    pub(super) fn gap_time(&self) -> Option<Timestamp> {
        self.gap_time
    }

    /// A snapshot at `time` makes up for every earlier loss.
    pub(super) fn heal(&mut self, time: Timestamp) {
        if self.gap_time.is_none_or(|gap| gap <= time) {
            *self = Self { first: self.first, newest: self.newest, ..Self::default() };
        }
    }
}
