//! `skewd price`

use std::io::{self, Write};

use clap::Args;
use serde::Serialize;

use super::{model, print};
use crate::market::Right;
use crate::models::Family;
use crate::pricing::{European, Method};

/// Price European options from a model's parameters
#[derive(Args)]
#[command(allow_negative_numbers = true)]
#[command(after_help = model::help("skewd price ats alpha=0.5 sigma=0.12 k=0.9 eta=8 --years 1 --forward 100 --strike 90 100 110"))]
pub(super) struct Price {
    /// The model
    model: Family,
    /// Its parameters
    #[arg(value_name = "NAME=VALUE", value_parser = model::parse_parameter)]
    parameters: Vec<(String, f64)>,
    /// The time to expiry
    #[arg(long, value_name = "T")]
    years: f64,
    /// The forward price
    #[arg(long, value_name = "F")]
    forward: f64,
    /// The discount factor
    #[arg(long, value_name = "B", default_value_t = 1.0)]
    discount: f64,
    /// One or more strikes
    #[arg(long, value_name = "K", required = true, num_args = 1.., value_delimiter = ',')]
    strike: Vec<f64>,
    /// Price puts, not calls
    #[arg(long)]
    put: bool,
    /// Price options that pay 1 in the money
    #[arg(long)]
    digital: bool,
    /// How to integrate; those by FFT also give bounds on their errors
    #[arg(long, default_value = "auto")]
    method: Method,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Row {
    strike: f64,
    price: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    truncation_bound: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    discretisation_bound: Option<f64>,
}

impl Price {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let law = model::build(self.model, &self.parameters)?.law(self.years)?;
        let right = if self.put { Right::Put } else { Right::Call };
        let options = European::new(right, self.forward, self.discount)?.by(self.method);
        let options = if self.digital { options.digital() } else { options };
        let (prices, bounds) = (options.prices(&law, &self.strike)?, options.error_bounds(&law, &self.strike)?);
        let rows = self.strike.iter().zip(prices).map(|(&strike, price)| Row {
            strike,
            price,
            truncation_bound: bounds.map(|bounds| bounds.truncation),
            discretisation_bound: bounds.map(|bounds| bounds.discretisation),
        });
        if self.json {
            return Ok(print::json(&rows.collect::<Vec<_>>())?);
        }
        let cells = rows.map(|row| vec![row.strike.to_string(), format!("{:.8}", row.price)]);
        print::table(&mut io::stdout(), &["strike", right.label()], cells)?;
        if let Some(bounds) = bounds {
            writeln!(
                io::stdout(),
                "\nErrors: at most {:.1e} from truncation, and {:.1e} from the step",
                bounds.truncation,
                bounds.discretisation
            )?;
        }
        Ok(())
    }
}
