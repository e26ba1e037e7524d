//! A filtered price history with its plots, as one page.

use std::path::Path;

use jiff::civil::DateTime;
use maud::html;

use super::summary::{OPTION_TITLES, PARAMETER_TITLES, Summary};
use crate::filter::{FilterState, Return};
use crate::views::chart::{Chart, GREY, RED, Scale};
use crate::views::filter::{self, Reading};
use crate::views::status::{Tone, badge};
use crate::views::text::number;
use crate::views::{self, Panel};

const TIME: (Scale, &str) = (Scale::Time, "Time at the exchange");

/// A return, and what the filter made of it.
pub(super) struct Observed {
    pub(super) time: DateTime,
    pub(super) each: Return,
    pub(super) is_jump: bool,
    pub(super) ln_density: f64,
    pub(super) state: Option<FilterState>,
}

pub(super) fn html(file: &Path, summary: &Summary, observed: &[Observed]) -> String {
    let seconds = |at: &Observed| at.time.duration_since(jiff::civil::date(1970, 1, 1).into()).as_secs_f64();
    let readings: Vec<_> =
        observed.iter().map(|at| (seconds(at), at.state.map(|state| Reading::new(state, None)))).collect();
    let change = |at: &Observed| (seconds(at), 100.0 * at.each.log_return);
    let returns = Chart::new(TIME, (Scale::Linear, "Log return, %"))
        .line("Return", GREY, observed.iter().map(change))
        .dots("Would raise an alert", RED, observed.iter().filter(|at| at.is_jump).map(change));
    let options = (!summary.options.is_empty()).then(|| {
        Panel::new("Options", views::table(&OPTION_TITLES, summary.option_rows()))
            .note("The filtered model has the market's forward, and no premium for risk.")
    });
    let panels = [
        filter::history(TIME, &readings),
        Panel::new("Returns", returns),
        Panel::new("Model", views::table(&PARAMETER_TITLES, summary.parameter_rows())),
    ];
    let body = html! {
        @if summary.simulated { .standing { (badge(Tone::Simulated, "simulated")) } }
        (views::figures([
            (&*format!("Volatility on {}, %", summary.last_date), number(Some(summary.volatility), 100.0, 1)),
            (&format!("Mean log density, {} fitted returns", summary.train_returns), number(summary.train_log_likelihood, 1.0, 4)),
            (&format!("On {} later ones", summary.test_returns), number(summary.test_log_likelihood, 1.0, 4)),
            ("Price jumps", summary.jumps.len().to_string()),
        ]))
        (views::grid(panels.into_iter().chain(options)))
    };
    views::report(&format!("Filtered volatility of {}", file.file_name().unwrap_or_default().display()), body)
}
