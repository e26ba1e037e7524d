//! Prices against independent references, and against what must hold for any parameters.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use skewd::market::Right;
use skewd::models::{Ats, AtsParameters};
use skewd::pricing::european;

fn law(alpha: f64, years: f64, sigma: f64, k: f64, eta: f64) -> Ats {
    Ats::new(AtsParameters { alpha: alpha.try_into().unwrap(), sigma, k, eta }, years).unwrap()
}

/// The reference is contour integration in 22-digit arithmetic.
#[test]
fn ats_prices_match_the_reference_within_1e_10_of_the_forward() {
    let mut reference = csv::Reader::from_reader(include_str!("../data/ats_prices.csv").as_bytes());
    let rows: Vec<[f64; 7]> = reference.deserialize().map(Result::unwrap).collect();
    assert!(rows.len() > 100);
    for row @ [alpha, years, sigma, k, eta, x, expected] in rows {
        let right = if x >= 0.0 { Right::Call } else { Right::Put };
        let price = european(&law(alpha, years, sigma, k, eta), 1.0, 1.0, x.exp(), right).unwrap();
        assert!((price - expected).abs() < 1e-10, "{row:?} gave {price}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn calls_are_bounded_falling_and_convex_in_the_strike(
        alpha in prop_oneof![Just(0.0), 0.0..0.95],
        ln_years in -9.0..2.0_f64,
        sigma in 0.03..1.0_f64,
        ln_k_over_years in -4.0..2.0_f64,
        eta in 0.0..50.0,
        deviations in -4.0..4.0,
    ) {
        let law = law(alpha, ln_years.exp(), sigma, (ln_years + ln_k_over_years).exp(), eta);
        let strike = f64::exp(deviations * sigma * (0.5 * ln_years).exp()).min(50.0);
        let [low, middle, high] = [0.99, 1.0, 1.01].map(|step| european(&law, 1.0, 1.0, step * strike, Right::Call).unwrap());
        prop_assert!((1.0 - strike).max(0.0) <= middle && middle <= 1.0 + 1e-10);
        prop_assert!(low >= high - 1e-10 && low + high >= 2.0 * middle - 1e-10);
    }
}
