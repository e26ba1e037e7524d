//! `cargo bench --bench scaling`: quotes a second through decoding and the book, and how a fit's
//! time and memory grow with strikes, expiries and underlyings. All on one thread.

mod common;

use common::{START, median, milliseconds};
use jiff::SignedDuration;
use skewd::engine::{Clock, Engine, Input, Settings};
use skewd::market::{Product, QuoteBatch};
use skewd::wire::Subjects;

fn main() -> anyhow::Result<()> {
    common::use_one_thread()?;
    let (_, chain) = common::chain(None)?;
    // Each size has a process of its own, so that its peak memory is its own.
    if let [strikes, expiries, underlyings] = &common::arguments()[..] {
        let ms = fit_ms(&common::thinned(&chain, strikes.parse()?, expiries.parse()?), underlyings.parse()?)?;
        println!(
            "| 1/{strikes} | 1/{expiries} | {underlyings} | {ms:.1} | {:.1} |",
            common::peak_megabytes("self").unwrap_or(f64::NAN)
        );
        return Ok(());
    }
    println!(
        "| Share of SPX's strikes | Of its expiries | Underlyings | Cold fit, ms | Peak MB |\n|---|---|---|---|---|"
    );
    for sizes in [["1", "1", "1"], ["10", "1", "1"], ["1", "10", "1"], ["1", "1", "10"]] {
        anyhow::ensure!(
            std::process::Command::new(std::env::current_exe()?).args(sizes).status()?.success(),
            "a run failed"
        );
    }
    println!("{}", serde_json::json!({ "decoded_quotes_per_second": decode_rate(&chain)? }));
    Ok(())
}

fn fit_ms(chain: &QuoteBatch, underlyings: usize) -> anyhow::Result<f64> {
    let products = (0..underlyings)
        .map(|index| Ok(Product::us_equity(format!("U{index}").parse()?)))
        .collect::<anyhow::Result<Vec<_>>>()?;
    let run = |_| {
        let mut engine = Engine::new(Settings::new(Clock::Feed, products.clone()));
        products
            .iter()
            .for_each(|product| engine.handle_input(START, Input::Quotes(product.underlying().clone(), chain.clone())));
        milliseconds(|| engine.run_fits(START)).1
    };
    Ok(median((0..9).map(run).collect()))
}

/// In batches of one series.
fn decode_rate(chain: &QuoteBatch) -> anyhow::Result<f64> {
    const ROUNDS: i64 = 200;
    let (subjects, name) = (Subjects::default(), common::spx()?.underlying().clone());
    let encode = |round| {
        let batches = chain
            .series
            .iter()
            .map(move |series| QuoteBatch::update(START + SignedDuration::from_millis(round), vec![series.clone()]));
        batches.map(|batch| subjects.encode(&Input::Quotes(name.clone(), batch)))
    };
    let messages: Vec<_> = (0..ROUNDS).flat_map(encode).collect();
    let mut engine = Engine::new(Settings::new(Clock::Feed, [common::spx()?]));
    let (result, ms) = milliseconds(|| {
        for (subject, payloads) in &messages {
            engine.handle_input(START, subjects.decode(subject, &payloads[0])?.input);
            while engine.poll_notice().is_some() {}
        }
        anyhow::Ok(())
    });
    result.map(|()| 1e3 * (ROUNDS as f64 * chain.quote_count() as f64) / ms)
}
