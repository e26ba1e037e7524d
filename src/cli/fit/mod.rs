//! `skewd fit`

mod quotes_csv;
mod table;

use std::path::PathBuf;

use anyhow::Context;
use clap::Args;

use super::files::FileFlags;
use super::offline::Offline;
use super::{print, tell};
use crate::engine::{Body, Clock, Output, Settings};
use crate::models::Alpha;
use crate::wire::Message;

/// Fit one option chain from a file
#[derive(Args)]
#[command(after_help = "Example:\n  skewd fit spx_quotedata.csv --ois sofr.csv")]
pub(super) struct Fit {
    /// Cboe's quote table, gzipped or not; - is standard input
    file: PathBuf,
    #[command(flatten)]
    flags: FileFlags,
    /// ATS's index of stability, from 0 (variance gamma) to under 1 [default: chosen from the quotes]
    #[arg(long, value_name = "A", value_parser = parse_alpha, allow_negative_numbers = true)]
    alpha: Option<Alpha>,
    /// Print the Surface message as JSON
    #[arg(long)]
    json: bool,
    /// Write every quote, with its model prices, to this CSV file
    #[arg(long, value_name = "OUT")]
    quotes_csv: Option<PathBuf>,
}

fn parse_alpha(text: &str) -> anyhow::Result<Alpha> {
    Ok(text.parse::<f64>()?.try_into()?)
}

impl Fit {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let timeline = self.flags.timeline(std::slice::from_ref(&self.file))?;
        let mut settings = Settings::new(Clock::Feed, timeline.products);
        for underlying in &mut settings.underlyings {
            underlying.surface.alpha = self.alpha;
        }
        let mut offline = Offline::new(settings);
        let mut outputs: Vec<Output> = Vec::new();
        for step in timeline.steps {
            outputs.extend(step?.inputs.into_iter().flat_map(|input| offline.feed(input)));
        }
        outputs.extend(offline.finish());

        let (mut fit, mut surface, mut funding) = (None, None, None);
        for output in &outputs {
            match (Message::from(output), &output.body) {
                (Message::Surface(message), Body::Surface(fitted)) => (surface, fit) = (Some(message), Some(fitted)),
                (Message::Funding(message), _) => funding = Some(message),
                _ => {}
            }
        }
        let file = self.file.display();
        let ((fit, surface), funding) =
            fit.zip(surface).zip(funding).with_context(|| format!("{file}: no quote could be used"))?;
        let fitted = fit.surface.as_ref().map_err(|error| anyhow::anyhow!("{file}: {error}"))?;

        if let Some(path) = &self.quotes_csv {
            quotes_csv::write(path, fit, fitted).with_context(|| path.display().to_string())?;
        }
        let caveats = [&surface.header, &funding.header].into_iter().flatten().flat_map(|header| &header.caveats);
        let caveats: std::collections::BTreeSet<_> = caveats.map(|caveat| &caveat.message).collect();
        caveats.iter().for_each(|caveat| tell(format_args!("note: {caveat}")));
        if self.json { Ok(print::json(&surface)?) } else { Ok(table::print(&surface, &funding)?) }
    }
}
