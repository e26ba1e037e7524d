//! Scales, and where their ticks go.

use std::ops::Range;

use jiff::Timestamp;
use jiff::civil::Date;
use jiff::tz::TimeZone;
use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};
use plotters::coord::types::RangedCoordf64;

use crate::views::text;

const MAX_TICKS: usize = 7;
const DAY: f64 = 86_400.0;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Scale {
    Linear,
    Log,
    /// Days, spaced by their root, as option prices grow.
    Maturity,
    /// Seconds since 1970.
    Time,
}

impl Scale {
    pub(super) fn position(self, value: f64) -> f64 {
        match self {
            Self::Linear | Self::Time => value,
            Self::Log => value.ln(),
            Self::Maturity => value.sqrt(),
        }
    }

    fn value(self, position: f64) -> f64 {
        match self {
            Self::Linear | Self::Time => position,
            Self::Log => position.exp(),
            Self::Maturity => position.max(0.0).powi(2),
        }
    }

    /// A value in full, for the readout.
    pub(super) fn describe(self, value: f64) -> String {
        match self {
            Self::Linear | Self::Log => text::figures(value, 4),
            Self::Maturity => format!("{value:.1} days"),
            Self::Time => date_text(value, if value % DAY == 0.0 { "%F" } else { "%F %T" }),
        }
    }
}

#[derive(Clone)]
pub(super) struct Axis {
    scale: Scale,
    ends: Range<f64>,
    ticks: Vec<(f64, String)>,
}

impl Axis {
    /// Around `values`, with `margin` times their span to spare at each end. `None` if none has a position.
    pub(super) fn around(scale: Scale, values: impl Iterator<Item = f64>, margin: f64) -> Option<Self> {
        let positions = values.map(|value| scale.position(value)).filter(|position| position.is_finite());
        let (low, high) = positions.map(|at| (at, at)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))?;
        let spare = match scale {
            _ if high - low > 1e-9 * high.abs().max(1e-9) => margin * (high - low),
            Scale::Time => 30.0,
            _ => 0.1 * high.abs().max(1.0),
        };
        let ends = scale.value(low - spare)..scale.value(high + spare);
        let mut ticks = match scale {
            Scale::Linear => Vec::new(),
            Scale::Log => log_ticks(&ends),
            Scale::Maturity => maturity_ticks(&ends),
            Scale::Time => time_ticks(&ends),
        };
        if ticks.len() < 2 && scale != Scale::Time {
            ticks = even_ticks(&ends, if scale == Scale::Maturity { "d" } else { "" });
        }
        (ends.end - ends.start).is_normal().then_some(Self { scale, ends, ticks })
    }

    /// Places from 0 up, of which those named get a tick.
    pub(super) fn named(names: &[&str]) -> Self {
        let ticks = (0_u32..).zip(names).filter(|(_, name)| !name.is_empty());
        let ticks = ticks.map(|(place, name)| (place.into(), (*name).to_owned())).collect();
        Self { scale: Scale::Linear, ends: 0.0..names.len() as f64 - 1.0, ticks }
    }

    /// How far along `value` is, from 0 to 1.
    pub(super) fn share(&self, value: f64) -> f64 {
        let [start, end, at] = [self.ends.start, self.ends.end, value].map(|value| self.scale.position(value));
        (at - start) / (end - start)
    }

    pub(super) fn label(&self, tick: f64) -> String {
        self.ticks.iter().find(|(at, _)| *at == tick).map(|(_, label)| label.clone()).unwrap_or_default()
    }
}

impl Ranged for Axis {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (from, to): (i32, i32)) -> i32 {
        from + (self.share(*value).clamp(0.0, 1.0) * f64::from(to - from)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        self.ticks.iter().map(|&(at, _)| at).filter(|_| !hint.weight().allow_light_points()).collect()
    }

    fn range(&self) -> Range<f64> {
        self.ends.clone()
    }
}

impl ValueFormatter<f64> for Axis {
    fn format_ext(&self, tick: &f64) -> String {
        self.label(*tick)
    }
}

fn even_ticks(ends: &Range<f64>, unit: &str) -> Vec<(f64, String)> {
    if !(ends.end - ends.start).is_normal() {
        return Vec::new();
    }
    let ticks = RangedCoordf64::from(ends.clone()).key_points(MAX_TICKS);
    let step = if let [first, second, ..] = ticks[..] { second - first } else { ends.end - ends.start };
    let decimals = (-(step * 1.001).log10().floor()) as usize;
    let label = |tick: f64| format!("{:.decimals$}{unit}", if tick.abs() < 1e-6 * step { 0.0 } else { tick });
    ticks.into_iter().map(|tick| (tick, label(tick))).collect()
}

fn log_ticks(ends: &Range<f64>) -> Vec<(f64, String)> {
    let decades = ends.start.log10().floor().max(-300.0) as i32..=ends.end.log10().min(300.0) as i32;
    let within = |digits: &[f64]| -> Vec<f64> {
        let ticks = decades.clone().flat_map(|power| digits.iter().map(move |digit| digit * 10_f64.powi(power)));
        ticks.filter(|tick| ends.contains(tick)).collect()
    };
    let ticks = Some(within(&[1.0, 2.0, 5.0])).filter(|fine| fine.len() <= MAX_TICKS).unwrap_or_else(|| within(&[1.0]));
    let label = |tick: f64| if (0.001..1e6).contains(&tick) { text::figures(tick, 1) } else { format!("{tick:.0e}") };
    ticks.iter().step_by(ticks.len().div_ceil(MAX_TICKS).max(1)).map(|&tick| (tick, label(tick))).collect()
}

fn maturity_ticks(ends: &Range<f64>) -> Vec<(f64, String)> {
    const TENORS: [(f64, &str); 10] = [
        (1.0, "1d"),
        (7.0, "1w"),
        (30.0, "1m"),
        (91.0, "3m"),
        (182.0, "6m"),
        (365.0, "1y"),
        (730.0, "2y"),
        (1095.0, "3y"),
        (1825.0, "5y"),
        (3650.0, "10y"),
    ];
    let mut ticks: Vec<_> = TENORS.iter().filter(|(days, _)| ends.contains(days)).collect();
    let least_gap = 0.09 * (ends.end.sqrt() - ends.start.sqrt());
    ticks.dedup_by(|next, kept| next.0.sqrt() - kept.0.sqrt() < least_gap);
    ticks.into_iter().map(|&(days, name)| (days, name.to_owned())).collect()
}

fn time_ticks(ends: &Range<f64>) -> Vec<(f64, String)> {
    const MINUTES: [f64; 16] =
        [0.25, 0.5, 1.0, 2.0, 5.0, 10.0, 30.0, 60.0, 120.0, 240.0, 720.0, 1440.0, 2880.0, 5760.0, 10_080.0, 20_160.0];
    const MONTHS: [usize; 9] = [1, 2, 3, 6, 12, 24, 60, 120, 600];
    let least_step = (ends.end - ends.start) / 5.0;
    let seconds = [1.0, 2.0, 5.0].into_iter().chain(MINUTES.map(|minutes| 60.0 * minutes));
    if let Some(step) = seconds.into_iter().find(|&step| step >= least_step) {
        let ticks = ((ends.start / step).ceil() as i64..=(ends.end / step).floor() as i64).map(|i| i as f64 * step);
        let format = |tick: f64| match step {
            _ if tick % DAY == 0.0 => "%b %-d",
            ..60.0 => "%T",
            _ => "%R",
        };
        return ticks.map(|tick| (tick, date_text(tick, format(tick)))).collect();
    }
    let step = MONTHS.into_iter().find(|&months| months as f64 * 30.0 * DAY >= least_step).unwrap_or(12_000);
    let start = |month: usize| {
        let date = Date::new(i16::try_from(month / 12).ok()?, (month % 12 + 1) as i8, 1).ok()?;
        Some(TimeZone::UTC.to_timestamp(date.into()).ok()?.as_second() as f64)
    };
    let first = (12.0 * (1969.0 + ends.start / (365.25 * DAY))) as usize / step * step;
    let ticks = (first..).step_by(step).map_while(start).take_while(|&tick| tick < ends.end);
    let format = if step < 12 { "%b %Y" } else { "%Y" };
    ticks.filter(|tick| ends.contains(tick)).map(|tick| (tick, date_text(tick, format))).collect()
}

fn date_text(seconds: f64, format: &str) -> String {
    Timestamp::from_second(seconds as i64).map(|time| time.strftime(format).to_string()).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(scale: Scale, from: f64, to: f64) -> Vec<String> {
        Axis::around(scale, [from, to].into_iter(), 0.0).unwrap().ticks.into_iter().map(|(_, label)| label).collect()
    }

    #[test]
    fn ticks_fall_on_round_values_of_each_scale() {
        assert_eq!(labels(Scale::Linear, -0.11, 0.32), ["-0.1", "0.0", "0.1", "0.2", "0.3"]);
        assert_eq!(labels(Scale::Log, 0.15, 6.0), ["0.2", "0.5", "1", "2", "5"]);
        assert_eq!(labels(Scale::Maturity, 20.0, 400.0), ["1m", "3m", "6m", "1y"]);
        assert_eq!(labels(Scale::Time, DAY - 7300.0, DAY + 7300.0), ["22:00", "23:00", "Jan 2", "01:00", "02:00"]);
        assert_eq!(labels(Scale::Time, 29.5 * 365.0 * DAY, 49.0 * 365.0 * DAY), ["2000", "2005", "2010", "2015"]);
    }
}
