//! Checkpoints and stored alerts, to bytes and back.

use std::sync::Arc;

use prost::Message;

use super::{Timestamp, decode, encode, v1};
use crate::alerts::{AlertKind, Baseline, OpenAlert, Severity};
use crate::engine::Checkpoint;
use crate::market::SeriesKey;
use crate::market::time::is_plausible;
use crate::surface::{WarmSlice, WarmStart};

const VERSION: u32 = 1;

#[derive(Debug, thiserror::Error)]
pub(crate) enum CheckpointError {
    #[error("it is damaged")]
    Damaged,
    #[error("its format is version {0}, and this skewd reads {VERSION}")]
    Newer(u32),
}

impl Checkpoint {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let slice = |slice: &WarmSlice| v1::WarmSlice {
            root: slice.series.root.to_string(),
            expiry: Some(slice.series.expiry.into()),
            coordinates: slice.coordinates.as_slice().to_vec(),
            total_volatility: slice.total_volatility,
        };
        let warm_start = self.warm_start.as_deref().map(|start| v1::WarmStart {
            alpha: start.alpha.get(),
            alpha_chosen: Some(start.alpha_chosen.into()),
            cost_per_quote: start.cost_per_quote,
            slices: start.slices.iter().map(slice).collect(),
        });
        let baseline = self.baseline.map(|Baseline { time, readings, spread, curve_error }| v1::FundingBaseline {
            time: Some(time.into()),
            readings,
            spread,
            curve_error,
        });
        v1::Checkpoint {
            version: VERSION,
            warm_start,
            baseline,
            curves: self.curves.iter().map(|curve| encode::curve(curve)).collect(),
        }
        .encode_to_vec()
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, CheckpointError> {
        fn part<T, U>(stored: Option<T>, read: impl Fn(T) -> Option<U>) -> Result<Option<U>, CheckpointError> {
            stored.map(|stored| read(stored).ok_or(CheckpointError::Damaged)).transpose()
        }
        match v1::Checkpoint::decode(bytes) {
            Ok(v1::Checkpoint { version: VERSION, warm_start: start, baseline: average, curves }) => Ok(Self {
                warm_start: part(start, warm_start)?.map(Arc::new),
                baseline: part(average, baseline)?,
                curves: curves
                    .into_iter()
                    .map(|curve| decode::curve(curve).map(Arc::new).or(Err(CheckpointError::Damaged)))
                    .collect::<Result<_, _>>()?,
            }),
            Ok(newer) if newer.version > VERSION => Err(CheckpointError::Newer(newer.version)),
            _ => Err(CheckpointError::Damaged),
        }
    }
}

fn instant(stamp: Option<Timestamp>) -> Option<jiff::Timestamp> {
    stamp?.instant().filter(|&time| is_plausible(time))
}

fn warm_start(stored: v1::WarmStart) -> Option<WarmStart> {
    let slice = |slice: v1::WarmSlice| {
        let coordinates =
            <[f64; 3]>::try_from(slice.coordinates).ok().filter(|all| all.iter().all(|each| each.abs() < 100.0))?;
        let series = SeriesKey { expiry: instant(slice.expiry)?, root: slice.root.parse().ok()? };
        Some(WarmSlice { series, coordinates: coordinates.into(), total_volatility: slice.total_volatility })
    };
    Some(WarmStart {
        alpha: stored.alpha.try_into().ok()?,
        alpha_chosen: instant(stored.alpha_chosen)?,
        cost_per_quote: stored.cost_per_quote,
        slices: stored.slices.into_iter().map(slice).collect::<Option<_>>()?,
    })
}

fn baseline(v1::FundingBaseline { time, readings, spread, curve_error }: v1::FundingBaseline) -> Option<Baseline> {
    let sound = readings >= 1.0 && spread.is_finite() && curve_error.is_finite();
    sound.then_some(Baseline { time: instant(time)?, readings, spread, curve_error })
}

impl OpenAlert {
    /// From the last `Alert` of its `kind`. `None` if that cleared it.
    pub(crate) fn decode(kind: AlertKind, bytes: &[u8]) -> Option<Self> {
        let alert = v1::Alert::decode(bytes).ok().filter(|alert| alert.change() != v1::AlertChange::Cleared)?;
        let severity = if alert.severity() == v1::Severity::Critical { Severity::Critical } else { Severity::Warning };
        Some(Self {
            kind,
            severity,
            raised_at: instant(alert.raised_at)?,
            value: alert.value,
            threshold: alert.threshold,
        })
    }
}
