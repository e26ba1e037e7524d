//! Every model by every method: against independent references, each other, and what must always hold.

use num_complex::Complex64;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use skewd::market::Right::{self, Call, Put};
use skewd::models::{Law, Model, Parameters};
use skewd::pricing::Method::{self, Auto, CarrMadan, Contour, Cos, FractionalFft, Lewis, Mixture};
use skewd::pricing::{European, NoLocalVolatility, PricingError, local_volatilities};

use crate::support::*;

const ON_GRIDS: [Method; 4] = [Lewis, CarrMadan, FractionalFft, Cos];

fn options(right: Right) -> European {
    European::new(right, 1.0, 1.0).unwrap()
}

fn black_call(forward: f64, strike: f64, total_volatility: f64) -> f64 {
    forward * black(strike / forward, total_volatility) + (forward - strike).max(0.0)
}

fn law(text: &str, years: f64) -> Law {
    model(text).law(years).unwrap()
}

#[track_caller]
fn assert_near(found: &[f64], expected: &[f64], tolerance: f64, case: impl std::fmt::Debug) {
    assert!(
        found.iter().zip(expected).all(|(a, b)| (a - b).abs() <= tolerance),
        "{case:?}: {found:?} against {expected:?}"
    );
}

/// The reference is contour integration in 22-digit arithmetic.
#[test]
fn ats_prices_match_the_reference_within_1e_10_of_the_forward() {
    let mut reference = csv::Reader::from_reader(include_str!("../data/ats_prices.csv").as_bytes());
    let rows: Vec<[f64; 7]> = reference.deserialize().map(Result::unwrap).collect();
    assert!(rows.len() > 100);
    for row @ [alpha, years, sigma, k, eta, x, expected] in rows {
        let law = Model::new(Parameters::NormalTemperedStable { alpha, sigma, k, eta }).unwrap().law(years).unwrap();
        for (method, tolerance) in [(Auto, 1e-10), (Mixture, 1e-9)] {
            let price = options(if x >= 0.0 { Call } else { Put }).by(method).prices(&law, &[x.exp()]).unwrap();
            assert_near(&price, &[expected], tolerance, (method, row));
        }
    }
}

/// The reference is quadrature in 20-digit arithmetic.
#[test]
fn the_other_models_match_the_reference_within_1e_9_of_the_spot() {
    type Row = (String, String, f64, f64, f64, f64, f64, String, f64);
    let rows: Vec<Row> = csv::Reader::from_reader(include_str!("../data/model_prices.csv").as_bytes())
        .deserialize()
        .map(Result::unwrap)
        .collect();
    assert_eq!(rows.len(), 16);
    for (family, parameters, spot, strike, years, rate, dividend, right, expected) in rows {
        let (law, right) = (law(&format!("{family} {parameters}"), years), if right == "call" { Call } else { Put });
        let option = European::new(right, spot * ((rate - dividend) * years).exp(), (-rate * years).exp()).unwrap();
        assert_near(&option.prices(&law, &[strike]).unwrap(), &[expected], 1e-9 * spot, &parameters);
        for method in ON_GRIDS {
            match option.by(method).prices(&law, &[strike]) {
                Err(PricingError::SlowDecay) => assert!(family == "vg" && years <= 0.25, "{method:?} {parameters}"),
                found => assert_near(&found.unwrap(), &[expected], 1e-6 * spot, (method, &parameters)),
            }
        }
    }
}

#[test]
fn every_model_is_a_martingale_with_bounded_convex_prices_on_which_the_methods_agree() {
    let strikes: Vec<f64> = (10..=36).map(|twentieths| f64::from(twentieths) / 20.0).collect();
    for (name, model) in every_model() {
        for years in [0.5, 3.0] {
            let (law, case) = (model.law(years).unwrap(), (name, years));
            assert!((law.characteristic_function(Complex64::new(1e-9, -1.0)) - 1.0).norm() < 1e-8, "{case:?}");
            assert!(law.moment_strip().0 < 0.0 && law.moment_strip().1 > 1.0);

            let [calls, puts] = [Call, Put].map(|right| options(right).prices(&law, &strikes).unwrap());
            assert!(
                calls.windows(3).all(|near| near[0] >= near[1] && near[0] + near[2] >= 2.0 * near[1] - 1e-12),
                "{case:?}"
            );
            for ((strike, call), put) in strikes.iter().zip(&calls).zip(&puts) {
                assert!(
                    ((1.0 - strike).max(0.0)..1.0).contains(call) && (call - put - 1.0 + strike).abs() < 1e-12,
                    "{case:?}"
                );
            }
            let [lower, higher] = [-1e-5, 1e-5]
                .map(|step| options(Put).prices(&law, &strikes.iter().map(|k| k + step).collect::<Vec<_>>()).unwrap());
            let slopes: Vec<f64> = lower.iter().zip(higher).map(|(lower, higher)| (higher - lower) / 2e-5).collect();
            let digitals = options(Put).digital().prices(&law, &strikes).unwrap();
            assert_near(&digitals, &slopes, 1e-6, case);

            for method in ON_GRIDS.into_iter().chain([Mixture]) {
                match options(Call).by(method).prices(&law, &strikes) {
                    Err(PricingError::NotTemperedStable) if method == Mixture => continue,
                    found => assert_near(&found.unwrap(), &calls, 2e-9, (method, case)),
                }
                assert_near(
                    &options(Put).digital().by(method).prices(&law, &strikes).unwrap(),
                    &digitals,
                    1e-7,
                    (method, case),
                );
            }
        }
    }
}

#[test]
fn cumulants_and_strips_match_closed_forms() {
    let merton = law("merton sigma=0.1 lambda=2 mu=-0.1 delta=0.2", 0.5).cumulants();
    assert_near(&merton, &[-0.0025 - (-0.08_f64).exp_m1() - 0.1, 0.055, -0.013, 0.0073], 1e-11, "merton");
    let heston = law("heston v0=0.09 kappa=2 theta=0.04 xi=1 rho=-0.5", 1.0);
    assert_near(&heston.cumulants(), &[-0.02 + 0.0125 * (-2.0_f64).exp_m1()], 1e-11, "heston");
    // Towards each edge of the strip, the moment grows without limit.
    for edge in <[f64; 2]>::from(heston.moment_strip()) {
        let moment = |share: f64| heston.characteristic_function(Complex64::new(0.0, -share * edge)).re.ln();
        assert!(moment(0.9999) > 8.0 * moment(0.999) && moment(0.999) > 8.0 * moment(0.99), "{edge}");
    }
}

#[test]
fn special_cases_are_black_scholes_or_each_other() {
    let strikes = [0.7, 1.0, 1.3];
    let prices = |text| options(Call).prices(&law(text, 0.75), &strikes).unwrap();
    for text in [
        "bs sigma=0.2",
        "heston v0=0.04 kappa=1 theta=0.04 xi=0 rho=-0.7",
        "heston v0=0.04 kappa=1 theta=0.04 xi=1e-11 rho=-0.7",
        "merton sigma=0.2 lambda=0 mu=-0.1 delta=0.1",
        "kou sigma=0.2 lambda=0 p=0.4 eta1=10 eta2=5",
        "bns v0=0.04 kappa=1e-12 lambda=0 jump=0.1 rho=-1",
    ] {
        assert_near(&prices(text), &strikes.map(|strike| black_call(1.0, strike, 0.2 * 0.75_f64.sqrt())), 1e-11, text);
    }
    for (one, other) in [
        ("vgsa sigma=0.12 nu=0.2 theta=-0.14 kappa=1 eta=1 lambda=0", "vg sigma=0.12 nu=0.2 theta=-0.14"),
        ("cgmy c=5 g=10 m=20 y=0", "vg sigma=0.22360679774997896 nu=0.2 theta=-0.25"),
        ("cgmy c=0.2 g=4 m=12 y=1", "cgmy c=0.2 g=4 m=12 y=0.999999999999"),
        ("ats-power alpha=0.5 sigma=0.2 k=1 eta=2 beta=0 delta=0", "nts alpha=0.5 sigma=0.2 k=1 eta=2"),
    ] {
        assert_near(&prices(one), &prices(other), 1e-11, one);
    }
}

#[test]
fn an_option_far_out_of_reach_is_worth_exactly_nothing_by_every_method() {
    let law = law("heston v0=0.007 kappa=0.8 theta=0.007 xi=0.1 rho=-0.2", 1.0 / 365.0);
    for method in ON_GRIDS.into_iter().chain([Auto]) {
        assert_eq!(
            European::new(Call, 100.0, 1.0).unwrap().by(method).prices(&law, &[200.0]),
            Ok(vec![0.0]),
            "{method:?}"
        );
    }
}

#[test]
fn jumps_of_one_size_match_mertons_own_series() {
    let (count, jump, strikes) = (40.0_f64, -0.05_f64, [0.6, 1.0, 1.4]);
    let terms = (0..200)
        .map(f64::from)
        .map(|n| ((n * count.ln() - count - libm::lgamma(n + 1.0)).exp(), (n * jump - count * jump.exp_m1()).exp()));
    let expected =
        strikes.map(|strike| terms.clone().map(|(chance, forward)| chance * black_call(forward, strike, 0.01)).sum());
    for method in ON_GRIDS.into_iter().chain([Auto]) {
        let found =
            options(Call).by(method).prices(&law("merton sigma=0.01 lambda=40 mu=-0.05 delta=0", 1.0), &strikes);
        assert_near(&found.unwrap(), &expected, 1e-9, method);
    }
}

/// The expected prices are a separate integration of Lewis's formula.
#[test]
fn bates_with_jumps_of_nearly_one_size_is_priced_on_the_contour() {
    let bates = |delta: f64| {
        law(&format!("bates v0=0.069 kappa=4.3 theta=0.043 xi=0.81 rho=-0.4 lambda=0.42 mu=-0.09 delta={delta}"), 0.78)
    };
    let (strikes, expected) = ([0.8, 0.9, 1.0, 1.1], [0.216_534, 0.137_670, 0.076_305, 0.036_417]);
    let by = |method, law: &Law| options(Call).by(method).prices(law, &strikes).unwrap();
    assert_near(&by(Contour, &bates(0.0088)), &expected, 1e-6, "bates");
    for delta in [0.0, 0.003, 0.02, 0.04] {
        assert_near(&by(Contour, &bates(delta)), &by(Lewis, &bates(delta)), 1e-9, delta);
    }
}

#[test]
fn the_error_bounds_hold_where_the_errors_are_large_enough_to_see() {
    let (law, strikes) = (law("vg sigma=0.12 nu=0.2 theta=-0.14", 0.05), [0.95, 1.0065, 1.05]);
    for method in [Lewis, CarrMadan, FractionalFft] {
        let (calls, exact) = (options(Call).by(method), options(Call).prices(&law, &strikes).unwrap());
        let bounds = calls.error_bounds(&law, &strikes).unwrap().unwrap();
        assert!(bounds.truncation > 1e-10);
        assert_near(&calls.prices(&law, &strikes).unwrap(), &exact, bounds.truncation + bounds.discretisation, method);
    }
}

#[test]
fn impossible_parameters_name_the_broken_condition() {
    for (text, cause) in [
        ("bs sigma=0", "sigma must be positive"),
        ("merton sigma=0.1 lambda=-1 mu=0 delta=0.1", "lambda must be 0 or more"),
        ("kou sigma=0.1 lambda=1 p=0.5 eta1=1 eta2=5", "eta1 must be above 1"),
        ("vg sigma=0.2 nu=2 theta=0.6", "must be under 1"),
        ("nig alpha=2 beta=-2 delta=1", "above -alpha"),
        ("cgmy c=1 g=5 m=5 y=2", "y must be under 2"),
        ("heston v0=0.04 kappa=1 theta=0.04 xi=0.3 rho=-1.1", "rho must be from -1 to 1"),
        ("heston v0=NaN kappa=1 theta=0.04 xi=0.3 rho=0", "v0 must be finite"),
        ("bns v0=0.04 kappa=1 lambda=1 jump=0.5 rho=2", "under 1 / jump"),
        ("ats-power alpha=0.5 sigma=0.2 k=1 eta=1 beta=1.4 delta=0", "beta must be from 0"),
        ("ats-power alpha=0.5 sigma=0.2 k=1 eta=1 beta=0.5 delta=-0.5", "delta must be at most 0, and above"),
        ("sato alpha=0.5 sigma=1 k=1 eta=0 gamma=1", "the forward is infinite"),
        ("vgsa sigma=0.3 nu=0.5 theta=0.5 kappa=0.1 eta=1 lambda=3", "the forward is infinite"),
    ] {
        let error = try_model(text).and_then(|model| model.law(10.0)).unwrap_err().to_string();
        assert!(error.contains(cause), "{text}: {error}");
    }
}

#[test]
fn local_volatility_matches_differences_of_prices_and_is_absent_out_of_reach() {
    for (name, model) in every_model() {
        let call = |years, strike| options(Call).prices(&model.law(years).unwrap(), &[strike]).unwrap()[0];
        for (strike, found) in [1.15, 0.8].into_iter().zip(local_volatilities(&model, 1.0, &[1.15, 0.8]).unwrap()) {
            let (rise, bend) = (
                call(1.001, strike) - call(0.999, strike),
                call(1.0, strike + 1e-3) + call(1.0, strike - 1e-3) - 2.0 * call(1.0, strike),
            );
            assert_near(&[found.unwrap()], &[(1e-3 * rise / bend).sqrt() / strike], 2e-4, name);
        }
        assert_eq!(local_volatilities(&model, 0.1, &[1e9]).unwrap(), [Err(NoLocalVolatility::Unreached)], "{name}");
    }
}

fn scale(range: std::ops::Range<f64>) -> impl Strategy<Value = f64> {
    (range.start.ln()..range.end.ln()).prop_map(f64::exp)
}

fn parameters() -> impl Strategy<Value = Parameters> {
    let heston = || (scale(0.002..1.0), scale(0.05..20.0), scale(0.002..1.0), scale(0.01..3.0), -0.98..0.9);
    let jumps = || (scale(0.01..30.0), -0.5..0.3, scale(0.005..0.5));
    prop_oneof![
        (0.0..0.95, scale(0.03..1.0), scale(0.001..3.0), 0.0..50.0)
            .prop_map(|(alpha, sigma, k, eta)| Parameters::NormalTemperedStable { alpha, sigma, k, eta }),
        (scale(0.02..1.0), jumps()).prop_map(|(sigma, (lambda, mu, delta))| Parameters::Merton {
            sigma,
            lambda,
            mu,
            delta
        }),
        (scale(0.02..1.0), scale(0.01..50.0), 0.0..1.0, scale(1.5..99.0), scale(0.5..99.0))
            .prop_map(|(sigma, lambda, p, eta1, eta2)| Parameters::Kou { sigma, lambda, p, eta1, eta2 }),
        (scale(0.01..3.0), scale(0.5..50.0), scale(1.5..50.0), -0.5..1.8).prop_map(|(c, g, m, y)| Parameters::Cgmy {
            c,
            g,
            m,
            y
        }),
        heston().prop_map(|(v0, kappa, theta, xi, rho)| Parameters::Heston { v0, kappa, theta, xi, rho }),
        (heston(), jumps()).prop_map(|((v0, kappa, theta, xi, rho), (lambda, mu, delta))| Parameters::Bates {
            v0,
            kappa,
            theta,
            xi,
            rho,
            lambda,
            mu,
            delta
        }),
        (scale(0.05..0.5), scale(0.005..0.5), -0.6..-0.15, scale(0.1..10.0), scale(0.2..5.0), scale(0.1..8.0))
            .prop_map(|(sigma, nu, theta, kappa, eta, lambda)| Parameters::Vgsa {
                sigma,
                nu,
                theta,
                kappa,
                eta,
                lambda
            }),
        (scale(0.002..0.5), scale(0.05..20.0), scale(0.05..20.0), scale(0.002..0.3), -10.0..2.0)
            .prop_map(|(v0, kappa, lambda, jump, rho)| Parameters::Bns { v0, kappa, lambda, jump, rho }),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    /// The contour leaves the strip, where a logarithm could change its branch. Lewis's line does not.
    #[test]
    fn calls_are_bounded_convex_and_the_same_on_a_straight_line(parameters in parameters(), years in scale(0.002..15.0), deviations in -3.0..3.0) {
        let law = Model::new(parameters).unwrap().law(years).unwrap();
        let strike = f64::exp(deviations * law.cumulants()[1].sqrt().min(1.0));
        let calls = options(Call).by(Contour).prices(&law, &[0.99 * strike, strike, 1.01 * strike]).unwrap();
        prop_assert!((1.0 - strike).max(0.0) <= calls[1] && calls[1] <= 1.0);
        prop_assert!(calls[0] >= calls[2] - 1e-10 && calls[0] + calls[2] >= 2.0 * calls[1] - 1e-10);
        let straight = options(Call).by(Lewis);
        if straight.error_bounds(&law, &[strike]).is_ok_and(|bounds| bounds.unwrap().truncation < 1e-10) {
            prop_assert!((straight.prices(&law, &[strike]).unwrap()[0] - calls[1]).abs() < 1e-9);
        }
    }

    #[test]
    fn absurd_parameters_give_an_error_or_a_price_within_its_bounds(
        family in prop::sample::select(skewd::models::Family::ALL),
        values in prop::collection::vec(prop::sample::select(vec![0.0, 1e-300, 1e-9, 0.3, 0.5, 1.0, 1.5, 40.0, 1e9, 1e300, -0.4, -1e9]), 9),
    ) {
        let names = MODELS.iter().map(|text| model(text).parameters().unwrap()).find(|known| known.family() == family).unwrap().named();
        let given: Vec<(&str, f64)> = names.iter().map(|named| named.0).zip(values.iter().copied()).collect();
        if let Ok(law) = Model::new(family.parameters(&given).unwrap()).and_then(|model| model.law(values[8].abs())) {
            prop_assert!(options(Call).prices(&law, &[0.5, 2.0]).unwrap_or_default().iter().all(|price| (0.0..=1.0).contains(price)));
        }
    }
}

#[test]
fn the_contour_keeps_within_a_looser_tolerance() {
    let (calls, strikes) = (European::new(Right::Call, 1.0, 1.0).unwrap(), [0.3, 0.8, 0.99, 1.0, 1.1, 2.0]);
    for ((name, model), years) in every_model().iter().flat_map(|each| [(each, 0.02), (each, 1.0)]) {
        let law = model.law(years).unwrap();
        let exact = calls.prices(&law, &strikes).unwrap();
        for tolerance in [1e-4, 1e-6, 1e-9] {
            let loose = calls.within(tolerance).prices(&law, &strikes).unwrap();
            let within = |i: usize| (loose[i] - exact[i]).abs() <= tolerance * strikes[i].max(1.0);
            assert!((0..strikes.len()).all(within), "{name} at {years}, {tolerance}: {loose:?} against {exact:?}");
        }
    }
}
