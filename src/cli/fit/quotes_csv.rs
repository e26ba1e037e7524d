//! Every quote of a surface beside its model prices.

use std::path::Path;

use crate::cli::print;
use crate::engine::Fit;
use crate::market::Right;
use crate::pricing::contour::{self, Accuracy};
use crate::surface::Surface;

pub(super) fn write(path: &Path, fit: &Fit, surface: &Surface) -> anyhow::Result<()> {
    let mut out = csv::Writer::from_path(path)?;
    out.write_record(["root", "expiry", "strike", "right", "bid", "ask", "ats_price", "price"])?;
    for series in &fit.chain.series {
        let Some(slice) = surface.slices.iter().find(|slice| slice.series == series.key) else { continue };
        let moneyness: Vec<f64> = series.strikes.iter().map(|quotes| (quotes.strike / slice.forward).ln()).collect();
        let (root, expiry) = (print::inert(series.key.root.as_str()), series.key.expiry.to_string());
        for (quotes, time_value) in series.strikes.iter().zip(contour::prices(&slice.law, &moneyness, Accuracy::FULL)?)
        {
            for (right, letter) in [(Right::Call, "C"), (Right::Put, "P")] {
                let quote = quotes.get(right);
                let price = slice.premium_scale * (time_value + right.payoff(1.0, quotes.strike / slice.forward));
                out.serialize((&root, &expiry, quotes.strike, letter, quote.bid.price, quote.ask.price, price, price))?;
            }
        }
    }
    Ok(out.flush()?)
}
