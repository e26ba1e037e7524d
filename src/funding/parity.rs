//! Put-call parity in one series: `call - put = discount * (forward - strike)`.

use crate::market::{Right, SeriesChain, StrikeQuotes};
use crate::numerics::stats::{Estimate, biweight, median, robust_scale};

const MIN_STRIKES: usize = 3;
/// The error that all of a series' mids share, in half-spreads. Dealers shade quotes smoothly
/// across strikes, which no number of strikes averages away: on SPX chains, neighbouring expiries'
/// rates differ by several times what the residuals alone would allow.
const SHARED_ERROR: f64 = 0.03;
/// The scatter of mids, in half-spreads, assumed until a series' own residuals outweigh it.
const PRIOR_SCATTER: f64 = 0.3;
const PRIOR_STRIKES: f64 = 2.0;

/// A synthetic forward: long the call and short the put at one strike.
#[derive(Debug, Clone, Copy)]
pub(super) struct Pair {
    strike: f64,
    mid: f64,
    /// The scale of the mid's error.
    noise: f64,
}

pub(super) fn pairs(series: &SeriesChain, tick: f64) -> Vec<Pair> {
    let pair = |quotes: &StrikeQuotes| {
        let (call, put) = (quotes.get(Right::Call).usable(tick).ok()?, quotes.get(Right::Put).usable(tick).ok()?);
        let noise = (call.half_spread().powi(2) + put.half_spread().powi(2)).sqrt() + 0.5 * tick;
        Some(Pair { strike: quotes.strike, mid: call.mid() - put.mid(), noise })
    };
    series.strikes.iter().filter_map(pair).collect()
}

/// The line of synthetic forwards against the strike, through its centre of weight.
#[derive(Debug, Clone, Copy)]
pub(super) struct Line {
    centre_strike: f64,
    /// Its error is independent of the slope's.
    centre_mid: Estimate,
    /// Minus the slope.
    pub(super) discount: Estimate,
    pub(super) strikes: usize,
}

impl Line {
    /// Least squares weighted by the spreads, with outliers given no weight.
    pub(super) fn fit(pairs: &[Pair]) -> Option<Self> {
        // A start that stale quotes cannot bend: median slope between the two halves.
        let far_apart = pairs.iter().zip(&pairs[pairs.len() / 2..]).filter(|(low, high)| low.strike < high.strike);
        let mut discount = median(far_apart.map(|(low, high)| (low.mid - high.mid) / (high.strike - low.strike)))?;
        let mut intercept = median(pairs.iter().map(|pair| pair.mid + discount * pair.strike))?;

        let mut line = None;
        for _ in 0..4 {
            let weights =
                Weights::new(pairs.iter().map(|pair| (pair.mid + discount * pair.strike - intercept, pair.noise)), 2)?;
            let centre_strike = weights.mean(pairs.iter().map(|pair| pair.strike));
            let centre_mid = weights.mean(pairs.iter().map(|pair| pair.mid));
            let strike_variance = weights.mean(pairs.iter().map(|pair| (pair.strike - centre_strike).powi(2)));
            discount = weights.mean(pairs.iter().map(|pair| (centre_strike - pair.strike) * (pair.mid - centre_mid)))
                / strike_variance;
            intercept = centre_mid + discount * centre_strike;
            line = Some(Self {
                centre_strike,
                centre_mid: Estimate { value: centre_mid, error: weights.error_of_mean },
                discount: Estimate { value: discount, error: weights.error_of_mean / strike_variance.sqrt() },
                strikes: weights.used,
            });
        }
        line.filter(|line| (0.05..2.0).contains(&line.discount.value))
    }

    pub(super) fn forward(&self, discount: Estimate) -> Estimate {
        let offset = self.centre_mid.value / discount.value;
        Estimate {
            value: self.centre_strike + offset,
            error: self.centre_mid.error.hypot(offset * discount.error) / discount.value,
        }
    }
}

/// With premiums in coin, parity is `call - put = 1 - strike / forward`.
pub(super) fn coin_forward(pairs: &[Pair]) -> Option<(Estimate, usize)> {
    let inverses: Vec<_> =
        pairs.iter().map(|pair| ((1.0 - pair.mid) / pair.strike, pair.noise / pair.strike)).collect();
    let (Estimate { value, error }, strikes) = robust_mean(&inverses)?;
    (value > 0.0).then(|| (Estimate { value: 1.0 / value, error: error / (value * value) }, strikes))
}

/// For American options. Early exercise bends the line, least where neither leg is deep in the money.
pub(super) fn near_the_money_forward(pairs: &[Pair], discount: f64) -> Option<(Estimate, usize)> {
    let mut nearest = pairs.to_vec();
    nearest.sort_by(|a, b| a.mid.abs().total_cmp(&b.mid.abs()));
    let forwards: Vec<_> =
        nearest.iter().take(5).map(|pair| (pair.strike + pair.mid / discount, pair.noise / discount)).collect();
    robust_mean(&forwards)
}

/// Of values with the scales of their errors. Also returns how many were used.
fn robust_mean(values: &[(f64, f64)]) -> Option<(Estimate, usize)> {
    let middle = median(values.iter().map(|&(value, _)| value))?;
    let weights = Weights::new(values.iter().map(|&(value, noise)| (value - middle, noise)), 1)?;
    let value = weights.mean(values.iter().map(|&(value, _)| value));
    Some((Estimate { value, error: weights.error_of_mean }, weights.used))
}

/// Outlier-resistant weights that sum to 1.
struct Weights {
    weights: Vec<f64>,
    used: usize,
    error_of_mean: f64,
}

impl Weights {
    /// From residuals and their scales, after fitting `parameters` numbers.
    fn new(residuals: impl Iterator<Item = (f64, f64)> + Clone, parameters: usize) -> Option<Self> {
        let standardised = residuals.map(|(residual, noise)| (residual / noise, noise));
        let count = standardised.clone().count() as f64;
        // Few residuals can be tiny by chance, and must not make their neighbours outliers.
        let scale = robust_scale(standardised.clone().map(|(residual, _)| residual))?.max(PRIOR_SCATTER / count.sqrt());

        let (mut weights, mut used, mut squares) = (Vec::with_capacity(count as usize), 0, 0.0);
        for (residual, noise) in standardised {
            let trust = biweight(residual / scale);
            if trust > 0.0 {
                used += 1;
                squares += residual * residual;
            }
            weights.push(trust / (noise * noise));
        }
        if used < MIN_STRIKES {
            return None;
        }
        let total: f64 = weights.iter().sum();
        weights.iter_mut().for_each(|weight| *weight /= total);
        let scatter = (squares + PRIOR_STRIKES * PRIOR_SCATTER.powi(2)) / ((used - parameters) as f64 + PRIOR_STRIKES);
        let error_of_mean = ((scatter + used as f64 * SHARED_ERROR.powi(2)) / total).sqrt();
        Some(Self { weights, used, error_of_mean })
    }

    fn mean(&self, values: impl Iterator<Item = f64>) -> f64 {
        values.zip(&self.weights).map(|(value, weight)| value * weight).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn exact(count: u8, noise: f64) -> Vec<Pair> {
        let strikes = (0..count).map(|i| 3700.0 + 25.0 * f64::from(i));
        strikes.map(|strike| Pair { strike, mid: 0.95 * (4000.0 - strike), noise }).collect()
    }

    #[test]
    fn stale_pairs_at_one_end_do_not_bend_the_line() {
        let mut pairs = exact(40, 0.5);
        pairs[..6].iter_mut().for_each(|pair| pair.mid += 12.0);
        let line = Line::fit(&pairs).unwrap();
        assert!((line.discount.value - 0.95).abs() < 1e-12);
        assert!((line.forward(line.discount).value - 4000.0).abs() < 1e-8);
        assert_eq!(line.strikes, 34);
    }

    #[test]
    fn seven_thin_strikes_give_a_wide_error_and_two_give_no_line() {
        let line = Line::fit(&exact(7, 20.0)).unwrap();
        assert!(line.forward(line.discount).error > 3.0);
        assert!(Line::fit(&exact(2, 0.5)).is_none());
    }
}
