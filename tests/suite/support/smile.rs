//! Reads a published slice as a client would, sharing no code with the fit.

use skewd::wire::v1;

fn normal(x: f64) -> f64 {
    0.5 * libm::erfc(-x / 2_f64.sqrt())
}

/// The out-of-the-money price, with the forward at 1.
pub(crate) fn black(strike: f64, total_volatility: f64) -> f64 {
    let (side, d1) = (if strike >= 1.0 { 1.0 } else { -1.0 }, 0.5 * total_volatility - strike.ln() / total_volatility);
    side * (normal(side * d1) - strike * normal(side * (d1 - total_volatility)))
}

/// The total volatility of an undiscounted price.
pub(crate) fn implied_volatility(price: f64, forward: f64, strike: f64, is_call: bool) -> f64 {
    let option = implied_vol::ImpliedBlackVolatility::builder().option_price(price).forward(forward).strike(strike);
    option.expiry(1.0).is_call(is_call).build().unwrap().calculate::<implied_vol::DefaultSpecialFn>().unwrap()
}

/// By the rule in `surface.proto`. `None` beyond the grid.
pub(crate) fn grid_volatility(slice: &v1::Slice, strike: f64) -> Option<f64> {
    let v1::VolatilityGrid { strikes, volatilities: v, slopes, .. } = slice.grid.as_ref().unwrap();
    let i = strikes.windows(2).position(|ends| (ends[0]..=ends[1]).contains(&strike))?;
    let h = (strikes[i + 1] / strikes[i]).ln();
    let t = (strike / strikes[i]).ln() / h;
    let s = 1.0 - t;
    Some(
        s * s * ((1.0 + 2.0 * t) * v[i] + t * h * slopes[i])
            + t * t * ((1.0 + 2.0 * s) * v[i + 1] - s * h * slopes[i + 1]),
    )
}

/// Checks out-of-the-money prices, with the forward at 1, for each maturity in turn on the same
/// ascending `strikes`: bounds, monotony, convexity and a rise with maturity.
pub(crate) fn assert_no_arbitrage(strikes: &[f64], maturities: impl Iterator<Item = Vec<f64>>) {
    let mut earlier = vec![0.0; strikes.len()];
    for (index, prices) in maturities.enumerate() {
        let (mut last_slope, mut from) = (0.0, (0.0, 0.0));
        for ((&strike, &price), &before) in strikes.iter().zip(&prices).zip(&earlier) {
            assert!(
                price >= 0.0 && price >= before * (1.0 - 1e-10),
                "maturity {index}, strike {strike}: {price} after {before}"
            );
            let put = price + (strike - 1.0).max(0.0);
            let (slope, rounding) =
                ((put - from.1) / (strike - from.0), 1e-14 * put.max(price) / (strike - from.0) + 1e-12);
            assert!(
                slope >= last_slope - 20.0 * rounding && slope <= 1.0 + rounding,
                "maturity {index}, strike {strike}: slope {slope} after {last_slope}"
            );
            (last_slope, from) = (slope, (strike, put));
        }
        earlier = prices;
    }
}
