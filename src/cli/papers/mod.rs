//! `skewd papers`

mod azzone;
mod beck;
mod hakansson;

use std::io::{self, Write};

use clap::{Args, ValueEnum};
use serde::Serialize;

use super::print;
use crate::views::text;

/// Reproduce the published results that need no private data, ours beside theirs
#[derive(Args)]
#[command(after_help = "Example:\n  skewd papers exotics hakansson")]
pub(super) struct Papers {
    /// Which results [default: all]
    studies: Vec<Study>,
    /// How many paths for Azzone's simulations; Beck's take a fiftieth of them
    #[arg(long, value_name = "N", default_value_t = 10_000_000, value_parser = clap::value_parser!(u64).range(1000..=1_000_000_000))]
    paths: u64,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Study {
    /// Azzone's table 3.5: Asian, lookback and barrier options
    Exotics,
    /// Azzone's table 3.3: the simulation's bias
    Bias,
    /// Azzone's table 2.1: volatility and skew at short times
    Skew,
    /// Beck's repricing of Kou's model by its local volatility
    Beck,
    /// Håkansson's tables 9 and 10: five models on his printed quotes
    Hakansson,
}

#[derive(Serialize)]
struct Section {
    title: &'static str,
    rows: Vec<Row>,
    note: &'static str,
}

#[derive(Serialize)]
struct Row {
    name: String,
    ours: f64,
    /// The standard error of a simulated value.
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<f64>,
    /// The paper's figure, or the exact value that it compares with.
    #[serde(skip_serializing_if = "Option::is_none")]
    theirs: Option<f64>,
}

impl Row {
    fn new(name: String, ours: f64, theirs: impl Into<Option<f64>>) -> Self {
        Self { name, ours, error: None, theirs: theirs.into() }
    }

    fn in_percent(name: String, ours: crate::pricing::Estimate, theirs: f64) -> Self {
        Self { error: Some(100.0 * ours.error), ..Self::new(name, 100.0 * ours.value, theirs) }
    }
}

impl Papers {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let mut sections = Vec::new();
        for study in if self.studies.is_empty() { Study::value_variants() } else { &self.studies } {
            let section = match study {
                Study::Exotics => azzone::exotics(self.paths),
                Study::Bias => azzone::bias(self.paths),
                Study::Skew => azzone::short_time_skew(),
                Study::Beck => beck::repricing(self.paths / 50),
                Study::Hakansson => hakansson::errors(),
            }?;
            if self.json { sections.push(section) } else { section.print()? }
        }
        if self.json { Ok(print::json(&sections)?) } else { Ok(()) }
    }
}

impl Section {
    fn print(&self) -> io::Result<()> {
        let mut out = io::stdout().lock();
        writeln!(out, "{}\n", self.title)?;
        let cells = |row: &Row| {
            let numbers = [(Some(row.ours), 4), (row.error, 2), (row.theirs, 4)];
            let numbers =
                numbers.map(|(value, count)| value.map(|value| text::figures(value, count)).unwrap_or_default());
            [row.name.clone()].into_iter().chain(numbers).collect()
        };
        print::table(&mut out, &["", "ours", "error", "theirs"], self.rows.iter().map(cells))?;
        writeln!(out, "\n{}\n", self.note)
    }
}
