//! The particle filter: on simulated days, on real prices, and live.

use jiff::{SignedDuration, ToSpan};
use rand::{RngExt, SeedableRng};
use serde_json::Value;
use skewd::engine::Input;
use skewd::filter::{Filter, Proposal, Return, Vgsa};
use skewd::market::{DropReason, PriceBatch, PricePrint};
use skewd::wire::v1::AlertChange::{Cleared, Raised};
use skewd::wire::v1::AlertKind;

use crate::support::*;

const TRUTH: Vgsa = Vgsa { mu: 0.0, sigma: 0.2, nu: 0.001, theta: 0.0, kappa: 5.0, lambda: 2.0, rho: -0.7 };
const DAY: f64 = 1.0 / 252.0;

/// Each day's return, and the clock's rate after it.
fn simulate(days: usize) -> Vec<(f64, f64)> {
    let (mut rng, mut rate) = (rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(5), 1.0);
    let Vgsa { sigma, nu, kappa, lambda, rho, .. } = TRUTH;
    let day = |_| {
        let time: f64 = rng.sample(rand_distr::Gamma::new(rate * DAY / nu, nu).unwrap());
        let [shock, own]: [f64; 2] = std::array::from_fn(|_| rng.sample(rand_distr::StandardNormal));
        let (log_return, root) = (sigma * time.sqrt() * shock, (rate * DAY).sqrt());
        let push = rho * log_return / (sigma * root) + (1.0 - rho * rho).sqrt() * own;
        rate = (rate + kappa * (1.0 - rate) * DAY + lambda * root * push).abs().max(0.02);
        (log_return, rate)
    };
    (0..days).map(day).collect()
}

fn closes(days: &[(f64, f64)]) -> String {
    let mut price = 100.0;
    let row = |(date, (log_return, _)): (jiff::civil::Date, &(f64, f64))| {
        price *= log_return.exp();
        format!("{date},{price}\n")
    };
    let start = jiff::civil::date(2024, 1, 10) - (days.len() as i32 - 1).days();
    "Date,Close\n".to_owned() + &start.series(1.day()).zip(days).map(row).collect::<String>()
}

#[test]
fn five_thousand_days_give_back_the_parameters_and_a_band_that_covers_the_clock() {
    let (days, scratch) = (simulate(5000), Scratch::new());
    let report: Value = json(&["filter", &scratch.write("closes.csv", closes(&days))]);
    for (name, truth) in serde_json::to_value(TRUTH).unwrap().as_object().unwrap() {
        let [found, error] = ["parameters", "standardErrors"].map(|part| report[part][name].as_f64().unwrap());
        assert!((found - truth.as_f64().unwrap()).abs() < 3.0 * error && error < 1.5, "{name}: {found} ± {error}");
    }
    let mut filter =
        Filter::new(serde_json::from_value(report["parameters"].clone()).unwrap(), 500, 1, Proposal::Bootstrap)
            .unwrap();
    let covered = days.iter().filter(|&&(log_return, rate)| {
        filter.observe(Return::new(log_return, DAY));
        let [low, .., high] = filter.state().quantiles;
        (low..high).contains(&(TRUTH.sigma * rate.sqrt()))
    });
    assert!((4250..=4750).contains(&covered.count()));
}

#[test]
fn the_fit_is_the_same_on_any_number_of_threads_and_the_daemon_loads_it() {
    let scratch = Scratch::new();
    let (file, settings) = (scratch.write("closes.csv", closes(&simulate(300))), scratch.path("filter.toml"));
    let chain = scratch.write("chain.csv", cboe_table(&spx_market(morning()).snapshot(), "Jan 10 2024 @ 10:15 ET"));
    let run = |threads| {
        command(&["filter", &file, "--json", "--write-config", &settings, "--chain", &chain])
            .env("RAYON_NUM_THREADS", threads)
            .output()
            .unwrap()
            .stdout
    };
    let report = run("1");
    assert_eq!(report, run("3"));

    let report: Value = serde_json::from_slice(&report).unwrap();
    let week = &report["options"][2];
    assert!(
        (week["filteredVolatility"].as_f64().unwrap() / report["volatility"].as_f64().unwrap() - 1.0).abs() < 0.2,
        "{report}"
    );
    let server = Server::start();
    assert_eq!(Daemon::ready(&server.url, &["--config", &settings]).get("/healthz").0, 200);
}

#[test]
fn a_file_of_two_symbols_with_odd_headings_gives_the_same_fit() {
    let (scratch, plain) = (Scratch::new(), closes(&simulate(150)));
    let rows: String =
        plain.lines().skip(1).map(|row| format!("^SPX,{row}\nNDX,{}\n", row.replace(',', ",9"))).collect();
    let mixed = scratch.write("mixed.csv", format!("Symbol,Datum,Schluss\n{rows}"));
    let flags = ["filter", &mixed, "--column", "time=Datum", "--column", "spot=Schluss", "--underlying", "SPX"];
    assert!(failure(&flags[..6]).contains("--underlying"));
    assert_eq!(stdout(&flags), stdout(&["filter", &scratch.write("plain.csv", plain)]));
}

#[test]
fn a_thirty_sigma_return_and_a_zero_one_are_forgotten_within_a_few_days() {
    let days = simulate(220);
    let volatility_after = |odd: &[f64]| {
        let mut filter = Filter::new(TRUTH, 1000, 1, Proposal::KalmanMcmc).unwrap();
        let ordinary = |days: &[(f64, f64)]| days.iter().map(|day| day.0).collect::<Vec<_>>();
        for log_return in [ordinary(&days[..200]), odd.to_vec(), ordinary(&days[200..])].concat() {
            let update = filter.observe(Return::new(log_return, DAY));
            assert!(update.ln_density.is_finite() && update.effective_sample_size > 100.0, "{update:?}");
        }
        filter.state().volatility
    };
    assert!(
        (volatility_after(&[0.0, -30.0 * TRUTH.sigma * DAY.sqrt(), 0.0]) / volatility_after(&[]) - 1.0).abs() < 0.2
    );
}

/// A price every ten seconds for so many minutes, after `edit`.
fn feed_prices(minutes: i64, volatility: f64, edit: impl Fn(i64, f64) -> f64) -> Harness {
    let (mut harness, mut market) = Harness::live();
    market.realised_volatility = volatility;
    for step in 0..6 * minutes {
        harness.now += SignedDuration::from_secs(10);
        market.advance_to(harness.now);
        let print = PricePrint::new(None, edit(step, market.spot)).unwrap();
        harness.feed(Input::Prices(name("SPX"), PriceBatch::from(vec![print])));
    }
    harness
}

#[test]
fn a_bad_print_is_dropped_and_a_lasting_move_is_a_jump() {
    let clean = feed_prices(60, 0.15, |_, price| price);
    let spiked = feed_prices(60, 0.15, |step, price| if step == 243 { 0.1 * price } else { price });
    assert_eq!((&spiked.out, spiked.drops), (&clean.out, [(DropReason::BadPrint, 1)].into()));
    assert!(clean.out.alerts.is_empty());

    let jumped = feed_prices(60, 0.15, |step, price| if step >= 243 { 0.98 * price } else { price });
    assert_eq!(jumped.out.changes(AlertKind::PriceJump), [Raised, Cleared]);
}

#[test]
fn prices_on_a_coarse_grid_do_not_read_as_a_calm_or_a_wild_market() {
    let volatility = |tick: f64| {
        feed_prices(300, 0.15, |_, price| (price / tick).round() * tick).out.filter.pop().unwrap().volatility
    };
    assert!(
        (volatility(4.0) / volatility(0.01) - 1.0).abs() < 0.25,
        "{} against {}",
        volatility(4.0),
        volatility(0.01)
    );
}

#[test]
fn forecasts_stand_beside_implied_volatilities_and_a_wide_gap_is_an_alert() {
    let (mut harness, mut market) = Harness::live();
    market.volatility_scale = 3.5;
    for _ in 0..45 {
        harness.wait(30);
        harness.now += SignedDuration::from_secs(30);
        market.advance_to(harness.now);
        harness.quote(small_snapshot(&mut market));
    }
    let forecasts = &harness.out.filter.last().unwrap().forecasts;
    assert_eq!(forecasts.iter().map(|forecast| forecast.days).collect::<Vec<_>>(), [1, 7, 30]);
    assert!(
        forecasts[1].volatility < 0.2
            && forecasts[1].implied_volatility.unwrap() > 0.4
            && forecasts[1].gap.unwrap() > 0.2,
        "{forecasts:?}"
    );
    assert_eq!(harness.out.changes(AlertKind::VolatilityGap), [Raised]);
}

#[test]
#[cfg_attr(not(market_data), ignore = "needs SKEWD_MARKET_DATA")]
fn ten_years_of_the_sp500_are_predicted_better_than_by_gjr_garch() {
    let file = market_file("prices/stooq_spx_daily_to_2025-04-07.csv.gz");
    let report: Value =
        json(&["filter", &file, "--from", "2000-01-01", "--train-until", "2014-12-31", "--until", "2024-12-31"]);
    assert!(report["testLogLikelihood"].as_f64().unwrap() >= 3.36 && report["testReturns"] == 2516, "{report}");
}

/// The mean log density after `split` of the best exponentially weighted variance with Student-t
/// errors. It is told each opening gap's variance, which flatters it.
fn best_ewma_score(returns: &[(f64, bool)], split: usize) -> f64 {
    let mean_square = |gaps: bool| {
        let squares: Vec<f64> = returns.iter().filter(|each| each.1 == gaps).map(|each| each.0.powi(2)).collect();
        squares.iter().sum::<f64>() / squares.len() as f64
    };
    let (gap_variance, first) = (mean_square(true), mean_square(false));
    let score = |(memory, freedom): (f64, f64)| {
        let mut variance = first;
        let density = |&(log_return, is_gap): &(f64, bool)| {
            let scale = (freedom - 2.0) * if is_gap { gap_variance } else { variance };
            variance += if is_gap { 0.0 } else { (1.0 - memory) * (log_return.powi(2) - variance) };
            let constant = libm::lgamma(0.5 * (freedom + 1.0))
                - libm::lgamma(0.5 * freedom)
                - 0.5 * (std::f64::consts::PI * scale).ln();
            constant - 0.5 * (freedom + 1.0) * (log_return.powi(2) / scale).ln_1p()
        };
        returns.iter().map(density).collect::<Vec<_>>()[split..].iter().sum::<f64>() / (returns.len() - split) as f64
    };
    [0.85, 0.9, 0.92, 0.94, 0.96, 0.98]
        .into_iter()
        .flat_map(|memory| [4.0, 5.0, 6.0, 8.0, 12.0].map(|freedom| score((memory, freedom))))
        .fold(f64::MIN, f64::max)
}

#[test]
#[cfg_attr(not(market_data), ignore = "needs SKEWD_MARKET_DATA")]
fn spx_minutes_are_predicted_better_than_by_a_weighted_variance_and_opens_are_no_jumps() {
    let file = market_file("prices/spx_1min_2026-01.csv.gz");
    let report: Value = json(&["filter", &file, "--train-until", "2026-01-30"]);
    let text = unzip(&file);
    let bars: Vec<(&str, f64)> = text
        .lines()
        .skip(1)
        .filter(|line| &line[11..16] <= "16:00")
        .map(|line| (&line[..10], line.rsplit(',').next().unwrap().parse().unwrap()))
        .collect();
    let returns: Vec<(f64, bool)> =
        bars.windows(2).map(|pair| ((pair[1].1 / pair[0].1).ln(), pair[0].0 != pair[1].0)).collect();
    let split = report["trainReturns"].as_u64().unwrap() as usize;
    assert_eq!(report["testReturns"], returns.len() - split);
    let (ours, theirs) = (report["testLogLikelihood"].as_f64().unwrap(), best_ewma_score(&returns, split));
    println!("mean log density: {ours:.4}, against {theirs:.4}");
    let at_the_open = report["jumps"].as_array().unwrap().iter().filter(|time| &time.as_str().unwrap()[11..] < "09:45");
    assert!(ours > theirs && at_the_open.count() == 0, "{report} against {theirs}");
}
