//! Each underlying's funding spread with its plots, as one page.

use std::collections::BTreeMap;

use maud::{Markup, html};

use super::{TITLES, rounded_row};
use crate::views::{self, Panel, funding, status};
use crate::wire::{Timestamp, v1};

const MAX_ROWS: usize = 100;

pub(super) fn html(curves: &[v1::FundingCurve]) -> String {
    let mut by_name: BTreeMap<&str, Vec<_>> = BTreeMap::new();
    for (header, curve) in curves.iter().filter_map(|curve| Some((curve.header.as_ref()?, curve))) {
        by_name.entry(&header.underlying).or_default().push((header, curve));
    }
    let body = html! {
        @for curves in by_name.values() { (section(curves)) }
        @if by_name.is_empty() { p.empty { "The files gave no funding curve." } }
    };
    views::report("Funding spread", body)
}

/// Of one underlying's `curves`, in time order.
fn section(curves: &[(&v1::Header, &v1::FundingCurve)]) -> Markup {
    let Some(&(header, last)) = curves.last() else { return Markup::default() };
    let headline = |&(header, curve): &(&v1::Header, &v1::FundingCurve)| {
        let time = header.as_of.and_then(Timestamp::instant)?.as_duration().as_secs_f64();
        Some((time, curve.headline.and_then(|headline| headline.spread_bp.zip(headline.spread_error_bp))))
    };
    let history = funding::history(&curves.iter().filter_map(headline).collect::<Vec<_>>());
    let rows = curves.iter().rev().take(MAX_ROWS).map(|(_, curve)| rounded_row(curve));
    let table = Panel::new("Newest first", views::table(&TITLES, rows)).note(format!(
        "{} of {} curves.",
        curves.len().min(MAX_ROWS),
        curves.len()
    ));
    html! {
        .standing { h2 { (header.underlying) } (status::standing(header, None)) }
        (status::caveats([header]))
        (views::grid([history, funding::curve(last)]))
        (table)
    }
}
