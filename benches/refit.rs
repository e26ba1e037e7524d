//! `cargo bench --bench refit -- [FILE]`: skewd and volsurf's SVI on one chain, on one thread.
//!
//! skewd is timed from its book to its encoded messages. volsurf is handed forwards and
//! volatilities, and checks no calendar arbitrage.

mod common;

use common::{Fitted, Fitter, PeerInput, black, median, milliseconds, usable};
use jiff::SignedDuration;
use skewd::market::{Quote, QuoteBatch};

const RUNS: usize = 31;
const PEER_RUNS: usize = 3;

fn main() -> anyhow::Result<()> {
    common::use_one_thread()?;
    let (product, first) = common::chain(common::arguments().first())?;
    let before = Fitter::new(&product).fit(first.clone())?;
    let second = moved(&first, &before, 1);
    let after = Fitter::new(&product).fit(second.clone())?;
    let third = moved(&first, &before, 2);
    let start = third.time.unwrap_or_default();
    let one_by_one = third.series.iter().filter(|series| after.slice(series).is_some()).step_by(5).zip(0..);
    let one_by_one: Vec<_> = one_by_one
        .map(|(series, step)| QuoteBatch::update(start + SignedDuration::from_millis(100 * step), vec![series.clone()]))
        .collect();

    let [mut cold, mut warm, mut one_expiry] = [const { Vec::new() }; 3];
    for _ in 0..RUNS {
        let mut fitter = Fitter::new(&product);
        cold.push(fitter.fit(first.clone())?.ms);
        warm.push(fitter.fit(second.clone())?.ms);
        for update in &one_by_one {
            one_expiry.push(fitter.fit(update.clone())?.ms);
        }
    }

    let inputs = |batch: &QuoteBatch, fitted: &Fitted| -> Vec<_> {
        batch
            .series
            .iter()
            .filter_map(|series| fitted.slice(series).map(|slice| PeerInput::new(slice, &usable(slice, series))))
            .collect()
    };
    let (first_inputs, second_inputs) = (inputs(&first, &before), inputs(&second, &after));
    let [mut peer_cold, mut peer_warm] = [const { Vec::new() }; 2];
    for _ in 0..PEER_RUNS {
        let (smiles, ms) = milliseconds(|| first_inputs.iter().map(|input| input.fit(None)).collect::<Vec<_>>());
        peer_cold.push(ms);
        peer_warm.push(
            milliseconds(|| {
                second_inputs.iter().zip(&smiles).map(|(input, seed)| input.fit(seed.as_ref())).collect::<Vec<_>>()
            })
            .1,
        );
    }

    let figures = serde_json::json!({
        "slices": before.surface.slices.len(),
        "cold_ms": median(cold),
        "warm_ms": median(warm),
        "one_expiry_ms": median(one_expiry),
        "peer_cold_ms": median(peer_cold),
        "peer_warm_ms": median(peer_warm),
    });
    println!("{figures}");
    Ok(())
}

/// Each step is a second, with the spot up by 0.1% and every volatility by 0.2% of itself.
fn moved(batch: &QuoteBatch, fitted: &Fitted, steps: i32) -> QuoteBatch {
    let mut moved = batch.clone();
    moved.time = batch.time.map(|time| time + SignedDuration::from_secs(steps.into()));
    for series in &mut moved.series {
        let Some(slice) = fitted.slice(series) else { continue };
        let volatilities = fitted.volatilities(slice, &series.quotes);
        for (quote, volatility) in series.quotes.iter_mut().zip(volatilities) {
            let later = black(slice, slice.forward * 1.001_f64.powi(steps), quote, volatility * 1.002_f64.powi(steps));
            let change = later - black(slice, slice.forward, quote, volatility);
            let shift = |price: f64| if price > 0.0 { (20.0 * (price + change)).round().max(0.0) / 20.0 } else { 0.0 };
            *quote = Quote::new(
                quote.strike(),
                quote.right(),
                shift(quote.bid().price).into(),
                shift(quote.ask().price).into(),
            )
            .unwrap_or(*quote);
        }
    }
    moved
}
