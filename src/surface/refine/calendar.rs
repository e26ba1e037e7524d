//! Keeps neighbouring expiries apart.

use super::Refined;
use super::problem::Problem;
use crate::surface::arbitrage::{calendar_breaches, is_butterfly_free};
use crate::surface::curve::PriceCurve;

/// The least rise in price to the next expiry, as a share of the price at the money. The proof
/// needs room.
const MARGIN: f64 = 2e-4;
/// How often breaches are added as constraints before a slice falls back.
const MAX_ROUNDS: u32 = 8;

/// How far a later price must be over `price`.
fn margin(price: f64, at_the_money: f64) -> f64 {
    (MARGIN * (price * at_the_money).sqrt()).min(0.02 * price)
}

pub(super) fn add_ceilings(problem: &mut Problem, later: &Refined) {
    let (at_the_money, basis) = (later.curve.value(1.0).price, std::sync::Arc::clone(&problem.frame.basis));
    for &strike in basis.breaks() {
        let price = later.curve.value(strike).price;
        problem.add_ceiling(
            strike,
            price - 2.0 * margin(price, at_the_money),
            0.3 * later.deviation(strike).min(price),
        );
    }
}

/// Makes `slice` free of arbitrage by itself and against `earlier`, and says whether it now is.
pub(super) fn lift_over(slice: &mut Refined, problem: &mut Problem, earlier: &PriceCurve) -> bool {
    let (at_the_money, mut masses) = (earlier.value(1.0).price, None);
    for round in 0..=MAX_ROUNDS {
        let mut strikes = calendar_breaches(earlier, &slice.curve);
        if strikes.is_empty() && is_butterfly_free(&slice.curve) {
            return true;
        }
        if round == 0 {
            strikes.extend(slice.curve.basis.breaks().windows(2).flat_map(|ends| [ends[1], ends[0].midpoint(ends[1])]));
        }
        for strike in strikes {
            let price = earlier.value(strike).price;
            let margin = margin(price, at_the_money);
            problem.add_floor(strike, price + 2.0 * margin, margin / f64::from(1 << round));
        }
        let start = masses.unwrap_or_else(|| slice.masses.clone());
        let Some(solution) = (round < MAX_ROUNDS).then(|| problem.solve(start)).flatten() else { break };
        (slice.curve, masses) = (slice.frame.curve(solution.coefficients), Some(solution.masses));
    }
    fall_back(slice, earlier)
}

/// A spline whose coefficients are a convex function's values is convex, and lies over it.
fn fall_back(slice: &mut Refined, earlier: &PriceCurve) -> bool {
    let higher = |&centre: &f64| slice.curve.value(centre).price.max((1.0 + MARGIN) * earlier.value(centre).price);
    let coefficients = slice.curve.basis.centres().iter().map(higher).collect();
    (slice.curve, slice.fallback) = (slice.frame.curve(coefficients), true);
    is_butterfly_free(&slice.curve) && calendar_breaches(earlier, &slice.curve).is_empty()
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::funding::{self, FundingSettings, Market};
    use crate::market::{Book, Product};
    use crate::sources::SimulatedMarket;
    use crate::surface::{self, SurfaceSettings};

    /// The 30th slice of the simulated market, with its volatility times `scale`.
    fn refined(scale: f64) -> Refined {
        let (product, time) = (Product::preset("SPX").unwrap(), "2024-01-10T15:00Z".parse().unwrap());
        let (mut market, mut book) = (SimulatedMarket::new(product.clone(), time, 1), Book::default());
        market.volatility_scale = scale;
        let mut batch = market.snapshot();
        batch.series = vec![batch.series.swap_remove(30)];
        book.apply(&product, batch, time, time);
        let chain = book.consolidate(&product).unwrap();
        let market = Market {
            product: &product,
            settings: FundingSettings::default(),
            chain: &chain,
            reference: None,
            spot: None,
        };
        let mut surface =
            surface::fit(&product, &chain, &funding::estimate(&market, None), SurfaceSettings::default(), None, None)
                .unwrap();
        Arc::into_inner(surface.slices.remove(0).refined).unwrap()
    }

    #[test]
    fn a_slice_that_crosses_the_one_before_falls_back_to_just_above_it_and_says_so() {
        // A later slice has the wider frame and the fatter tails, whatever its quotes.
        let (mut slice, earlier, lower) = (refined(1.2), refined(1.0).curve, refined(0.9).curve);
        slice.curve =
            slice.frame.curve(slice.curve.basis.centres().iter().map(|&centre| lower.value(centre).price).collect());
        assert!(!calendar_breaches(&earlier, &slice.curve).is_empty());
        assert!(fall_back(&mut slice, &earlier) && slice.fallback);
        assert!((1.0..1.05).contains(&(slice.curve.value(1.0).price / earlier.value(1.0).price)));
    }
}
