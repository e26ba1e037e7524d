//! `skewd price`

use std::io;

use anyhow::{Context, bail};
use clap::{Args, ValueEnum};
use serde::Serialize;

use super::print;
use crate::market::Right;
use crate::models::{Ats, AtsParameters};
use crate::pricing;

/// Price European options from a model's parameters
#[derive(Args)]
#[command(allow_negative_numbers = true)]
#[command(
    after_help = "Example:\n  skewd price ats alpha=0.5 sigma=0.12 k=0.9 eta=8 --years 1 --forward 100 --strike 90 100 110"
)]
pub(super) struct Price {
    /// The model
    #[arg(ignore_case = true)]
    model: Model,
    /// Its parameters
    #[arg(value_name = "NAME=VALUE", value_parser = parse_parameter)]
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
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Model {
    /// Additive normal tempered stable: alpha, sigma, k, eta
    Ats,
}

#[derive(Serialize)]
struct Row {
    strike: f64,
    price: f64,
}

fn parse_parameter(text: &str) -> anyhow::Result<(String, f64)> {
    let (name, value) = text.split_once('=').context("expected NAME=VALUE")?;
    Ok((name.to_owned(), value.parse().with_context(|| format!("{name} is not a number"))?))
}

impl Price {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let law = match self.model {
            Model::Ats => {
                let [alpha, sigma, k, eta] = self.values(["alpha", "sigma", "k", "eta"])?;
                Ats::new(AtsParameters { alpha: alpha.try_into()?, sigma, k, eta }, self.years)?
            }
        };
        let right = if self.put { Right::Put } else { Right::Call };
        let row =
            |&strike| Ok(Row { strike, price: pricing::european(&law, self.forward, self.discount, strike, right)? });
        let rows = self.strike.iter().map(row).collect::<anyhow::Result<Vec<Row>>>()?;
        if self.json {
            return Ok(print::json(&rows)?);
        }
        let cells = rows.iter().map(|row| vec![row.strike.to_string(), format!("{:.8}", row.price)]);
        Ok(print::table(&mut io::stdout(), &["strike", if self.put { "put" } else { "call" }], cells)?)
    }

    /// The parameters called `names`, each given once, with no others.
    fn values<const N: usize>(&self, names: [&str; N]) -> anyhow::Result<[f64; N]> {
        let expected = names.join(", ");
        if let Some((name, _)) = self.parameters.iter().find(|(name, _)| !names.contains(&name.as_str())) {
            bail!("the model has no parameter {name}; it takes {expected}");
        }
        let mut values = [0.0; N];
        for (value, name) in values.iter_mut().zip(names) {
            let mut given = self.parameters.iter().filter(|(given, _)| given == name);
            *value = given.next().with_context(|| format!("{name} is missing; the model takes {expected}"))?.1;
            anyhow::ensure!(given.next().is_none(), "{name} is given twice");
        }
        Ok(values)
    }
}
