//! `cargo bench --bench refit -- [FILE]`: the time from a book to an encoded surface, on one thread.
#![expect(clippy::disallowed_methods, reason = "a benchmark reads the clock")]

use std::path::Path;
use std::time::Instant;

use anyhow::Context;
use jiff::{SignedDuration, Timestamp};
use skewd::engine::{Clock, Engine, Input, Settings};
use skewd::market::{Product, Quote, QuoteBatch};
use skewd::sources::{self, ReadOptions, SimulatedMarket};
use skewd::wire::Message;

const RUNS: usize = 21;

fn main() -> anyhow::Result<()> {
    rayon::ThreadPoolBuilder::new().num_threads(1).use_current_thread().build_global()?;
    let (product, batch) = match std::env::args().skip(1).find(|argument| !argument.starts_with("--")) {
        Some(file) => {
            sources::read_chain(Path::new(&file), &ReadOptions::default()).map(|chain| (chain.product, chain.batch))?
        }
        None => {
            let product = Product::preset("SPX").context("SPX is a preset")?;
            (product.clone(), SimulatedMarket::new(product, "2024-01-10T15:00:00Z".parse()?, 1).snapshot())
        }
    };
    let (mut cold, mut warm) = (Vec::new(), Vec::new());
    for _ in 0..RUNS {
        let mut engine = Engine::new(Settings::new(Clock::Feed, [product.clone()]));
        cold.push(fit_ms(&mut engine, &product, batch.clone()));
        warm.push(fit_ms(&mut engine, &product, moved(&batch)));
    }
    println!("{}", serde_json::json!({ "cold_ms": median(cold), "warm_ms": median(warm) }));
    Ok(())
}

fn fit_ms(engine: &mut Engine, product: &Product, batch: QuoteBatch) -> f64 {
    engine.handle_input(Timestamp::UNIX_EPOCH, Input::Quotes(product.underlying().clone(), batch));
    let started = Instant::now();
    engine.run_fits(Timestamp::UNIX_EPOCH);
    while let Some(output) = engine.poll_output() {
        std::hint::black_box(Message::from(&output).encode());
    }
    1e3 * started.elapsed().as_secs_f64()
}

/// A second later, with every premium 0.2% higher.
fn moved(batch: &QuoteBatch) -> QuoteBatch {
    let mut moved = batch.clone();
    moved.time = batch.time.map(|time| time + SignedDuration::from_secs(1));
    for quote in moved.series.iter_mut().flat_map(|series| &mut series.quotes) {
        let (bid, ask) = (1.002 * quote.bid().price, 1.002 * quote.ask().price);
        *quote = Quote::new(quote.strike(), quote.right(), bid.into(), ask.into()).unwrap_or(*quote);
    }
    moved
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
