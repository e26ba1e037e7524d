//! Files of option quotes, recognised by their contents.
//!
//! A file is read twice. The first pass finds its faults and its shape; the second streams it, and
//! holds it in memory only if it has to be sorted.

mod cboe_json;
mod columns;
mod databento;
mod records;
mod runs;
mod steps;
mod tabular;

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use jiff::Timestamp;

use super::recording::{self, Playback};
use super::text::Source;
use super::{DateOrder, FileError};
use crate::engine::Input;
use crate::market::{Product, QuoteBatch, Symbol};
pub use columns::Column;
use records::{Context, Record, Records};
use runs::Runs;
use steps::Pacemaker;
pub use steps::Step;

/// The most quotes that are sorted in memory: about 2 GB of them.
const MAX_UNSORTED: u64 = 20_000_000;

/// What a file may leave unsaid.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ReadOptions {
    /// The time of a file's one chain; or where to stop in a file of many times.
    pub as_of: Option<Timestamp>,
    /// The one underlying to read.
    pub underlying: Option<Symbol>,
    /// The products to know by name or root. Any other is taken for a US equity.
    pub products: Vec<Product>,
    /// Headings that are not among the usual ones.
    pub columns: Vec<(Column, String)>,
    /// How dates are written.
    pub date_order: Option<DateOrder>,
    /// A DBN file that defines the instruments in another.
    pub definitions: Option<PathBuf>,
}

impl Default for ReadOptions {
    fn default() -> Self {
        Self {
            as_of: None,
            underlying: None,
            products: Product::presets(),
            columns: Vec::new(),
            date_order: None,
            definitions: None,
        }
    }
}

/// A file that has been checked, and is ready to play.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct QuoteFile {
    /// The times of its first and last step.
    pub span: (Timestamp, Timestamp),
    /// Its underlyings, the most quoted first.
    pub underlyings: Vec<Symbol>,
    /// What was assumed or skipped.
    pub notes: Vec<String>,
    source: Source,
    options: ReadOptions,
    shape: Shape,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Shape {
    Recording,
    /// One chain, at the start of the span.
    Chain,
    /// Whole chains at many times, or else single updates.
    History {
        snapshots: Option<bool>,
        ordered: bool,
    },
}

fn open_records(source: &Source, context: &mut Context) -> Result<(Box<dyn Records>, bool), FileError> {
    let failed = |error| source.error(None, error);
    if source.bytes().map_err(failed)?.0.starts_with(b"DBN") {
        return Ok((Box::new(databento::Databento::open(source, context.options.definitions.as_deref())?), true));
    }
    Ok(match source.text().map_err(failed)?.0.trim_ascii_start().starts_with(b"{") {
        true => (Box::new(cboe_json::CboeJson::open(source, context)?), false),
        false => (Box::new(tabular::Tabular::open(source, context)?), false),
    })
}

impl QuoteFile {
    /// Reads the whole file once, to check it. `-` is standard input.
    pub fn open(path: &Path, options: &ReadOptions) -> Result<Self, FileError> {
        let source = Source::new(path)?;
        let mut context = Context::new(options.clone());
        let is_recording =
            source.bytes().map_err(|error| source.error(None, error))?.0.starts_with(recording::MAGIC.as_bytes());
        let (shape, span, mut counts) =
            if is_recording { scan_recording(&source, &mut context)? } else { scan(&source, &mut context)? };
        counts.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
        let notes = context.skipped.notes().chain(context.notes).collect();
        Ok(Self {
            span,
            underlyings: counts.into_iter().map(|(name, _)| name).collect(),
            notes,
            source,
            options: context.options,
            shape,
        })
    }

    /// Plays only this underlying.
    pub fn select(&mut self, underlying: Symbol) {
        self.options.underlying = Some(underlying);
    }

    /// The file's steps, in time order.
    pub fn steps(&self) -> Result<Steps, FileError> {
        let (mut context, mut snapshots) = (Context::new(self.options.clone()), true);
        let reader = match self.shape {
            Shape::Recording => Reader::Recording(playback(&self.source)?),
            Shape::Chain => Reader::Stream(open_records(&self.source, &mut context)?.0),
            Shape::History { snapshots: known, ordered } => {
                let (mut records, mut runs) = (open_records(&self.source, &mut context)?.0, Runs::default());
                let mut all = Vec::new();
                while let Some(record) = if ordered { None } else { records.next(&mut context)? } {
                    all.push(record);
                }
                all.sort_by_key(|record| record.time);
                all.iter().for_each(|record| runs.add(record));
                snapshots = known.unwrap_or_else(|| runs.are_snapshots());
                if ordered { Reader::Stream(records) } else { Reader::Sorted(all.into_iter()) }
            }
        };
        Ok(Steps {
            file: self.clone(),
            context,
            reader,
            snapshots,
            group: Vec::new(),
            pacemaker: Pacemaker::default(),
            ready: VecDeque::new(),
        })
    }
}

type Scanned = (Shape, (Timestamp, Timestamp), Vec<(Symbol, u64)>);

fn scan(source: &Source, context: &mut Context) -> Result<Scanned, FileError> {
    let (mut records, is_stream) = open_records(source, context)?;
    let (mut runs, mut ordered, mut counts, mut span) =
        (Runs::default(), true, Vec::new(), None::<(Timestamp, Timestamp)>);
    while let Some(record @ Record { time, series, .. }) = records.next(context)? {
        ordered &= time >= runs.time;
        runs.add(&record);
        counts.resize(context.products.len(), 0);
        counts[context.series[series].product] += 1;
        span = time.map(|time| span.map_or((time, time), |(first, last)| (first.min(time), last.max(time)))).or(span);
        if !ordered && runs.records > MAX_UNSORTED {
            return Err(source.error(None, "over 20 million quotes must be in time order"));
        }
    }
    let Some(product) = context.products.first().filter(|_| runs.records > 0) else {
        return Err(nothing_read(source, context));
    };
    let counts = context.products.iter().map(|product| product.underlying.clone()).zip(counts).collect();

    if runs.repeats > 0 {
        context.notes.insert(format!(
            "{} rows repeat a contract at the same time, and the last of each stands; is a root column missing?",
            runs.repeats
        ));
    }
    let (schedule, as_of) = (&product.schedule, context.options.as_of);
    let (time, reason) = match (span, as_of, context.hint) {
        (Some((first, last)), ..) if first < last => {
            let end = as_of.map_or(last, |as_of| as_of.min(last));
            let snapshots = if is_stream { Some(false) } else { ordered.then(|| runs.are_snapshots()) };
            let too_early = || source.error(None, format!("its quotes start at {first}, after --as-of"));
            return (first <= end)
                .then_some((Shape::History { snapshots, ordered }, (first, end), counts))
                .ok_or_else(too_early);
        }
        (_, Some(as_of), _) => return Ok((Shape::Chain, (as_of, as_of), counts)),
        (Some((time, _)), ..) => (time, "the file's time, or the close of its date"),
        (_, _, Some((time, _))) if schedule.last_trading_instant(time) < time => {
            (schedule.last_trading_instant(time), "the last close before the file was made")
        }
        (_, _, Some(hint)) => hint,
        _ => return Err(source.error(None, "it does not say when its quotes held; give their time with --as-of")),
    };
    let local = time.display_with_offset(schedule.zone.to_offset(time));
    context.notes.insert(format!("quotes taken to be from {local}, {reason}; --as-of overrides this"));
    Ok((Shape::Chain, (time, time), counts))
}

fn nothing_read(source: &Source, context: &Context) -> FileError {
    let others: Vec<&str> = context.others.iter().take(10).map(Symbol::as_str).collect();
    source.error(
        None,
        match (&context.options.underlying, context.skipped.commonest()) {
            (Some(wanted), _) if !others.is_empty() => {
                format!("it has no quotes on {wanted}, only on {}", others.join(", "))
            }
            (_, Some(note)) => format!("no quotes were read; {note}"),
            _ => "it has no quotes".to_owned(),
        },
    )
}

fn playback(source: &Source) -> Result<Playback, FileError> {
    source.bytes().and_then(|(_, stream)| Playback::new(stream)).map_err(|error| source.error(None, error))
}

fn scan_recording(source: &Source, context: &mut Context) -> Result<Scanned, FileError> {
    let (mut playback, mut span, mut counts) = (playback(source)?, None, std::collections::BTreeMap::new());
    loop {
        match playback.next() {
            Ok(None) => break,
            Ok(Some((_, Err(cause)))) => context.skipped.add(0, &cause),
            Ok(Some((time, Ok(input)))) => {
                span = Some(span.map_or((time, time), |(first, _)| (first, time)));
                if let Input::Quotes(name, batch) = input {
                    *counts.entry(name).or_default() += batch.quote_count() as u64;
                }
            }
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                context.notes.insert("the recording was cut off; all that came before the cut is played".to_owned());
                break;
            }
            Err(error) => return Err(source.error(None, format!("the recording is damaged: {error}"))),
        }
    }
    let (first, last) = span.ok_or_else(|| nothing_read(source, context))?;
    Ok((
        Shape::Recording,
        (first, context.options.as_of.unwrap_or(Timestamp::MAX).min(last)),
        counts.into_iter().collect(),
    ))
}

enum Reader {
    Recording(Playback),
    Stream(Box<dyn Records>),
    Sorted(std::vec::IntoIter<Record>),
    Ended,
}

/// The steps of a [`QuoteFile`].
pub struct Steps {
    file: QuoteFile,
    context: Context,
    reader: Reader,
    snapshots: bool,
    group: Vec<Record>,
    pacemaker: Pacemaker,
    ready: VecDeque<Step>,
}

impl Steps {
    /// Reads one record or message.
    fn advance(&mut self) -> Result<(), FileError> {
        let record = match &mut self.reader {
            Reader::Recording(playback) => {
                // The first pass has reported any fault.
                match playback
                    .next()
                    .ok()
                    .flatten()
                    .filter(|(time, _)| self.file.options.as_of.is_none_or(|end| *time <= end))
                {
                    Some((time, Ok(input))) => self.play(time, input),
                    Some(_) => {}
                    None => self.reader = Reader::Ended,
                }
                return Ok(());
            }
            Reader::Stream(records) => records.next(&mut self.context)?,
            Reader::Sorted(records) => records.next(),
            Reader::Ended => None,
        };
        let (start, end) = self.file.span;
        let timed = |record: Record| Record {
            time: record.time.filter(|_| self.file.shape != Shape::Chain).or(Some(start)),
            ..record
        };
        let record = record.map(timed).filter(|record| record.time <= Some(end));
        if record.is_none_or(|record| steps::ends_group(&self.group, &record, self.snapshots)) {
            for step in steps::of_group(&self.context, &mut self.group, self.snapshots) {
                if self.snapshots { self.ready.push_back(step) } else { self.pacemaker.push(step, &mut self.ready) }
            }
            self.group.clear();
        }
        match record {
            Some(record) => self.group.push(record),
            None => self.reader = Reader::Ended,
        }
        Ok(())
    }

    fn play(&mut self, time: Timestamp, input: Input) {
        let options = &self.file.options;
        let product = match &input {
            Input::Curve(..) => None,
            Input::Quotes(name, _) | Input::Prices(name, _)
                if options.underlying.as_ref().is_some_and(|wanted| wanted != name) =>
            {
                return;
            }
            Input::Quotes(name, _) | Input::Prices(name, _) => Some(self.context.product_named(name)),
        };
        self.pacemaker.push(Step { time, product, inputs: vec![input] }, &mut self.ready);
    }
}

impl Iterator for Steps {
    type Item = Result<Step, FileError>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.ready.is_empty() && !matches!(self.reader, Reader::Ended) {
            if let Err(error) = self.advance() {
                self.reader = Reader::Ended;
                return Some(Err(error));
            }
        }
        self.ready.pop_front().map(Ok)
    }
}

/// One underlying's quotes at one time.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ChainFile {
    /// The terms of the options.
    pub product: Product,
    /// When the quotes held.
    pub time: Timestamp,
    /// The quotes, as a snapshot.
    pub batch: QuoteBatch,
}

/// The first whole chain in a file.
pub fn read_chain(path: &Path, options: &ReadOptions) -> Result<ChainFile, FileError> {
    let file = QuoteFile::open(path, options)?;
    for step in file.steps()? {
        let Step { time, product, inputs } = step?;
        let whole = |input| {
            if let Input::Quotes(_, batch @ QuoteBatch { snapshot: Some(crate::market::SnapshotPart::WHOLE), .. }) =
                input
            {
                Some(batch)
            } else {
                None
            }
        };
        if let Some((product, batch)) = product.zip(inputs.into_iter().find_map(whole)) {
            return Ok(ChainFile { product: Product::clone(&product), time, batch });
        }
    }
    Err(file.source.error(None, "it holds updates, and no whole chain"))
}
