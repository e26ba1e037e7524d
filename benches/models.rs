//! `cargo bench --bench models --features bench-peer`: a slice of 200 strikes, beside stochastic-rs.
//!
//! Both must be within 1e-6 of the forward at every strike, and the peer gets the fastest of its
//! methods and settings that is. The errors are against skewd's Lewis formula, which neither uses.

mod common;

use anyhow::Context;
use skewd::market::Right;
use skewd::models::{Model, Parameters};
use skewd::pricing::{European, Method};
use stochastic_rs_quant::OptionType;
use stochastic_rs_quant::pricing::fourier::{self as peer, FourierModelExt};

const YEARS: f64 = 0.5;
const TOLERANCE: f64 = 1e-6;

type Pricer<'a> = Box<dyn Fn() -> Vec<f64> + 'a>;

fn main() -> anyhow::Result<()> {
    use Parameters::{Bates, BlackScholes, Cgmy, Heston, Kou, Merton, Nig, VarianceGamma};
    common::use_one_thread()?;
    println!(
        "| Model | skewd, µs | Its error | stochastic-rs, µs | Its error | Its method |\n|---|---|---|---|---|---|"
    );
    let (r, q, sigma, lambda, mu, delta) = (0.0, 0.0, 0.16, 0.4, -0.12, 0.18);
    let (v0, kappa, theta, xi, rho) = (0.04, 1.5, 0.05, 0.6, -0.7);
    compare(BlackScholes { sigma }, &peer::BSMFourier { sigma, r, q })?;
    compare(
        Merton { sigma, lambda, mu, delta },
        &peer::MertonJDFourier { sigma, lambda, mu_j: mu, sigma_j: delta, r, q },
    )?;
    compare(
        Kou { sigma, lambda, p: 0.4, eta1: 10.0, eta2: 5.0 },
        &peer::KouFourier { sigma, lambda, p_up: 0.4, eta1: 10.0, eta2: 5.0, r, q },
    )?;
    compare(
        VarianceGamma { sigma, nu: 0.2, theta: -0.14 },
        &peer::VarianceGammaFourier { sigma, theta: -0.14, nu: 0.2, r, q },
    )?;
    compare(
        Nig { alpha: 15.0, beta: -5.0, delta: 0.5 },
        &peer::NigFourier { alpha: 15.0, beta: -5.0, delta: 0.5, r, q },
    )?;
    compare(Cgmy { c: 1.0, g: 5.0, m: 5.0, y: 0.5 }, &peer::CGMYFourier { c: 1.0, g: 5.0, m: 5.0, y: 0.5, r, q })?;
    compare(Heston { v0, kappa, theta, xi, rho }, &peer::HestonFourier { v0, kappa, theta, sigma: xi, rho, r, q })?;
    compare(
        Bates { v0, kappa, theta, xi, rho, lambda, mu, delta },
        &peer::BatesFourier { v0, kappa, theta, sigma_v: xi, rho, lambda, mu_j: mu, sigma_j: delta, r, q },
    )
}

fn compare(parameters: Parameters, theirs: &impl FourierModelExt) -> anyhow::Result<()> {
    let strikes: Vec<f64> = (0..200).map(|i| 0.6 + 0.004 * f64::from(i)).collect();
    let (model, calls) = (Model::new(parameters)?, European::new(Right::Call, 1.0, 1.0)?);
    let exact = calls.by(Method::Lewis).prices(&model.law(YEARS)?, &strikes)?;
    let error = |prices: Vec<f64>| {
        prices.iter().zip(&exact).map(|(a, b)| (a - b).abs()).max_by(f64::total_cmp).unwrap_or(f64::NAN)
    };

    let ours: Pricer<'_> = Box::new(|| {
        model.law(YEARS).ok().and_then(|law| calls.within(TOLERANCE).prices(&law, &strikes).ok()).unwrap_or_default()
    });
    anyhow::ensure!(error(ours()) <= TOLERANCE, "{} is not accurate enough", parameters.family());
    let accurate = candidates(theirs, &strikes)
        .into_iter()
        .map(|(name, pricer)| (error(pricer()), name, pricer))
        .filter(|(error, ..)| *error <= TOLERANCE);
    let timed = accurate.map(|(error, name, pricer)| (microseconds([&pricer], 21)[0], error, name, pricer));
    let (_, peer_error, name, peer) =
        timed.min_by(|a, b| a.0.total_cmp(&b.0)).context("the peer is never accurate enough")?;
    let [time, peer_time] = microseconds([&ours, &peer], 2001);
    println!(
        "| `{}` | {time:.0} | {:.0e} | {peer_time:.0} | {peer_error:.0e} | {name} |",
        parameters.family(),
        error(ours())
    );
    Ok(())
}

/// Each one's median. They take turns, so that the machine's noise falls on all alike.
fn microseconds<const N: usize>(pricers: [&Pricer<'_>; N], runs: usize) -> [f64; N] {
    let turns: Vec<_> = (0..runs).map(|_| pricers.map(|pricer| common::milliseconds(pricer).1)).collect();
    std::array::from_fn(|index| 1e3 * common::median(turns.iter().map(|turn| turn[index]).collect()))
}

fn candidates<'a>(model: &'a impl FourierModelExt, strikes: &'a [f64]) -> Vec<(String, Pricer<'a>)> {
    let mut all: Vec<(String, Pricer<'a>)> = Vec::new();
    for n in [16, 32, 64, 128, 256, 512, 1024] {
        for width in [5.0, 7.0, 10.0] {
            let price = move |&strike| {
                peer::CosEngine::new(n, width).price(model, 1.0, strike, 0.0, 0.0, YEARS, OptionType::Put) + 1.0
                    - strike
            };
            all.push((format!("COS, {n} terms"), Box::new(move || strikes.iter().map(price).collect())));
        }
        for (damping, step) in [(0.75, 0.12), (1.5, 0.25), (3.0, 0.5), (3.0, 0.7), (6.0, 1.2), (12.0, 2.4)] {
            let pricer = peer::FrftCarrMadanPricer::new(n, damping, step, 1.5 / n as f64);
            let prices = move || {
                let (grid, values) = pricer.price_call_surface(model, 1.0, 0.0, YEARS);
                // The peer's own rule is linear, and repeats the transform for each strike. This is kinder to it.
                let cubic = |strike: &f64| {
                    let position = (strike.ln() - grid[0]) / (grid[1] - grid[0]);
                    let (first, t) = (
                        (position as usize).clamp(1, n - 3) - 1,
                        position - (position as usize).clamp(1, n - 3) as f64,
                    );
                    let [a, b, c, d] = [0, 1, 2, 3].map(|offset| values[first + offset]);
                    b + t
                        * (c - a / 3.0 - 0.5 * b - d / 6.0
                            + t * (0.5 * (a + c) - b + t * (0.5 * (b - c) + (d - a) / 6.0)))
                };
                strikes.iter().map(cubic).collect()
            };
            all.push((format!("Fractional FFT, {n} nodes"), Box::new(prices)));
        }
    }
    let quadrature = move |&strike| peer::GilPelaezPricer::price_call(model, 1.0, strike, 0.0, 0.0, YEARS);
    all.push(("Gil-Pelaez".to_owned(), Box::new(move || strikes.iter().map(quadrature).collect())));
    all
}
