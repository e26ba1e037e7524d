//! What a fit of the filter's model found.

use std::io::{self, Write};

use jiff::civil::{Date, DateTime};
use serde::Serialize;

use super::comparison::Compared;
use crate::cli::print;
use crate::filter::Vgsa;
use crate::views::text::{figures, number};

pub(super) const PARAMETER_TITLES: [&str; 3] = ["parameter", "estimate", "error"];
pub(super) const OPTION_TITLES: [&str; 7] =
    ["days", "right", "strike", "calibrated", "filtered", "calibrated %", "filtered %"];

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Summary {
    pub(super) simulated: bool,
    pub(super) parameters: Vgsa,
    pub(super) standard_errors: Vgsa,
    pub(super) train_returns: usize,
    /// The mean log predictive density.
    pub(super) train_log_likelihood: Option<f64>,
    pub(super) test_returns: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) test_log_likelihood: Option<f64>,
    pub(super) last_date: Date,
    pub(super) volatility: f64,
    /// The times of the returns that would have raised a price-jump alert.
    pub(super) jumps: Vec<DateTime>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) options: Vec<Compared>,
}

impl Summary {
    pub(super) fn parameter_rows(&self) -> impl Iterator<Item = Vec<String>> {
        let values = self.parameters.into_array().into_iter().zip(self.standard_errors.into_array());
        let named = Vgsa::NAMES.into_iter().zip(values);
        named.map(|(name, (value, error))| vec![name.to_owned(), figures(value, 4), figures(error, 2)])
    }

    pub(super) fn option_rows(&self) -> impl Iterator<Item = Vec<String>> {
        self.options.iter().map(|option| {
            let prices = [option.strike, option.calibrated_price, option.filtered_price].map(|price| figures(price, 4));
            let volatilities =
                [option.calibrated_volatility, option.filtered_volatility].map(|each| number(each, 100.0, 1));
            [option.days.to_string(), option.right.to_owned()].into_iter().chain(prices).chain(volatilities).collect()
        })
    }

    pub(super) fn print(&self) -> io::Result<()> {
        let mut out = io::stdout().lock();
        print::table(&mut out, &PARAMETER_TITLES, self.parameter_rows())?;
        let fitted = number(self.train_log_likelihood, 1.0, 4);
        writeln!(out, "\nMean log density: {fitted} on {} fitted returns", self.train_returns)?;
        if let Some(score) = self.test_log_likelihood {
            writeln!(out, "                  {score:.4} on {} later ones", self.test_returns)?;
        }
        writeln!(out, "Price jumps: {}", self.jumps.len())?;
        writeln!(out, "Volatility on {}: {:.1}%", self.last_date, 100.0 * self.volatility)?;
        if !self.options.is_empty() {
            writeln!(out)?;
            print::table(&mut out, &OPTION_TITLES, self.option_rows())?;
        }
        Ok(())
    }
}
