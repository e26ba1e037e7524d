//! The panels of alerts and of the feed's health.

use std::time::Instant;

use maud::html;

use super::journal::Record;
use crate::alerts::{Change, Severity};
use crate::daemon::clock;
use crate::engine::Body;
use crate::market::Symbol;
use crate::views::status::{Tone, badge};
use crate::views::{self, Panel, text};
use crate::wire::Message;

pub(super) fn tone(severity: Severity) -> Tone {
    if severity == Severity::Critical { Tone::Bad } else { Tone::Doubtful }
}

pub(super) fn alerts(record: &Record) -> Panel {
    if record.alerts.is_empty() {
        return Panel::empty("Alerts", "This instance has raised none.");
    }
    let list = html! {
        ul.alerts {
            @for output in &record.alerts {
                @if let Body::Alert(alert) = &output.body {
                    @let tone = if alert.change == Change::Cleared { Tone::Good } else { tone(alert.severity) };
                    li {
                        (badge(tone, &format!("{} {}", text::spaced(alert.kind.label()), alert.change.label())))
                        " " span.time { (text::time(Some(output.header.as_of.into()))) }
                        p { (alert.message) }
                    }
                }
            }
        }
    };
    Panel::new("Alerts", list)
}

/// Turns totals into rates.
#[derive(Default)]
pub(super) struct Meter(Option<(Symbol, Instant, [usize; 3])>);

impl Meter {
    /// Quotes, prices and fits a second, since the last call.
    pub(super) fn rates(&mut self, name: &Symbol, record: &Record) -> Option<[f64; 3]> {
        let totals = [record.quotes, record.prices, record.fits];
        let (_, then, before) =
            self.0.replace((name.clone(), clock::monotonic(), totals)).filter(|last| last.0 == *name)?;
        Some([0, 1, 2].map(|i| totals[i].saturating_sub(before[i]) as f64 / then.elapsed().as_secs_f64()))
    }
}

/// `messages` are the newest surface, funding curve and filter state.
pub(super) fn feed(
    record: &Record,
    messages: &[Option<Message>; 3],
    rates: Option<[f64; 3]>,
    readiness: Result<(), String>,
) -> Panel {
    let mut rows = Vec::new();
    for (name, message) in ["Surface", "Funding", "Filter"].into_iter().zip(messages) {
        let header = message.as_ref().and_then(Message::header);
        let standing = header.map(|header| format!("{} at {}", text::status(header), text::time(header.as_of)));
        rows.push((name.to_owned(), standing.unwrap_or_else(|| "none yet".to_owned())));
    }
    let totals = [("Quotes", record.quotes), ("Prices", record.prices), ("Fits", record.fits)];
    for (i, (name, total)) in totals.into_iter().enumerate() {
        let rate = text::number(rates.map(|rates| rates[i]), 1.0, 0);
        rows.push((name.to_owned(), format!("{total}, now {rate} a second")));
    }
    rows.push(("Failed fits, missed batches".to_owned(), format!("{}, {}", record.failed_fits, record.missed_batches)));
    let dropped = record.dropped.iter();
    rows.extend(
        dropped.map(|(reason, count)| (format!("Dropped: {}", text::spaced(reason.label())), count.to_string())),
    );
    let table = views::table(&[], rows.into_iter().map(|(name, value)| vec![name, value]));
    Panel::new("Feed health", table).note(match readiness {
        Ok(()) => "Ready for quotes.".to_owned(),
        Err(reason) => format!("Not ready: {reason}."),
    })
}
