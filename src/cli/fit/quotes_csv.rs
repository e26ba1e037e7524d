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
        let mut slices = surface.slices.iter().zip(&surface.backbone.slices);
        let Some((slice, ats)) = slices.find(|(slice, _)| slice.series == series.key) else { continue };
        let moneyness: Vec<f64> =
            series.strikes.iter().map(|quotes| (quotes.strike / slice.forward.value).ln()).collect();
        let (root, expiry) = (print::inert(series.key.root.as_str()), series.key.expiry.to_string());
        for (quotes, time_value) in series.strikes.iter().zip(contour::prices(&ats.law, &moneyness, Accuracy::FULL)?) {
            for (right, letter) in [(Right::Call, "C"), (Right::Put, "P")] {
                let (quote, strike) = (quotes.get(right), quotes.strike / slice.forward.value);
                let [plain, published] = [time_value, slice.curve().value(strike).price]
                    .map(|value| slice.premium_scale * (value + right.payoff(1.0, strike)));
                out.serialize((
                    &root,
                    &expiry,
                    quotes.strike,
                    letter,
                    quote.bid.price,
                    quote.ask.price,
                    plain,
                    published,
                ))?;
            }
        }
    }
    Ok(out.flush()?)
}
