//! Tells a history of whole chains from a stream of updates.

use std::collections::HashSet;

use jiff::Timestamp;

use super::records::Record;

/// Fewer quotes at a time are updates, not a chain.
const MIN_SNAPSHOT: u64 = 20;
const MAX_CHECKED: usize = 200_000;

/// What is known of the runs of records that share a time.
#[derive(Default)]
pub(super) struct Runs {
    pub(super) time: Option<Timestamp>,
    pub(super) records: u64,
    /// Contracts that are listed again within the first run.
    pub(super) repeats: u64,
    first_contracts: HashSet<(usize, u64)>,
    count: u64,
    current: u64,
    longest: u64,
    /// The last run to hold each series' calls, and its puts.
    last_run: Vec<u64>,
    /// How often one of those was, and was not, in the run before too.
    continued: u64,
    new: u64,
}

impl Runs {
    pub(super) fn add(&mut self, record: &Record) {
        if self.records == 0 || record.time != self.time {
            (self.time, self.count, self.current) = (record.time, self.count + 1, 0);
        }
        (self.records, self.current, self.longest) =
            (self.records + 1, self.current + 1, self.longest.max(self.current + 1));

        let side = 2 * record.series + record.quote.right as usize;
        self.last_run.resize(self.last_run.len().max(side + 1), 0);
        let age = self.count - std::mem::replace(&mut self.last_run[side], self.count);
        if self.count == 1 {
            let checked = self.first_contracts.len() < MAX_CHECKED;
            self.repeats += u64::from(checked && !self.first_contracts.insert((side, record.quote.strike.to_bits())));
        } else {
            (self.continued, self.new) = (self.continued + u64::from(age == 1), self.new + u64::from(age > 1));
        }
    }

    /// Chains are large, all about one size and of the same series; updates are not.
    pub(super) fn are_snapshots(&self) -> bool {
        self.records >= self.count * MIN_SNAPSHOT.max(self.longest / 2) && self.continued >= self.new
    }
}
