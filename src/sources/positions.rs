//! Files of positions.

use std::path::Path;

use super::table::{Row, Table};
use super::text::Source;
use super::{Column, FileError, ReadOptions, dates};
use crate::market::{self, Expiry, Right};
use crate::risk::Contract;

pub(crate) struct Position {
    pub(crate) line: u64,
    pub(crate) contract: Contract,
    /// In units of the underlying, so with any multiplier.
    pub(crate) quantity: f64,
}

struct Layout {
    quantity: usize,
    multiplier: Option<usize>,
    side: Option<usize>,
    underlying: Option<usize>,
    symbol: Option<usize>,
    root: Option<usize>,
    /// Expiry, strike and right.
    terms: Option<[usize; 3]>,
}

impl Layout {
    fn of(header: &Row) -> Option<Self> {
        let find = |role: Column| role.headings().iter().find_map(|name| header.column(&[name]));
        let terms = || {
            Some([
                find(Column::Expiry)?,
                find(Column::Strike)?,
                header.column(&["right", "optiontype", "cpflag", "putcall", "callput", "cp", "type"])?,
            ])
        };
        let layout = Self {
            quantity: header.column(&["quantity", "qty", "position", "contracts", "size", "amount"])?,
            multiplier: header.column(&["multiplier", "mult", "contractsize"]),
            side: header.column(&["side", "direction", "buysell", "bs", "longshort", "action"]),
            underlying: header.column(&["underlying", "underlyingsymbol"]),
            symbol: find(Column::Symbol),
            root: find(Column::Root),
            terms: terms(),
        };
        (layout.symbol.is_some() || layout.terms.is_some()).then_some(layout)
    }

    fn contract(&self, row: &Row, underlying: &str, order: dates::DateOrder) -> Result<Contract, String> {
        let text = |column: Option<usize>| column.map(|column| row.text(column)).filter(|text| !text.is_empty());
        let is_ours = |name: &str| name.trim_start_matches(['^', '_', '$', '.']).eq_ignore_ascii_case(underlying);
        let root = |name: &str| name.to_uppercase().parse().map_err(|_| format!("{name:.40} is not a root"));
        if let Some(other) = text(self.underlying).filter(|name| !is_ours(name)) {
            return Err(format!("it is on {other:.40}, but the surface is of {underlying}"));
        }
        if let Some(named) = text(self.symbol).and_then(market::Contract::parse) {
            return Ok(Contract::option(
                Some(root(named.root)?),
                Expiry::Date(named.expiry),
                named.right,
                named.strike,
            ));
        }
        let kind = text(self.terms.map(|[.., right]| right));
        match self.terms.zip(kind.and_then(Right::parse)) {
            Some(([expiry, strike, _], right)) => {
                let date = dates::parse(row.text(expiry), order).ok_or("the expiry is not a date")?.date;
                // A symbol that is no contract's name is a root, and must not be some other underlying.
                let named = text(self.root).or(text(self.symbol).filter(|name| !is_ours(name)));
                Ok(Contract::option(
                    named.map(root).transpose()?,
                    Expiry::Date(date),
                    right,
                    row.number(strike).ok_or("the strike is not a number")?,
                ))
            }
            None if kind.map_or(
                text(self.symbol).is_some_and(is_ours) && self.terms.is_none_or(|[_, strike, _]| row.is_blank(strike)),
                |kind| kind.eq_ignore_ascii_case("underlying") && text(self.symbol).is_none_or(is_ours),
            ) =>
            {
                Ok(Contract::Underlying)
            }
            None => Err(format!(
                "it is not a call, a put or {underlying}; for that, give {underlying} as the symbol, or no symbol and \"underlying\" as the right"
            )),
        }
    }

    /// Negative if short, and in units of the underlying.
    fn quantity(&self, row: &Row, contract: &Contract) -> Result<f64, String> {
        let number = |column: usize, name: &str| {
            row.number(column).filter(|value| value.abs() <= 1e15).ok_or(format!("the {name} is not a number"))
        };
        let given =
            self.multiplier.filter(|&column| !(row.is_blank(column) && matches!(contract, Contract::Underlying)));
        let (multiplier, quantity) =
            (given.map_or(Ok(1.0), |column| number(column, "multiplier"))?, number(self.quantity, "quantity")?);
        match self.side.map(|column| row.text(column).to_lowercase()).as_deref() {
            _ if multiplier <= 0.0 => Err("the multiplier is not positive".to_owned()),
            None => Ok(multiplier * quantity),
            Some("short" | "sell" | "sold" | "s") => Ok(-multiplier * quantity.abs()),
            Some("long" | "buy" | "bought" | "l" | "b") if quantity >= 0.0 => Ok(multiplier * quantity),
            Some(_) => Err("the side is not short, sell, or with a positive quantity long or buy".to_owned()),
        }
    }
}

/// A row that cannot be read is an error, as a risk without it would be wrong.
pub(crate) fn read_positions(path: &Path, underlying: &str, options: &ReadOptions) -> Result<Vec<Position>, FileError> {
    let mut table = Table::open(&Source::new(path)?)?;
    let (layout, _) =
        table.find_header("a quantity, with a symbol or with an expiry, a strike and a right", Layout::of)?;
    let mut rows = Vec::new();
    while let Some(row) = table.next_row()? {
        rows.push(row.clone());
    }
    let expiries = layout.terms.iter().flat_map(|&[expiry, ..]| rows.iter().map(move |row| row.text(expiry)));
    let order = dates::order_of(options.date_order, expiries).map_err(|cause| table.error(cause))?;
    let position = |row: &Row| {
        let contract = layout.contract(row, underlying, order)?;
        Ok(Position { line: row.line(), quantity: layout.quantity(row, &contract)?, contract })
    };
    let located = |row: &Row| position(row).map_err(|cause: String| FileError::new(path, Some(row.line()), cause));
    match rows.is_empty() {
        true => Err(table.error("there are no positions under the header")),
        false => rows.iter().map(located).collect(),
    }
}
