//! The flags of the commands that read quote files.

use std::path::{Path, PathBuf};

use clap::Args;
use jiff::Timestamp;

use super::tell;
use crate::engine::Input;
use crate::market::{CurveHistory, RateCurve, Symbol};
use crate::sources::{self, ChainFile, ReadOptions};

#[derive(Args)]
pub(super) struct FileFlags {
    /// When the quotes held, such as 2023-03-10T16:15:00-05:00 [default: from the file]
    #[arg(long, value_name = "TIME")]
    as_of: Option<Timestamp>,
    /// The underlying [default: from the file]
    #[arg(long, value_name = "NAME")]
    underlying: Option<Symbol>,
    /// A CSV of OIS zero rates, with the columns date, tenor and rate
    #[arg(long, value_name = "FILE")]
    ois: Option<PathBuf>,
}

impl FileFlags {
    pub(super) fn has_time(&self) -> bool {
        self.as_of.is_some()
    }

    pub(super) fn read_chain(&self, path: &Path) -> anyhow::Result<ChainFile> {
        let chain = sources::read_chain(path, &ReadOptions { as_of: self.as_of, underlying: self.underlying.clone() })?;
        chain.notes.iter().for_each(|note| tell(format_args!("note: {}: {note}", path.display())));
        Ok(chain)
    }

    pub(super) fn read_curves(&self) -> anyhow::Result<CurveHistory> {
        let mut history = CurveHistory::default();
        self.ois
            .as_deref()
            .map(sources::read_curves)
            .transpose()?
            .into_iter()
            .flatten()
            .for_each(|curve| history.insert(curve));
        Ok(history)
    }
}

/// The chain, after the curve that serves it.
pub(super) fn inputs(chain: ChainFile, curves: &CurveHistory) -> impl Iterator<Item = Input> + use<> {
    let ChainFile { product, time, batch, .. } = chain;
    let curve = curves.at(&product.schedule, time).map(|curve| Input::Curve(product.currency, RateCurve::clone(curve)));
    curve.into_iter().chain([Input::Quotes(product.underlying, batch)])
}
