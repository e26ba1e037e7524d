//! The flags of the commands that read quote files, and those files as one timeline.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use clap::Args;
use jiff::Timestamp;

use super::tell;
use crate::engine::Input;
use crate::market::{CurveHistory, CurveKind, Product, QuoteBatch, RateCurve, Symbol};
use crate::sources::{self, CurveOptions, DateOrder, RateUnit, ReadOptions};

#[derive(Args)]
pub(super) struct FileFlags {
    /// When the quotes held, such as 2023-03-10T16:15:00-05:00 [default: from the file]
    #[arg(long, value_name = "TIME")]
    as_of: Option<Timestamp>,
    /// The underlying [default: from the file]
    #[arg(long, value_name = "NAME")]
    underlying: Option<Symbol>,
    /// A file of rate curves, such as a CSV of date, tenor and OIS zero rate
    #[arg(long, value_name = "FILE")]
    ois: Option<PathBuf>,
    /// What that file's values are [default: from its header]
    #[arg(long, value_name = "KIND", requires = "ois")]
    ois_kind: Option<CurveKind>,
    /// How its rates are written [default: from the file]
    #[arg(long, value_name = "UNIT", requires = "ois")]
    ois_unit: Option<RateUnit>,
    /// How to read a date such as 03/04/2023, if a file does not show it
    #[arg(long, value_name = "ORDER")]
    date_order: Option<DateOrder>,
}

/// What happens at one instant.
pub(super) struct Step {
    pub(super) time: Timestamp,
    pub(super) inputs: Vec<Input>,
}

pub(super) struct Timeline {
    pub(super) products: Vec<Product>,
    pub(super) steps: Box<dyn Iterator<Item = anyhow::Result<Step>>>,
}

pub(super) fn tell_notes(path: &Path, notes: &[String]) {
    notes.iter().for_each(|note| tell(format_args!("note: {}: {note}", path.display())));
}

impl FileFlags {
    pub(super) fn date_order(&self) -> Option<DateOrder> {
        self.date_order
    }

    /// For files that hold no options to tell the product by.
    pub(super) fn product_or_spx(&self) -> Product {
        let name = self.underlying.clone().unwrap_or(Symbol::known("SPX"));
        Product::preset(name.as_str()).unwrap_or_else(|| Product::us_equity(name))
    }

    /// The files' quotes in time order, each after the curve that serves it.
    pub(super) fn timeline(&self, paths: &[PathBuf]) -> anyhow::Result<Timeline> {
        anyhow::ensure!(
            paths.len() == 1 || self.as_of.is_none(),
            "--as-of gives the time of one file, but there are several"
        );
        let options = ReadOptions { as_of: self.as_of, underlying: self.underlying.clone() };
        let read = |path: &PathBuf| sources::read_chain(path, &options).inspect(|chain| tell_notes(path, &chain.notes));
        let mut chains = paths.iter().map(read).collect::<Result<Vec<_>, _>>()?;
        chains.sort_by_key(|chain| chain.time);
        let products: BTreeMap<_, _> =
            chains.iter().map(|chain| (chain.product.underlying.clone(), chain.product.clone())).collect();
        let products: Vec<Product> = products.into_values().collect();
        let curves = self.curves(&products)?;

        let steps = chains.into_iter().map(move |sources::ChainFile { product, time, batch, .. }| {
            let curve =
                curves.at(&product.schedule, time).map(|curve| Input::Curve(product.currency, RateCurve::clone(curve)));
            // The heartbeat confirms the jump in time.
            let quotes =
                [batch, QuoteBatch::heartbeat(time)].map(|batch| Input::Quotes(product.underlying.clone(), batch));
            Ok(Step { time, inputs: curve.into_iter().chain(quotes).collect() })
        });
        Ok(Timeline { products, steps: Box::new(steps) })
    }

    fn curves(&self, products: &[Product]) -> anyhow::Result<CurveHistory> {
        let mut history = CurveHistory::default();
        let Some(path) = &self.ois else { return Ok(history) };
        let file = sources::read_curves(
            path,
            &CurveOptions { kind: self.ois_kind, unit: self.ois_unit, date_order: self.date_order },
        )?;
        tell_notes(path, &file.notes);
        let currency = file
            .curves
            .first()
            .and_then(|curve| curve.kind.currency())
            .or(products.first().map(|product| product.currency.as_str()));
        if let Some(other) = products.iter().find(|product| Some(product.currency.as_str()) != currency) {
            let (name, its) = (&other.underlying, &other.currency);
            anyhow::bail!(
                "{}: the curves are for {}, but {name} is in {its}",
                path.display(),
                currency.unwrap_or_default()
            );
        }
        file.curves.into_iter().for_each(|curve| history.insert(curve));
        Ok(history)
    }
}
