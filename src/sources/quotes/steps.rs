//! Groups a file's quotes into the batches that a live feed would have sent.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};

use super::records::{Context, Record};
use crate::engine::Input;
use crate::market::{PriceBatch, PricePrint, Product, QuoteBatch, SeriesQuotes, Symbol};

/// A stream's quotes within this long go in one batch, each keeping its own time.
const BATCH_SPAN: SignedDuration = SignedDuration::from_secs(1);
const MAX_BATCH: usize = 20_000;
const HEARTBEAT: SignedDuration = SignedDuration::from_secs(10);
const MAX_HEARTBEATS: i32 = 1000;

/// What one underlying's feed sends at one instant.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Step {
    /// When it is sent.
    pub time: Timestamp,
    /// The terms of the options, if they are known from the file.
    pub product: Option<Arc<Product>>,
    /// The messages.
    pub inputs: Vec<Input>,
}

/// Whether `next` starts a new group after `group`, whose records are timed and in order.
pub(super) fn ends_group(group: &[Record], next: &Record, snapshots: bool) -> bool {
    let Some((first, next)) = group.first().and_then(|first| first.time).zip(next.time) else { return false };
    if snapshots { next != first } else { next.duration_since(first) >= BATCH_SPAN || group.len() >= MAX_BATCH }
}

/// A step for each underlying in `group`.
pub(super) fn of_group(context: &Context, group: &mut [Record], snapshots: bool) -> Vec<Step> {
    let time = group.iter().filter_map(|record| record.time).max().unwrap_or_default();
    let product_of = |record: &Record| context.series[record.series].product;
    group.sort_by_key(|record| (product_of(record), record.series));
    let step = |records: &[Record]| {
        let product = &context.products[product_of(&records[0])];
        let series = records.chunk_by(|a, b| a.series == b.series).map(|same| {
            let quotes = same.iter().map(|record| {
                if record.time == Some(time) { record.quote } else { record.quote.at(record.time.unwrap_or(time)) }
            });
            let known = &context.series[same[0].series];
            SeriesQuotes { root: Some(known.root.clone()), expiry: known.expiry, quotes: quotes.collect() }
        });
        let spot = records
            .iter()
            .filter_map(|record| PricePrint::new(record.time, record.spot?).ok())
            .max_by_key(|print| print.time);
        let batches = match snapshots {
            // The heartbeat confirms the jump in time.
            true => vec![QuoteBatch::snapshot(time, series.collect()), QuoteBatch::heartbeat(time)],
            false => vec![QuoteBatch::update(time, series.collect())],
        };
        let (name, simulated) = (|| product.underlying.clone(), context.simulated);
        // Twice, for the same reason.
        let prices = spot.map(|print| PriceBatch { prices: vec![print; 1 + usize::from(snapshots)], simulated });
        let quotes = batches.into_iter().map(|batch| Input::Quotes(name(), QuoteBatch { simulated, ..batch }));
        let inputs = prices.map(|prices| Input::Prices(name(), prices)).into_iter().chain(quotes);
        Step { time, product: Some(Arc::clone(product)), inputs: inputs.collect() }
    };
    group.chunk_by(|a, b| product_of(a) == product_of(b)).map(step).collect()
}

/// Fills a stream's silences with heartbeats, so that the feed clock sees them as silences.
#[derive(Default)]
pub(super) struct Pacemaker {
    /// For each underlying, when its last batch was sent, and how far ahead of that it was stamped.
    last: BTreeMap<Symbol, (Timestamp, SignedDuration)>,
    checked: Option<Timestamp>,
}

impl Pacemaker {
    /// Queues the heartbeats that are due before `step`, and then `step`.
    pub(super) fn push(&mut self, step: Step, queue: &mut VecDeque<Step>) {
        let checked = *self.checked.get_or_insert(step.time);
        let interval = HEARTBEAT.max(step.time.duration_since(checked) / MAX_HEARTBEATS);
        for time in std::iter::successors(Some(checked + interval), |&time| Some(time + interval))
            .take_while(|&time| time < step.time)
        {
            let silent = self.last.iter().filter(|(_, (sent, _))| time.duration_since(*sent) >= HEARTBEAT);
            let beat = |(name, &(_, lead)): (&Symbol, &(_, SignedDuration))| {
                Some(Input::Quotes(name.clone(), QuoteBatch::heartbeat(time.checked_add(lead).ok()?)))
            };
            let inputs: Vec<Input> = silent.filter_map(beat).collect();
            queue.extend((!inputs.is_empty()).then_some(Step { time, product: None, inputs }));
            self.checked = Some(time);
        }
        self.checked = self.checked.max(Some(step.time - HEARTBEAT));
        for input in &step.inputs {
            if let Input::Quotes(name, QuoteBatch { time: Some(stamp), .. }) = input {
                self.last.insert(name.clone(), (step.time, stamp.duration_since(step.time)));
            }
        }
        queue.push_back(step);
    }
}
