//! Files of rate curves: a row a tenor, or a row a day with a column a tenor.

use std::collections::BTreeMap;
use std::path::Path;

use super::dates::{DateOrder, Moment};
use super::table::{Row, Table};
use super::text::Source;
use super::{FileError, dates};
use crate::market::{CurveKind, CurveTime, RateCurve, Tenor};

/// Above this a rate can only be in percent.
const MAX_DECIMAL: f64 = 0.5;
/// From here up to [`MAX_DECIMAL`] it could be either.
const MAX_LIKELY_DECIMAL: f64 = 0.12;

/// What a file of curves may leave unsaid.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct CurveOptions {
    /// What its values are.
    pub kind: Option<CurveKind>,
    /// What its rates are written in.
    pub unit: Option<RateUnit>,
    /// How its dates are written.
    pub date_order: Option<DateOrder>,
}

/// How a rate of five percent is written.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum RateUnit {
    /// 0.05
    Decimal,
    /// 5
    Percent,
}

/// The curves of a file.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct CurveFile {
    /// Oldest first.
    pub curves: Vec<RateCurve>,
    /// What was assumed or skipped.
    pub notes: Vec<String>,
}

struct Layout {
    date: usize,
    values: Values,
    kind: Option<CurveKind>,
    unit: Option<RateUnit>,
}

enum Values {
    Long { tenor: usize, suffix: &'static str, value: usize },
    Wide(Vec<(usize, Tenor)>),
}

fn layout(header: &Row) -> Option<Layout> {
    let date = header.column(&["date", "asof", "timestamp", "time", "curvedate"])?;
    let (zero, discount) =
        (header.column(&["rate", "zerorate", "zero"]), header.column(&["discount", "discountfactor", "df"]));
    if let Some(value) = zero.or(discount).or(header.column(&["parrate", "swaprate", "value"])) {
        let kind = zero.map(|_| CurveKind::Zero).or(discount.map(|_| CurveKind::Discount));
        return Some(match header.column(&["tenor", "term", "maturity"]) {
            Some(tenor) => Layout { date, values: Values::Long { tenor, suffix: "", value }, kind, unit: None },
            // OptionMetrics' zero curve.
            None => Layout {
                date,
                values: Values::Long { tenor: header.column(&["days"])?, suffix: "D", value },
                kind,
                unit: None,
            },
        });
    }
    let tenor = |(column, heading): (usize, &str)| {
        Some((column, heading.trim_start_matches(|c: char| !c.is_ascii_digit()).parse().ok()?))
    };
    let tenors: Vec<(usize, Tenor)> = header.texts().enumerate().filter_map(tenor).collect();
    let headings: String =
        header.texts().flat_map(str::chars).filter(|c| !c.is_whitespace()).flat_map(char::to_lowercase).collect();
    let marks = [
        ("eon", CurveKind::Eonia),
        ("estr", CurveKind::Estr),
        ("€str", CurveKind::Estr),
        ("sofr", CurveKind::Sofr),
        ("10yr", CurveKind::Treasury),
    ];
    let kind = marks.into_iter().find(|(mark, _)| headings.contains(mark)).map(|(_, kind)| kind);
    let kind = kind.filter(|&kind| kind != CurveKind::Treasury || header.column(&["3mo"]).is_some());
    let unit = matches!(kind, Some(CurveKind::Eonia | CurveKind::Treasury)).then_some(RateUnit::Percent);
    (!tenors.is_empty()).then_some(Layout { date, values: Values::Wide(tenors), kind, unit })
}

/// One row's date as written, its line, and its values.
type Entry = (String, u64, Vec<(Tenor, f64)>);

/// Reads OIS zero rates, discount factors or swap rates, or Treasury yields.
pub fn read_curves(path: &Path, options: &CurveOptions) -> Result<CurveFile, FileError> {
    let mut table = Table::open(&Source::new(path)?)?;
    let expected = "the columns date, tenor and rate, or a date and a column for each tenor";
    let ((layout, mark), _) = table.find_header(expected, |row| Some((layout(row)?, row.column(&["simulated"]))))?;
    let kind = options
        .kind
        .or(layout.kind)
        .ok_or_else(|| table.error("the header does not say what the values are; give --ois-kind"))?;
    let (mut entries, mut percent_signs, mut simulated) = (Vec::<Entry>::new(), false, false);
    while let Some(row) = table.next_row()? {
        simulated |= mark.is_some_and(|column| row.is_true(column));
        percent_signs |= row.texts().any(|cell| cell.ends_with('%'));
        let values = layout.values.read(row).map_err(|cause| FileError::new(path, Some(row.line()), cause))?;
        entries.push((row.text(layout.date).to_owned(), row.line(), values));
    }

    let mut notes = Vec::new();
    let largest = entries.iter().flat_map(|(.., values)| values).map(|(_, value)| value.abs()).fold(0.0, f64::max);
    let divisor = match options.unit.or(percent_signs.then_some(RateUnit::Percent)).or(layout.unit) {
        _ if kind == CurveKind::Discount => 1.0,
        Some(RateUnit::Decimal) => 1.0,
        Some(RateUnit::Percent) => 100.0,
        None if largest <= MAX_LIKELY_DECIMAL => {
            notes.push(format!(
                "rates are taken to be decimals, the highest being {:.2}%; --ois-unit overrides this",
                100.0 * largest
            ));
            1.0
        }
        None if largest <= MAX_DECIMAL => {
            return Err(table.error(format!("rates up to {largest} may be decimals or percent; give --ois-unit")));
        }
        None => {
            notes.push(format!("rates run up to {largest}, so they are taken to be in percent"));
            100.0
        }
    };
    let order = dates::order_of(options.date_order, entries.iter().map(|(text, ..)| text.as_str()))
        .map_err(|cause| table.error(cause))?;
    let mut days: BTreeMap<CurveKey, (u64, Vec<(Tenor, f64)>)> = BTreeMap::new();
    for (text, line, values) in entries {
        let moment = dates::parse(&text, order)
            .ok_or_else(|| FileError::new(path, Some(line), format!("{text:?} is not a date such as 2023-03-10")))?;
        days.entry(key(moment))
            .or_insert((line, Vec::new()))
            .1
            .extend(values.into_iter().map(|(tenor, value)| (tenor, value / divisor)));
    }

    // A holiday's row can hold one stray quote, which is no curve.
    let (fullest, listed) = (days.values().map(|(_, points)| points.len()).max().unwrap_or(0), days.len());
    days.retain(|_, (_, points)| !points.is_empty() && 4 * points.len() >= fullest);
    notes.extend(
        (days.len() < listed)
            .then(|| format!("skipped {} days with under a quarter of the usual tenors", listed - days.len())),
    );
    notes.extend(simulated.then(|| "the rates are simulated".to_owned()));
    if days.is_empty() {
        return Err(table.error("there are no rates under the header"));
    }
    let curve = |((date, instant), (line, points)): (CurveKey, _)| {
        RateCurve::new(instant.map_or(CurveTime::Daily(date), CurveTime::Live), kind, points)
            .map(|mut curve| {
                curve.simulated = simulated;
                curve
            })
            .map_err(|error| FileError::new(path, Some(line), format!("on {date}, {error}")))
    };
    Ok(CurveFile { curves: days.into_iter().map(curve).collect::<Result<_, _>>()?, notes })
}

/// A curve is live if its time of day and zone are both given.
type CurveKey = (jiff::civil::Date, Option<jiff::Timestamp>);

fn key(moment: Moment) -> CurveKey {
    let instant = moment
        .time
        .zip(moment.offset)
        .and_then(|(time, offset)| offset.to_timestamp(moment.date.to_datetime(time)).ok());
    (moment.date, instant)
}

impl Values {
    fn read(&self, row: &Row) -> Result<Vec<(Tenor, f64)>, String> {
        let number = |column: usize| {
            row.number(column).ok_or_else(|| format!("the rate {:?} is not a number", row.text(column)))
        };
        match self {
            &Self::Long { tenor, suffix, value } => {
                let tenor =
                    format!("{}{suffix}", row.text(tenor)).parse::<Tenor>().map_err(|error| error.to_string())?;
                Ok(vec![(tenor, number(value)?)])
            }
            Self::Wide(tenors) => tenors
                .iter()
                .filter(|(column, _)| !row.is_blank(*column))
                .map(|&(column, tenor)| Ok((tenor, number(column)?)))
                .collect(),
        }
    }
}
