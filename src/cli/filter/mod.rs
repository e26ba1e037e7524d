//! `skewd filter`

mod comparison;
mod history;

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Context;
use clap::Args;
use jiff::SignedDuration;
use jiff::civil::{Date, DateTime};
use serde::Serialize;

use super::files::{FileFlags, tell_notes};
use super::fit::Fitted;
use super::print::{self, number};
use crate::alerts::AlertSettings;
use crate::filter::{self, FilterSettings, Return, Vgsa, likelihood};
use crate::market::Product;
use crate::numerics::stats::mean;
use crate::sources;
use comparison::Compared;
use history::History;

/// More would only make the fit slow, and rest on a market long gone.
const MAX_FITTED: usize = 10_000;

/// Fit the particle filter's model to a price history
#[derive(Args)]
#[command(after_help = "Example:\n  skewd filter closes.csv --train-until 2014-12-31 --settings filter.toml")]
pub(super) struct Filter {
    /// A table of dates or times, and closes or prices
    file: PathBuf,
    /// Ignore prices before this day
    #[arg(long, value_name = "DATE")]
    from: Option<Date>,
    /// Fit on returns up to and including this day, and score the model on the later ones
    #[arg(long, value_name = "DATE")]
    train_until: Option<Date>,
    /// Ignore prices after this day
    #[arg(long, value_name = "DATE")]
    until: Option<Date>,
    /// Sample intraday prices this far apart [default: their own spacing, or 60 if that is less]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=86_400))]
    bar_seconds: Option<u32>,
    /// The seed of the random numbers
    #[arg(long, default_value_t = FilterSettings::default().seed)]
    seed: u64,
    /// Write the model to this file, for `skewd run --config`
    #[arg(long, value_name = "OUT")]
    settings: Option<PathBuf>,
    /// Price this chain's options from the filtered model, beside its calibrated surface
    #[arg(long, value_name = "FILE")]
    chain: Option<PathBuf>,
    #[command(flatten)]
    flags: FileFlags,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Report {
    parameters: Vgsa,
    standard_errors: Vgsa,
    train_returns: usize,
    /// The mean log predictive density.
    train_log_likelihood: Option<f64>,
    test_returns: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    test_log_likelihood: Option<f64>,
    last_date: Date,
    volatility: f64,
    /// The times of the returns that would have raised a price-jump alert.
    jumps: Vec<DateTime>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    options: Vec<Compared>,
}

impl Filter {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let fitted = self.chain.as_ref().map(|chain| Fitted::from_file(chain, &self.flags, None)).transpose()?;
        let product = fitted
            .as_ref()
            .map_or_else(|| self.flags.product_or_spx(), |fitted| Ok(fitted.numbers.product().clone()))?;
        let chain_day = fitted.as_ref().map(|fitted| product.schedule.local_date(fitted.numbers.as_of()));
        let history = self.history(&product, self.until.into_iter().chain(chain_day).min())?;
        let (days, returns): (Vec<DateTime>, Vec<Return>) = history.returns.into_iter().unzip();
        let split = days.partition_point(|&day| self.train_until.is_none_or(|end| day.date() <= end));
        let first = split.saturating_sub(MAX_FITTED);
        if first > 0 {
            tell_notes(&self.file, &[format!("fitting the last {MAX_FITTED} returns, from {}", days[first].date())]);
        }

        let progress = print::progress(likelihood::MAX_RUNS, "fitting");
        let estimated = likelihood::estimate(&returns[first..split], self.seed, &|| progress.inc(1));
        progress.finish_and_clear();
        let estimated = estimated.map_err(anyhow::Error::msg).with_context(|| self.file.display().to_string())?;

        let FilterSettings { particles, proposal, .. } = FilterSettings::default();
        let mut filter =
            filter::Filter::new(estimated.model, particles, self.seed, proposal).map_err(anyhow::Error::msg)?;
        let scored: Vec<(f64, f64)> =
            returns[first..].iter().map(|&each| (filter.surprise(each), filter.observe(each).ln_density)).collect();
        let (train, test) = scored.split_at(split - first);
        let jumps =
            days[first..].iter().zip(&scored).filter(|(_, (surprise, _))| AlertSettings::default().is_jump(*surprise));
        let last_date = days[days.len() - 1].date();
        if let Some(day) = chain_day.filter(|day| day.duration_since(last_date).as_hours() > 24 * 5) {
            anyhow::bail!("the prices end on {last_date}, so they say nothing of the chain of {day}");
        }
        let report = Report {
            parameters: estimated.model,
            standard_errors: estimated.errors,
            train_returns: train.len(),
            train_log_likelihood: mean(train.iter().map(|scores| scores.1)),
            test_returns: test.len(),
            test_log_likelihood: mean(test.iter().map(|scores| scores.1)),
            last_date,
            volatility: filter.state().volatility,
            jumps: jumps.map(|(&day, _)| day).collect(),
            options: fitted
                .iter()
                .flat_map(|fitted| comparison::compare(&filter, &product, &fitted.numbers.surface, self.seed))
                .collect(),
        };
        if let Some(path) = &self.settings {
            std::fs::write(path, settings(&product, estimated.model, history.bar))
                .with_context(|| path.display().to_string())?;
        }
        if self.json { Ok(print::json(&report)?) } else { Ok(report.print()?) }
    }

    fn history(&self, product: &Product, until: Option<Date>) -> anyhow::Result<History> {
        let file = sources::read_prices(&self.file, &product.schedule.zone, &self.flags.options()?)?;
        tell_notes(&self.file, &file.notes);
        let mut history = History::new(
            file.prices,
            product,
            self.bar_seconds.map(|seconds| SignedDuration::from_secs(seconds.into())),
        );
        history.returns.retain(|&(day, _)| {
            self.from.is_none_or(|from| day.date() >= from) && until.is_none_or(|until| day.date() <= until)
        });
        if history.bad_prints > 0 {
            tell_notes(
                &self.file,
                &[format!("skipped {} bad prints, each far from both its neighbours", history.bad_prints)],
            );
        }
        if history.out_of_hours > 0 {
            let (count, name) = (history.out_of_hours, &product.underlying);
            tell_notes(
                &self.file,
                &[format!(
                    "skipped {count} prices from when {name} is closed; times with no zone are taken to be its exchange's"
                )],
            );
        }
        Ok(history)
    }
}

fn settings(product: &Product, model: Vgsa, bar: Option<SignedDuration>) -> String {
    let bar = bar.map(|bar| format!("bar_seconds = {}\n", bar.as_secs())).unwrap_or_default();
    let values: String =
        Vgsa::NAMES.iter().zip(model.into_array()).map(|(name, value)| format!("{name} = {value:?}\n")).collect();
    let name = toml::Value::from(product.underlying.as_str());
    let like = if Product::preset(product.underlying.as_str()).is_some() { "" } else { "like = \"us_equity\"\n" };
    format!(
        "[underlyings.{name}]\n{like}\n[underlyings.{name}.filter]\n{bar}\n[underlyings.{name}.filter.model]\n{values}"
    )
}

impl Report {
    fn print(&self) -> io::Result<()> {
        let mut out = io::stdout().lock();
        let values = self.parameters.into_array().into_iter().zip(self.standard_errors.into_array());
        let rows = Vgsa::NAMES
            .iter()
            .zip(values)
            .map(|(name, (value, error))| vec![(*name).to_owned(), print::figures(value, 4), print::figures(error, 2)]);
        print::table(&mut out, &["parameter", "estimate", "error"], rows)?;
        writeln!(
            out,
            "\nMean log density: {} on {} fitted returns",
            number(self.train_log_likelihood, 1.0, 4),
            self.train_returns
        )?;
        if let Some(score) = self.test_log_likelihood {
            writeln!(out, "                  {score:.4} on {} later ones", self.test_returns)?;
        }
        writeln!(
            out,
            "Price jumps: {}\nVolatility on {}: {:.1}%",
            self.jumps.len(),
            self.last_date,
            100.0 * self.volatility
        )?;
        if self.options.is_empty() {
            return Ok(());
        }
        writeln!(out)?;
        let row = |option: &Compared| {
            let prices =
                [option.strike, option.calibrated_price, option.filtered_price].map(|price| print::figures(price, 4));
            let volatilities = [option.calibrated_volatility, option.filtered_volatility]
                .map(|volatility| number(volatility, 100.0, 1));
            [option.days.to_string(), option.right.to_owned()].into_iter().chain(prices).chain(volatilities).collect()
        };
        print::table(
            &mut out,
            &["days", "right", "strike", "calibrated", "filtered", "calibrated %", "filtered %"],
            self.options.iter().map(row),
        )
    }
}
