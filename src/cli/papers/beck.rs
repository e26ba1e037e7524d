//! Beck, "Regularization of local volatility models", section 5.2.

use super::{Row, Section};
use crate::cli::local_vol::reprice;
use crate::models::{Model, Parameters};
use crate::pricing::local_volatilities;

const MONEYNESS: [f64; 5] = [0.5, 0.75, 1.0, 1.5, 2.0];
const SHIFT: f64 = 0.1;

pub(super) fn repricing(paths: u64) -> anyhow::Result<Section> {
    let kou = |lambda| Model::new(Parameters::Kou { sigma: 0.21, lambda, p: 0.04, eta1: 3.7, eta2: 1.8 });
    let mut rows = Vec::new();
    for (moneyness, volatility) in MONEYNESS.iter().zip(local_volatilities(&kou(0.0)?, 1.0, &MONEYNESS)?) {
        rows.push(Row::new(format!("no jumps: local volatility at {moneyness}"), 100.0 * volatility?, 21.0));
    }
    for option in reprice(&kou(1.4)?, SHIFT, 1.0 + SHIFT, &MONEYNESS, paths)? {
        for (scheme, ours) in [("Euler", option.euler), ("Runge-Kutta", option.runge_kutta)] {
            rows.push(Row::in_percent(
                format!("{scheme}: option at {}", option.moneyness),
                ours,
                100.0 * option.fourier,
            ));
        }
    }
    Ok(Section {
        title: "Beck, section 5.2: Kou's model by its local volatility, in %",
        rows,
        note: "Paths start at 0.1 years from the model's law, and run for one. He prints plots, not figures, so theirs is\n\
               what he plots against: the model's own out-of-the-money price.",
    })
}
