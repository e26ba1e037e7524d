//! Files of rate curves.

use std::collections::BTreeMap;
use std::path::Path;

use jiff::civil::Date;

use super::table::Table;
use super::{FileError, dates};
use crate::market::{CurveTime, RateCurve, Tenor};

/// Reads a table of `date,tenor,rate` with zero rates as decimals. Returns a curve a date, oldest first.
pub fn read_curves(path: &Path) -> Result<Vec<RateCurve>, FileError> {
    let mut table = Table::open(path)?;
    let recognise =
        |row: &super::table::Row| Some([row.column(&["date"])?, row.column(&["tenor"])?, row.column(&["rate"])?]);
    let ([date, tenor, rate], _) = table.find_header("the columns date, tenor and rate", recognise)?;

    let mut days: BTreeMap<Date, (u64, Vec<(Tenor, f64)>)> = BTreeMap::new();
    while let Some(row) = table.next_row()? {
        let fault = |cause: String| FileError::new(path, Some(row.line()), cause);
        let day = dates::parse_unambiguous(row.text(date))
            .ok_or_else(|| fault(format!("{:?} is not a date such as 2023-03-10", row.text(date))))?;
        let tenor = row.text(tenor).parse::<Tenor>().map_err(|error| fault(error.to_string()))?;
        let rate = row.number(rate).ok_or_else(|| fault(format!("the rate {:?} is not a number", row.text(rate))))?;
        days.entry(day.date).or_insert((row.line(), Vec::new())).1.push((tenor, rate));
    }
    if days.is_empty() {
        return Err(table.error("there are no rates under the header"));
    }
    let curve = |(day, (line, points))| {
        RateCurve::from_zero_rates(CurveTime::Daily(day), points)
            .map_err(|error| FileError::new(path, Some(line), format!("on {day}, {error}")))
    };
    days.into_iter().map(curve).collect()
}
