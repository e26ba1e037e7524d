//! Where market data comes from: vendors' files and a simulated market.

mod cboe;
mod curves;
mod dates;
mod error;
mod numbers;
mod prices;
mod simulated;
mod table;
mod text;

pub use cboe::{ChainFile, ReadOptions, read_chain};
pub use curves::{CurveFile, CurveOptions, RateUnit, read_curves};
pub use dates::DateOrder;
pub use error::FileError;
pub(crate) use prices::{Prices, read_prices};
pub use simulated::SimulatedMarket;
pub(crate) use text::read_text;
