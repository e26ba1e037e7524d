//! Cboe's delayed quote table: a row a strike, with the call on the left and the put on the right.

use std::collections::BTreeMap;
use std::path::Path;

use jiff::civil::Date;
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};

use super::error::Skipped;
use super::table::{Row, Table};
use super::{FileError, dates};
use crate::market::{Expiry, OccSymbol, Product, Quote, QuoteBatch, SeriesQuotes, Side, Symbol};

/// The quotes are this much older than the download.
const DELAY: SignedDuration = SignedDuration::from_mins(15);

/// What a file may leave unsaid.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct ReadOptions {
    /// When the quotes held.
    pub as_of: Option<Timestamp>,
    /// The underlying that the options are on.
    pub underlying: Option<Symbol>,
}

/// One underlying's quotes at one time.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ChainFile {
    /// The terms of the options.
    pub product: Product,
    /// When the quotes held.
    pub time: Timestamp,
    /// The quotes, as a snapshot.
    pub batch: QuoteBatch,
    /// What was assumed or skipped.
    pub notes: Vec<String>,
}

/// The columns of the calls, or of the puts.
#[derive(Clone, Copy)]
struct Half {
    symbol: usize,
    bid: usize,
    ask: usize,
}

/// Reads a quote table, gzipped or not.
pub fn read_chain(path: &Path, options: &ReadOptions) -> Result<ChainFile, FileError> {
    let mut table = Table::open(path)?;
    let (halves, titles) =
        table.find_header("Cboe's quote table, with the columns Calls, Bid, Ask, Puts, Bid and Ask", halves)?;
    let mut series: BTreeMap<(Symbol, Date), Vec<Quote>> = BTreeMap::new();
    let mut skipped = Skipped::default();
    while let Some(row) = table.next_row()? {
        for half in halves {
            match half.read(row) {
                Ok((symbol, quote)) => series.entry((symbol.root, symbol.expiry)).or_default().push(quote),
                Err(cause) => skipped.add(row.line(), cause),
            }
        }
    }
    let mut notes: Vec<String> = skipped.notes().collect();
    let Some(((root, _), _)) = series.first_key_value() else {
        return Err(table.error(notes.first().map_or("there are no quotes under the header".to_owned(), |note| {
            format!("no quotes were read; {note}")
        })));
    };
    let product = product(root, options, &mut notes);
    let time = match options.as_of {
        Some(time) => time,
        None => {
            let downloaded = download_time(&titles, &product.schedule.zone).ok_or_else(|| {
                table.error("found no date and time above the header; give the quotes' time with --as-of")
            })?;
            let time = product.schedule.last_trading_instant(downloaded - DELAY);
            let reason = if time < downloaded - DELAY {
                "the last close before the download"
            } else {
                "15 minutes before the download"
            };
            notes.push(format!(
                "quotes taken to be from {}, {reason}; --as-of overrides this",
                time.display_with_offset(product.schedule.zone.to_offset(time))
            ));
            time
        }
    };
    let series = series.into_iter().map(|((root, date), quotes)| SeriesQuotes {
        root: Some(root),
        expiry: Expiry::Date(date),
        quotes,
    });
    Ok(ChainFile { product, time, batch: QuoteBatch::snapshot(time, series.collect()), notes })
}

fn halves(header: &Row) -> Option<[Half; 2]> {
    let half = |name| {
        let symbol = header.column(&[name])?;
        let after = |name| header.columns(&[name]).find(|&column| column > symbol);
        Some(Half { symbol, bid: after("bid")?, ask: after("ask")? })
    };
    Some([half("calls")?, half("puts")?])
}

impl Half {
    fn read(self, row: &Row) -> Result<(OccSymbol, Quote), String> {
        // A row cut short may have lost digits of its last number too.
        if row.len() <= self.bid.max(self.ask) + 1 {
            return Err("the row is cut short".to_owned());
        }
        let symbol = OccSymbol::parse(row.text(self.symbol)).ok_or("the contract is not an OCC symbol")?;
        let side = |column| match row.text(column) {
            "" => Ok(Side::default()),
            _ => row.number(column).map(Side::from).ok_or("a bid or ask is not a number"),
        };
        let quote = Quote::new(symbol.strike, symbol.right, side(self.bid)?, side(self.ask)?)
            .map_err(|reason| reason.to_string())?;
        Ok((symbol, quote))
    }
}

fn product(root: &Symbol, options: &ReadOptions, notes: &mut Vec<String>) -> Product {
    let known = match &options.underlying {
        Some(name) => Product::preset(name.as_str()),
        None => Product::presets().into_iter().find(|product| product.roots.iter().any(|known| known.name == *root)),
    };
    known.unwrap_or_else(|| {
        let name = options.underlying.as_ref().unwrap_or(root);
        notes.push(format!("{name} is not a known index, so it is taken to be a US equity with American exercise"));
        Product::us_equity(name.clone())
    })
}

fn download_time(titles: &[Row], exchange: &TimeZone) -> Option<Timestamp> {
    // An unquoted date line spills over into the next cells.
    let starts =
        |row: &Row| (1..=3).map(|cells| row.texts().take(cells).collect::<Vec<_>>().join(" ")).collect::<Vec<_>>();
    titles.iter().rev().flat_map(starts).find_map(|text| {
        let moment = dates::parse_unambiguous(&text)?;
        let zone = moment.offset.map_or_else(|| exchange.clone(), TimeZone::fixed);
        zone.to_timestamp(moment.date.to_datetime(moment.time?))
            .ok()
            .filter(|&time| crate::market::time::is_plausible(time))
    })
}
