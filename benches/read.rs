//! `cargo bench --bench read`: rows a second and peak memory for a time-ordered CSV, and for one
//! ten times as long.

mod common;

use std::io::{BufWriter, Write};

use jiff::SignedDuration;
use skewd::engine::Input;
use skewd::market::{Expiry, Right};
use skewd::sources::{QuoteFile, ReadOptions};

fn main() -> anyhow::Result<()> {
    let (_, chain) = common::chain(None)?;
    let mut rows = Vec::new();
    for series in &chain.series {
        let (Expiry::Instant(expiry), Some(root)) = (series.expiry, &series.root) else { continue };
        for quote in &series.quotes {
            let (right, bid, ask) =
                (if quote.right() == Right::Call { 'C' } else { 'P' }, quote.bid().price, quote.ask().price);
            rows.push(format!("SPX,{root},{},{},{right},{bid},{ask}", expiry.strftime("%F"), quote.strike()));
        }
    }
    for snapshots in [40, 400] {
        let file = tempfile::NamedTempFile::new()?;
        let mut out = BufWriter::new(file.as_file());
        writeln!(out, "timestamp,underlying,root,expiration,strike,type,bid,ask")?;
        for second in 0..snapshots {
            let time = (common::START + SignedDuration::from_secs(second)).to_string();
            rows.iter().try_for_each(|row| writeln!(out, "{time},{row}"))?;
        }
        out.flush()?;

        let (quotes, ms) = common::milliseconds(|| {
            let count = |input: &Input| if let Input::Quotes(_, batch) = input { batch.quote_count() } else { 0 };
            let steps = QuoteFile::open(file.path(), &ReadOptions::default())?.steps()?;
            steps.map(|step| Ok(step?.inputs.iter().map(count).sum::<usize>())).sum::<anyhow::Result<usize>>()
        });
        let quotes = quotes?;
        let figures = serde_json::json!({ "rows": quotes, "ms": ms, "rows_per_second": 1e3 * quotes as f64 / ms, "peak_mb": common::peak_megabytes("self") });
        println!("{figures}");
    }
    Ok(())
}
