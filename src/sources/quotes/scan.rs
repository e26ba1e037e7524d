//! The first pass over a file: its faults, its shape and its times.

use std::io::ErrorKind;

use jiff::Timestamp;

use super::records::{Context, Record};
use super::runs::Runs;
use super::{Shape, open_records, playback};
use crate::engine::Input;
use crate::market::Symbol;
use crate::sources::FileError;
use crate::sources::text::Source;

/// The most quotes that are sorted in memory: about 2 GB of them.
const MAX_UNSORTED: u64 = 20_000_000;

/// With the first and last time, and each underlying's count of quotes.
type Scanned = (Shape, (Timestamp, Timestamp), Vec<(Symbol, u64)>);

pub(super) fn scan(source: &Source, context: &mut Context) -> Result<Scanned, FileError> {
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

pub(super) fn scan_recording(source: &Source, context: &mut Context) -> Result<Scanned, FileError> {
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
