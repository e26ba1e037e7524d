//! Published messages as lines of text or JSON.

use std::io::{self, Write};

use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use crate::market::Right;
use crate::wire::{Message, Timestamp, v1};

pub(super) fn json(value: &impl Serialize) -> io::Result<()> {
    writeln!(io::stdout(), "{}", serde_json::to_string(value)?)
}

/// One line: a summary, or all of the message under the name of its type.
pub(super) fn message(message: &Message, as_json: bool) -> io::Result<()> {
    let (kind, summary) = match message {
        Message::Surface(body) => ("surface", surface(body)),
        Message::Funding(body) => {
            ("funding", funding(body.headline.as_ref()).unwrap_or_else(|| "no spread".to_owned()))
        }
        Message::Filter(body) => ("filter", filter(body)),
        Message::Alert(body) => ("alert", alert(body)),
    };
    if as_json {
        return json(&std::collections::BTreeMap::from([(kind, message)]));
    }
    let header = message.header().cloned().unwrap_or_default();
    let caveats: String = header.caveats.iter().map(|caveat| format!(" {}", caveat.message)).collect();
    let gap = if caveats.is_empty() { "" } else { "." };
    let line =
        format!("{} {} {kind:7} {:8} {summary}{gap}{caveats}", time(header.as_of), name(&header), status(&header));
    writeln!(io::stdout(), "{}", line.replace(char::is_control, " "))
}

pub(super) fn name(header: &v1::Header) -> String {
    format!("{}{}", header.underlying, if header.simulated { " (simulated)" } else { "" })
}

pub(super) fn status(header: &v1::Header) -> String {
    word(header.status().as_str_name(), "STATUS_")
}

pub(super) fn time(stamp: Option<Timestamp>) -> String {
    stamp.and_then(Timestamp::instant).map_or_else(|| "-".to_owned(), |time| format!("{time:.0}"))
}

pub(super) fn right(right: Right) -> &'static str {
    if right == Right::Call { "call" } else { "put" }
}

/// For CSV: every digit, or nothing.
pub(super) fn cell(value: Option<f64>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

/// `value` times `scale`, or a dash.
pub(super) fn number(value: Option<f64>, scale: f64, decimals: usize) -> String {
    value.map_or_else(|| "-".to_owned(), |value| format!("{:.decimals$}", value * scale))
}

/// `value` to so many significant figures, or to all of its whole part.
pub(super) fn figures(value: f64, count: usize) -> String {
    match value.abs().log10().floor() {
        _ if value == 0.0 => "0".to_owned(),
        ..-5.0 => format!("{value:.*e}", count - 1),
        magnitude => format!("{value:.*}", (count as f64 - 1.0 - magnitude) as usize),
    }
}

/// A bar on standard error, which is hidden unless that is a terminal.
pub(super) fn progress(length: u64, task: &'static str) -> ProgressBar {
    let style =
        ProgressStyle::with_template("{msg} {wide_bar} {elapsed}").unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(length).with_style(style).with_message(task)
}

fn word(enum_name: &str, prefix: &str) -> String {
    enum_name.trim_start_matches(prefix).to_lowercase()
}

fn surface(surface: &v1::Surface) -> String {
    let distance = |slice: &v1::Slice| (slice.years - 30.0 / 365.0).abs();
    let Some(month) = surface.slices.iter().min_by(|a, b| distance(a).total_cmp(&distance(b))) else {
        return "no slices".to_owned();
    };
    format!(
        "{} slices; {:.0}-day forward {:.2}, volatility {:.2}%; {:.1}% of quotes inside",
        surface.slices.len(),
        365.0 * month.years,
        month.forward,
        100.0 * month.summary.unwrap_or_default().atm_volatility,
        100.0 * surface.fit.unwrap_or_default().inside_share
    )
}

pub(super) fn funding(headline: Option<&v1::FundingHeadline>) -> Option<String> {
    let headline = headline?;
    Some(format!(
        "spread {:.1} ± {:.1} bp over {} expiries",
        headline.spread_bp?, headline.spread_error_bp?, headline.expiries
    ))
}

fn filter(state: &v1::FilterState) -> String {
    let [volatility, low, high] =
        [state.volatility, state.volatility_p05, state.volatility_p95].map(|value| 100.0 * value);
    format!("volatility {volatility:.1}%, 90% band {low:.1} to {high:.1}")
}

fn alert(alert: &v1::Alert) -> String {
    let (kind, severity) =
        (word(alert.kind().as_str_name(), "ALERT_KIND_"), word(alert.severity().as_str_name(), "SEVERITY_"));
    format!(
        "{kind} {} ({severity}): {}",
        word(alert.change().as_str_name(), "ALERT_CHANGE_").to_uppercase(),
        alert.message
    )
}

/// Columns as wide as their contents, aligned to the right.
pub(super) fn table(out: &mut impl Write, titles: &[&str], rows: impl Iterator<Item = Vec<String>>) -> io::Result<()> {
    let rows: Vec<Vec<String>> =
        std::iter::once(titles.iter().map(ToString::to_string).collect()).chain(rows).collect();
    let width = |column: usize| {
        rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max().unwrap_or(0)
    };
    let widths: Vec<usize> = (0..titles.len()).map(width).collect();
    for row in &rows {
        let cells: Vec<String> = row.iter().zip(&widths).map(|(cell, &width)| format!("{cell:>width$}")).collect();
        writeln!(out, "{}", cells.join("  ").trim_end())?;
    }
    Ok(())
}

pub(super) fn csv(titles: &[&str], rows: impl Iterator<Item = Vec<String>>) -> io::Result<()> {
    let mut table = csv::Writer::from_writer(Vec::new());
    table.write_record(titles)?;
    rows.into_iter().try_for_each(|row| table.write_record(row))?;
    io::stdout().write_all(&table.into_inner().map_err(csv::IntoInnerError::into_error)?)
}

/// Text for a CSV cell, which a spreadsheet will not run as a formula.
pub(super) fn inert(text: &str) -> String {
    if text.starts_with(['=', '+', '-', '@', '\t', '\r']) { format!("'{text}") } else { text.to_owned() }
}
