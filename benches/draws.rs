//! `cargo bench --bench draws`: what a step of an ATS path costs beside a Gaussian one, on one thread.

mod common;

use std::hint::black_box;

use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use skewd::models::{Model, Parameters};
use skewd::pricing::{Draws, Scheme, Simulation};

const STEPS: usize = 20;
const PATHS: u64 = 500_000;
const ROUNDS: usize = 9;

fn main() -> anyhow::Result<()> {
    common::use_one_thread()?;
    let model =
        Model::new(Parameters::PowerLawAts { alpha: 2.0 / 3.0, sigma: 0.2, k: 1.0, eta: 1.0, beta: 1.0, delta: -0.5 })?;
    let dates: Vec<f64> = (1..=STEPS).map(|quarter| 0.25 * quarter as f64).collect();
    let (inversion, set_up_ms) = common::milliseconds(|| Simulation::new(&model, &dates, Scheme::Direct));
    let (inversion, approximation) = (inversion?, Simulation::new(&model, &dates, Scheme::GaussianApproximation)?);

    let nanoseconds =
        |paths: u64, work: &dyn Fn(u64)| 1e6 * common::milliseconds(|| work(paths)).1 / (paths as f64 * STEPS as f64);
    let simulate = |simulation: &Simulation, paths| {
        let mut draws = Draws::new(paths, 1);
        draws.antithetic = false;
        let Ok(()) = simulation.for_each_path::<std::convert::Infallible>(draws, |path| {
            black_box(path);
            Ok(())
        });
    };
    let brownian = |paths| {
        let (mut rng, mut path) = (rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(1), [0.0; STEPS]);
        for _ in 0..paths {
            let mut sum = 0.0;
            for value in &mut path {
                sum += 0.1 * rng.sample::<f64, _>(StandardNormal) - 0.005;
                *value = sum;
            }
            black_box(&path);
        }
    };
    let round = |_| {
        let ats = nanoseconds(PATHS, &|paths| simulate(&inversion, paths));
        [nanoseconds(PATHS, &brownian), ats, nanoseconds(PATHS / 50, &|paths| simulate(&approximation, paths))]
    };
    let rounds: Vec<[f64; 3]> = (0..ROUNDS).map(round).collect();
    let [gaussian, ats, approximated] =
        [0, 1, 2].map(|index| common::median(rounds.iter().map(|round| round[index]).collect()));
    let figures = serde_json::json!({
        "gaussian_ns": gaussian,
        "ats_ns": ats,
        "ratio": ats / gaussian,
        "gaussian_approximation_ns": approximated,
        "set_up_ms": set_up_ms,
    });
    println!("{figures}");
    Ok(())
}
