//! Volatilities at enough strikes for a client to interpolate the rest.

use super::curve::PriceCurve;
use super::section::{Implied, Section};
use crate::pricing::black::BrokenBound;

/// In annualised volatility, at the middle of each gap. Clients are promised 1 bp everywhere.
const TOLERANCE: f64 = 0.5e-4;
const MAX_DEPTH: u32 = 8;

/// Points from one end of the spline to the other, between which cubic Hermite interpolation in
/// the log of the strike is within the tolerance.
/// Those of an earlier curve, if any, are `hints`.
pub(super) fn build(
    curve: &PriceCurve,
    years: f64,
    hints: impl Iterator<Item = Implied>,
) -> Result<Vec<Implied>, BrokenBound> {
    let (section, tolerance) = (Section::Listed(curve), TOLERANCE * years.sqrt());
    let mut points = Vec::with_capacity(2 * curve.basis.len());
    let mut hints = hints.peekable();
    for x in curve.basis.breaks().iter().map(|strike| strike.ln()) {
        let hint = std::iter::from_fn(|| hints.next_if(|hint| hint.x <= x)).last();
        let point = hint.map_or_else(|| section.implied(x), |hint| section.implied_near(x, hint.volatility))?;
        extend(&mut points, section, point, tolerance, MAX_DEPTH)?;
    }
    Ok(points)
}

fn extend(
    points: &mut Vec<Implied>,
    section: Section<'_>,
    to: Implied,
    tolerance: f64,
    depth: u32,
) -> Result<(), BrokenBound> {
    if let Some(&from) = points.last().filter(|_| depth > 0) {
        let width = to.x - from.x;
        let level = from.volatility.midpoint(to.volatility) + width * (from.slope - to.slope) / 8.0;
        let slope = 1.5 * (to.volatility - from.volatility) / width - 0.25 * (from.slope + to.slope);
        let middle = section.implied_near(from.x.midpoint(to.x), level)?;
        // The slope catches an error that changes sign in the middle.
        if (level - middle.volatility).abs() + 0.15 * width * (slope - middle.slope).abs() > tolerance {
            extend(points, section, middle, tolerance, depth - 1)?;
            return extend(points, section, to, tolerance, depth - 1);
        }
    }
    points.push(to);
    Ok(())
}
