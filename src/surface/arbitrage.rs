//! Proofs that published prices admit no arbitrage, at any strike and not just on a grid.

use super::curve::{self, PriceCurve, Value};

/// What rounding can do to a slope or a relative price.
const ROUNDING: f64 = 1e-12;
/// Halvings of a piece before a gap that is too narrow to prove counts as a breach.
const MAX_DEPTH: u32 = 12;

/// A spline is convex if its control polygon is. Each tail is convex, and must meet it convexly.
pub(super) fn is_butterfly_free(curve: &PriceCurve) -> bool {
    let masses = curve::masses(curve.basis.centres(), &curve.coefficients);
    let (low, high) = curve.range();
    let meets = |end: Value, mass: f64| end.price > 0.0 && end.slope.abs() <= mass * (1.0 + 1e-9);
    curve.tails.left > 1.0
        && curve.tails.right > 0.0
        && masses.iter().all(|&mass| mass >= -ROUNDING)
        && meets(curve.value(low), masses[0])
        && meets(curve.value(high), masses[masses.len() - 1])
}

/// Strikes at which `later` cannot be shown to be above `earlier`: none if there is no calendar
/// arbitrage. Both must be free of butterflies.
pub(super) fn calendar_breaches(earlier: &PriceCurve, later: &PriceCurve) -> Vec<f64> {
    let ((low, high), (earlier_low, earlier_high)) = (later.range(), earlier.range());
    let mut breaches = Vec::new();
    // Past both splines, tails that are in order at the ends stay so if their powers are.
    breaches.extend((earlier_low < low || later.tails.left > earlier.tails.left).then_some(low));
    breaches.extend((earlier_high > high || later.tails.right > earlier.tails.right).then_some(high));

    let pair = Pair { earlier, later };
    let probes: Vec<Probe> = later.basis.breaks().iter().map(|&strike| pair.probe(strike)).collect();
    for ends in probes.windows(2) {
        let mut to = ends[1];
        if to.strike == 1.0 {
            // Coming from the left it is the put's slope that counts.
            to.later.slope += 1.0;
        }
        breaches.extend(pair.breach(ends[0], to, MAX_DEPTH));
    }
    breaches
}

struct Pair<'a> {
    earlier: &'a PriceCurve,
    later: &'a PriceCurve,
}

#[derive(Clone, Copy)]
struct Probe {
    strike: f64,
    earlier: f64,
    later: Value,
}

impl Pair<'_> {
    fn probe(&self, strike: f64) -> Probe {
        Probe { strike, earlier: self.earlier.value(strike).price, later: self.later.value(strike) }
    }

    /// A convex curve lies under its chord and over its tangents, so it is enough that the later
    /// one's tangents at the ends stay over the earlier one's chord.
    fn breach(&self, from: Probe, to: Probe, depth: u32) -> Option<f64> {
        let gaps = [from, to].map(|probe| probe.later.price - probe.earlier * (1.0 + ROUNDING));
        if let Some((_, probe)) = gaps.iter().zip([from, to]).find(|(gap, _)| gap.is_nan() || **gap < 0.0) {
            return Some(probe.strike);
        }
        let width = to.strike - from.strike;
        let chord = (to.earlier - from.earlier) / width;
        // How far from its end a tangent stays over the chord.
        let reach = |gap: f64, closing: f64| if closing > 0.0 { gap / closing } else { width };
        if reach(gaps[0], chord - from.later.slope) + reach(gaps[1], to.later.slope - chord) >= width {
            return None;
        }
        let middle = self.probe(from.strike.midpoint(to.strike));
        if depth == 0 {
            return Some(middle.strike);
        }
        self.breach(from, middle, depth - 1).or_else(|| self.breach(middle, to, depth - 1))
    }
}
