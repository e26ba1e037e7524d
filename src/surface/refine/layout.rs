//! Where one expiry's knots go, and the ATS prior on them.

use std::sync::Arc;

use nalgebra::Vector3;

use super::Frame;
use crate::numerics::bspline::Basis;
use crate::pricing::PricingError;
use crate::pricing::contour::{self, Accuracy};
use crate::surface::Smile;
use crate::surface::backbone::AtsSlice;
use crate::surface::curve::{self, ORDER, Tails};

/// Breaks are about even in `asinh((x - mode) / width)`, in units of the total volatility.
const MODE: f64 = 0.4;
const WIDTH: f64 = 1.0;
const STEP: f64 = 0.22;
/// Polynomials in the strike follow a power law badly over longer steps of its log.
const MAX_STEP: f64 = 0.3;
/// No strike further than this from the forward, in logs, is fitted.
const MAX_REACH: f64 = 6.0;
/// ATS's tails are too thin for the far wings, so the prior has this much of a heavy-tailed law.
const HEAVY_SHARE: f64 = 0.02;
/// Knots and prior are kept until the volatility or ATS's coordinates drift this far, in logs.
const MAX_DRIFT: f64 = 0.15;

#[derive(Debug, Clone)]
pub(in crate::surface) struct Layout {
    pub(super) basis: Arc<Basis<ORDER>>,
    /// Of each of [`curve::masses`], up to a constant.
    pub(super) ln_prior: Arc<[f64]>,
    /// One over the distance from each centre to the one before, with 0 at both ends.
    pub(super) inverse_gaps: Arc<[f64]>,
    scale: f64,
    prior_from: (f64, Vector3<f64>),
}

/// Wings that fall more slowly as the total volatility grows, as they must from one expiry to the next.
fn tails(total_volatility: f64) -> Tails {
    Tails { left: 2.0 + 0.15 / total_volatility, right: 1.0 + 0.7 / total_volatility }
}

/// A frame for each smile and its ATS slice, on the previous knots where those will do. If they
/// are `linked`, each reaches as far as the last and has tails as heavy.
pub(in crate::surface) fn frames<'a>(
    slices: impl Iterator<Item = (&'a Smile, &'a AtsSlice, Option<&'a Frame>)>,
    linked: bool,
) -> Result<Vec<Frame>, PricingError> {
    let (mut cover, mut total_volatility) = ((1.0, 1.0), 0.0_f64);
    let frame = |(smile, ats, previous): (_, &AtsSlice, Option<&Frame>)| {
        let (layout, widest) = (
            Layout::new(smile, ats, cover, previous.map(|frame| &**frame))?,
            total_volatility.max(ats.total_volatility),
        );
        if linked {
            (cover, total_volatility) = (layout.basis.range(), widest);
        }
        Ok(Frame::new(layout, tails(widest)))
    };
    slices.map(frame).collect()
}

/// The strikes that knots must span, with `slack` to spare in their logs.
fn reach(smile: &Smile, scale: f64, slack: f64) -> (f64, f64) {
    let (lowest, highest) = smile.quoted_range();
    let (left, right) = ((-lowest).max(4.0 * scale) * slack, highest.max(3.0 * scale) * slack);
    ((-left.min(MAX_REACH)).exp(), right.min(MAX_REACH).exp())
}

impl Layout {
    pub(in crate::surface) fn spans(&self, smile: &Smile) -> bool {
        let ((low, high), needed) = (self.basis.range(), reach(smile, self.scale, 1.1));
        low <= needed.0 && high >= needed.1
    }

    fn new(smile: &Smile, ats: &AtsSlice, cover: (f64, f64), previous: Option<&Self>) -> Result<Self, PricingError> {
        let scale = ats.total_volatility.clamp(1e-5, 3.0);
        let kept = previous.filter(|previous| {
            let (low, high) = previous.basis.range();
            (scale / previous.scale).ln().abs() < MAX_DRIFT
                && previous.spans(smile)
                && low <= cover.0
                && high >= cover.1
        });
        let prior_from = (ats.law.alpha(), ats.coordinates);
        let (basis, scale) = match kept {
            Some(kept)
                if kept.prior_from.0 == prior_from.0 && (kept.prior_from.1 - prior_from.1).amax() < MAX_DRIFT =>
            {
                return Ok(kept.clone());
            }
            Some(kept) => (Arc::clone(&kept.basis), kept.scale),
            None => {
                let (low, high) = reach(smile, scale, 1.5);
                (Arc::new(Basis::clamped(&breaks(scale, low.min(cover.0), high.max(cover.1)))), scale)
            }
        };
        let inverse_gaps = [0.0]
            .into_iter()
            .chain(basis.centres().windows(2).map(|pair| 1.0 / (pair[1] - pair[0])))
            .chain([0.0])
            .collect();
        Ok(Self { ln_prior: ln_prior(&basis, ats, scale)?, inverse_gaps, basis, scale, prior_from })
    }
}

fn breaks(scale: f64, low: f64, high: f64) -> Vec<f64> {
    let side = |end: f64| {
        let step = |x: f64| (STEP * (WIDTH * scale).hypot(x - MODE * scale)).min(MAX_STEP).copysign(end.ln());
        let outwards = std::iter::successors(Some(0.0), move |&x| Some(x + step(x)));
        let inside = outwards.take_while(move |&x| (x + 0.5 * step(x)).abs() < end.ln().abs());
        inside.skip(1).map(f64::exp).chain([end]).collect::<Vec<_>>()
    };
    side(low).into_iter().rev().chain([1.0]).chain(side(high)).collect()
}

fn ln_prior(basis: &Basis<ORDER>, ats: &AtsSlice, scale: f64) -> Result<Arc<[f64]>, PricingError> {
    let logs: Vec<f64> = basis.centres().iter().map(|centre| centre.ln()).collect();
    let masses = curve::masses(basis.centres(), &contour::prices(&ats.law, &logs, Accuracy::FIT)?);
    let (tails, last) = (tails(scale), logs.len() - 1);
    let ln_mass = |(i, mass): (usize, &f64)| {
        let width = match i {
            0 => 1.0 / (tails.left - 1.0),
            _ if i == last => 1.0 / (tails.right + 1.0),
            _ => 0.5 * (logs[i + 1] - logs[i - 1]),
        };
        let x = logs[i];
        let heavy = (1.0 + (x / scale).powi(2)).powi(-2) * x.min(-2.0 * x).exp() / scale;
        (mass.max(0.0) + HEAVY_SHARE * heavy * width).ln()
    };
    Ok(masses.iter().enumerate().map(ln_mass).collect())
}
