//! Simulated prices against Fourier ones.

use skewd::market::Right::{Call, Put};
use skewd::models::Model;
use skewd::pricing::PathPayoff::{self, Asian, DownAndIn, DownAndOut, Lookback, UpAndIn, UpAndOut};
use skewd::pricing::{Draws, European, Scheme, Simulation};

use crate::support::*;

/// Four standard errors, as there are a few hundred comparisons.
fn assert_reprices(name: &str, model: &Model, dates: &[f64], scheme: Scheme, paths: u64) {
    let options = [(Call, 1e-9), (Put, 0.8), (Call, 1.0), (Call, 1.15)]
        .map(|(right, strike)| (PathPayoff::European, right, strike));
    let simulated =
        Simulation::new(model, dates, scheme).unwrap().prices(Draws::new(paths, 3), &vec![1.0; dates.len()], &options);
    for ((_, right, strike), found) in options.into_iter().zip(simulated.unwrap()) {
        let exact = European::new(right, 1.0, 1.0)
            .unwrap()
            .prices(&model.law(dates[dates.len() - 1]).unwrap(), &[strike])
            .unwrap()[0];
        assert!(
            (found.value - exact).abs() < 4.0 * found.error && found.error < 0.003,
            "{name} {scheme:?} at {strike}: {found:?} against {exact}"
        );
    }
}

#[test]
fn every_model_simulates_to_its_fourier_prices() {
    every_model()
        .iter()
        .for_each(|(name, model)| assert_reprices(name, model, &[0.02, 0.3, 1.0], Scheme::Direct, 100_000));
}

#[test]
fn daily_steps_of_laws_with_a_cusp_or_an_atom_add_up() {
    let days: Vec<f64> = (1..=100).map(|day| f64::from(day) / 252.0).collect();
    for text in
        ["vg sigma=0.12 nu=0.2 theta=-0.14", "cgmy c=30 g=8 m=12 y=-0.7", "merton sigma=0.01 lambda=6 mu=-0.1 delta=0"]
    {
        assert_reprices(text, &model(text), &days, Scheme::Direct, 100_000);
    }
}

#[test]
fn the_gaussian_approximation_and_the_local_volatility_diffusions_reprice_their_model() {
    assert_reprices("ats", &model(MODELS[10]), &[0.3, 1.0], Scheme::GaussianApproximation, 100_000);
    for scheme in [Scheme::LocalEuler { shift: 0.25 }, Scheme::LocalRungeKutta { shift: 0.25 }] {
        assert_reprices("kou", &model(MODELS[2]), &[0.5, 1.0], scheme, 40_000);
    }
}

#[test]
fn payoffs_are_those_of_the_paths_on_any_number_of_threads_and_mirrors_cut_the_error() {
    let (simulation, forwards) =
        (Simulation::new(&model(MODELS[4]), &[0.25, 0.5, 1.0], Scheme::Direct).unwrap(), [100.0, 101.0, 103.0]);
    let payoffs = [Asian, Lookback, DownAndIn(90.0), DownAndOut(90.0), UpAndIn(105.0), UpAndOut(105.0)];
    let (draws, options, mut sums) = (Draws::new(20_000, 5), payoffs.map(|payoff| (payoff, Put, 100.0)), [0.0; 6]);
    let pay = |path: &[f64]| {
        let [a, b, c] = [0, 1, 2].map(|date| forwards[date] * path[date].exp());
        let (low, high, put) = (a.min(b).min(c), a.max(b).max(c), |price: f64| (100.0 - price).max(0.0));
        let knocked = [low <= 90.0, low > 90.0, high >= 105.0, high < 105.0].map(|alive| f64::from(alive) * put(c));
        sums.iter_mut()
            .zip([put((a + b + c) / 3.0), put(low)].into_iter().chain(knocked))
            .for_each(|(sum, paid)| *sum += paid);
        Ok::<(), ()>(())
    };
    simulation.for_each_path(draws, pay).unwrap();

    let on = |threads| {
        rayon::ThreadPoolBuilder::new()
            .num_threads(threads)
            .build()
            .unwrap()
            .install(|| simulation.prices(draws, &forwards, &options).unwrap())
    };
    let prices = on(1);
    assert_eq!(prices, on(3));
    assert!(prices.iter().zip(sums).all(|(price, sum)| sum > 0.0 && (price.value - sum / 20_000.0).abs() < 1e-9));
    let mut plain = draws;
    plain.antithetic = false;
    assert!(simulation.prices(plain, &forwards, &options).unwrap()[0].error > 1.1 * prices[0].error);
}
