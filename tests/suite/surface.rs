//! The published surface: free of arbitrage, steady, honest about its errors, and open to queries.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::{RngExt, SeedableRng};
use skewd::engine::Clock;
use skewd::market::{Quote, QuoteBatch, Right};
use skewd::models::Model;
use skewd::pricing::European;
use skewd::sources::SimulatedMarket;
use skewd::wire::v1::query::Maturity;
use skewd::wire::v1::{self, MaturityOrigin};

use crate::support::*;

fn true_volatility(market: &SimulatedMarket, slice: &v1::Slice, strike: f64) -> f64 {
    let (forward, _) = market.forward_and_discount(slice.expiry.unwrap().instant().unwrap());
    let law = Model::ats(&[(slice.years, market.parameters(slice.years))]).unwrap().law(slice.years).unwrap();
    let call = European::new(Right::Call, forward, 1.0).unwrap().prices(&law, &[strike]).unwrap()[0];
    implied_volatility(call, forward, strike, true) / slice.years.sqrt()
}

fn put_wings(surface: &v1::Surface) -> impl Iterator<Item = f64> {
    surface
        .slices
        .iter()
        .map(|slice| slice.summary.unwrap())
        .map(|smile| smile.atm_volatility + smile.butterfly.unwrap() - 0.5 * smile.risk_reversal.unwrap())
}

#[test]
fn jitter_is_more_than_halved_and_a_jump_is_followed_at_once() {
    let (mut harness, mut market) = Harness::live();
    market.realised_volatility = 0.0;
    let (mut steady, mut alone) = (Vec::new(), Vec::new());
    for _ in 0..40 {
        harness.wait(1);
        market.advance_to(harness.now);
        let (batch, mut fresh) = (small_snapshot(&mut market), Harness::new(Clock::Wall, harness.now));
        for (harness, wings) in [(&mut harness, &mut steady), (&mut fresh, &mut alone)] {
            harness.quote(batch.clone());
            wings.push(put_wings(harness.out.surface()).collect::<Vec<_>>());
        }
    }
    for slice in 0..steady[0].len() {
        let movement =
            |wings: &[Vec<f64>]| wings.windows(2).map(|pair| (pair[1][slice] - pair[0][slice]).abs()).sum::<f64>();
        assert!(
            movement(&steady) <= 0.5 * movement(&alone),
            "slice {slice}: {} against {}",
            movement(&steady),
            movement(&alone)
        );
    }

    let before = market.clone();
    market.volatility_scale = 1.13;
    harness.trade(&mut market, 1, 1);
    for slice in &harness.out.surface().slices {
        let [from, to] = [&before, &market].map(|market| true_volatility(market, slice, slice.forward));
        assert!(
            to - from > 0.015 && (slice.summary.unwrap().atm_volatility - to).abs() < 0.05 * (to - from),
            "{}",
            slice.years
        );
    }
    assert!(harness.out.surfaces.iter().all(|surface| surface.slices[0].ats.unwrap().alpha == 0.5));
}

#[test]
fn error_bars_cover_the_truth_at_about_their_stated_rate() {
    let (mut harness, mut market) = Harness::live();
    for seconds in [1, 20] {
        let mut misses = Vec::new();
        for _ in 0..40 {
            harness.trade(&mut market, 1, seconds);
            for slice in &harness.out.surface().slices {
                let grid = slice.grid.as_ref().unwrap();
                let points = grid.strikes.iter().zip(&grid.volatilities).zip(&grid.errors);
                let quoted = points.filter(|((strike, _), _)| {
                    (slice.lowest_quoted_strike..slice.highest_quoted_strike).contains(strike)
                });
                misses.extend(quoted.map(|((&strike, volatility), error)| {
                    (volatility - true_volatility(&market, slice, strike)).abs() / error
                }));
            }
        }
        let covered = misses.iter().filter(|&&miss| miss < 1.96).count() as f64 / misses.len() as f64;
        assert!((0.9..0.99).contains(&covered), "{covered} at a step of {seconds} s");
    }
}

#[test]
fn the_power_laws_of_a_simulated_market_are_found() {
    let (mut harness, mut market) = Harness::live();
    harness.quote(market.snapshot());
    let laws = harness.out.surface().power_laws.unwrap();
    for (law, truth) in [(laws.beta.unwrap(), 1.0), (laws.delta.unwrap(), -0.5)] {
        assert!((law.value - truth).abs() < 0.01 && law.p_value > 0.05, "{law:?}");
    }
}

#[test]
fn the_grids_rule_and_the_summaries_agree_with_queries() {
    let (mut harness, mut market) = Harness::live();
    harness.quote(market.snapshot());
    harness.assert_grids_are_within_a_basis_point();
    let surface = harness.out.surface();
    let month = surface.constant_maturities.iter().find(|point| point.days == 30).unwrap().summary.unwrap();
    let reply = harness.ask(Maturity::Years(30.0 / 365.0), Vec::new(), vec![0.25, -0.25]);
    let [call, put] = &reply.options[..] else { panic!() };
    assert!((call.delta.unwrap() - 0.25).abs() < 1e-8 && (put.delta.unwrap() + 0.25).abs() < 1e-8);
    assert!((call.volatility.unwrap() - put.volatility.unwrap() - month.risk_reversal.unwrap()).abs() < 1e-8);

    // The log contract's value is minus twice the mean of the log-price.
    let month = 30.0 / 365.0;
    let truth = Model::ats(&[(month, market.parameters(month))]).unwrap().law(month).unwrap().cumulants()[0];
    assert!((surface.variance_index.unwrap() - 100.0 * (-2.0 * truth * 365.0 / 30.0).sqrt()).abs() < 0.3);
}

#[test]
fn greeks_match_differences_of_blacks_price() {
    let (mut harness, mut market) = Harness::live();
    harness.trade(&mut market, 1, 1);
    let reply = harness.ask(Maturity::Years(0.4), vec![4700.0], Vec::new());
    let (option, forward, discount) = (&reply.options[0], reply.forward.unwrap(), reply.discount.unwrap());
    let price = |df: f64, dv: f64, dt: f64| {
        discount
            * (forward + df)
            * black(4700.0 / (forward + df), (option.volatility.unwrap() + dv) * (0.4 - dt).sqrt())
    };
    for (found, expected) in [
        (option.price, price(0.0, 0.0, 0.0)),
        (option.delta.unwrap(), (price(0.5, 0.0, 0.0) - price(-0.5, 0.0, 0.0)) / discount),
        (option.gamma.unwrap(), (price(1.0, 0.0, 0.0) + price(-1.0, 0.0, 0.0) - 2.0 * option.price) / discount),
        (option.vega.unwrap(), (price(0.0, 1e-5, 0.0) - price(0.0, -1e-5, 0.0)) / 2e-5),
        (option.theta.unwrap(), (price(0.0, 0.0, 1e-5) - price(0.0, 0.0, -1e-5)) / 2e-5),
    ] {
        assert!((found / expected - 1.0).abs() < 1e-4, "{found} against {expected}");
    }
}

#[test]
fn a_weekend_adds_less_variance_than_a_trading_day() {
    let (mut harness, mut market) = Harness::live();
    harness.trade(&mut market, 1, 1);
    let variance = |time: &str| {
        let reply = harness.ask(Maturity::Expiry(at(time).into()), Vec::new(), vec![0.5]);
        assert_eq!(reply.origin(), MaturityOrigin::Interpolated);
        reply.options[0].volatility.unwrap().powi(2) * reply.years.unwrap()
    };
    let [thursday, friday, sunday] =
        ["2024-09-05T23:00-04", "2024-09-06T23:00-04", "2024-09-08T23:00-04"].map(variance);
    assert!(sunday > friday && sunday - friday < 0.3 * (friday - thursday));
}

#[test]
fn impossible_queries_name_their_cause() {
    let (mut harness, mut market) = Harness::live();
    harness.trade(&mut market, 1, 1);
    for (maturity, strikes, deltas, cause) in [
        (Maturity::Years(-1.0), vec![1.0], vec![], "after the surface's time"),
        (Maturity::Years(f64::NAN), vec![1.0], vec![], "after the surface's time"),
        (Maturity::ExpiryDate("2020-01-17".into()), vec![1.0], vec![], "after the surface's time"),
        (Maturity::ExpiryDate("soon".into()), vec![1.0], vec![], "not a date"),
        (Maturity::Years(1.0), vec![0.0], vec![], "not a positive price"),
        (Maturity::Years(1.0), vec![], vec![25.0], "between 0 and 1"),
        (Maturity::Years(1.0), vec![1.0; 1001], vec![], "1 to 1000"),
    ] {
        let reply = harness.ask(maturity, strikes, deltas);
        assert!(reply.options.is_empty() && reply.error.as_ref().unwrap().message.contains(cause), "{reply:?}");
    }
    let far = &harness.ask(Maturity::Years(1e-5), vec![1.0], Vec::new()).options[0];
    assert!(far.volatility.is_none() && far.note.contains("intrinsic") && far.extrapolated);
}

#[test]
fn wings_at_the_minimum_tick_or_cut_short_leave_the_middle_within_its_error() {
    let batch = small_snapshot(&mut spx_market(morning()));
    let middles = |edit: &dyn Fn(&Quote) -> Option<(f64, f64)>| {
        let (mut harness, mut batch) = (Harness::live().0, batch.clone());
        edit_quotes(&mut batch, edit);
        harness.quote(batch);
        let slices = harness.out.surface().slices.iter();
        slices
            .map(|slice| (slice.summary.unwrap().atm_volatility, slice.atm_volatility_error.unwrap()))
            .collect::<Vec<_>>()
    };
    let same = |quote: &Quote| (quote.bid().price, quote.ask().price);
    let whole = middles(&|quote| Some(same(quote)));
    let ticks = middles(&|quote| Some(if quote.bid().price == 0.0 { (0.05, 0.1) } else { same(quote) }));
    let cut = middles(&|quote| (4400.0..5500.0).contains(&quote.strike()).then(|| same(quote)));
    for ((whole, ticks), cut) in whole.iter().zip(ticks).zip(cut) {
        assert!(
            (ticks.0 - whole.0).abs() < ticks.1 && (cut.0 - whole.0).abs() < 2.0 * cut.1,
            "{whole:?} {ticks:?} {cut:?}"
        );
    }
}

#[test]
fn expiries_with_separate_underlyings_may_lose_variance() {
    let fit = |underlying: &str| {
        let (mut harness, mut market) = Harness::live();
        let mut batch = market.snapshot();
        market.volatility_scale = 0.5;
        batch.series = vec![batch.series.swap_remove(30), market.snapshot().series.swap_remove(31)];
        batch.series.iter_mut().for_each(|series| series.root = None);
        harness.feed(skewd::engine::Input::Quotes(name(underlying), batch));
        let variances: Vec<f64> = harness
            .out
            .surface()
            .slices
            .iter()
            .map(|slice| slice.years * slice.summary.unwrap().atm_volatility.powi(2))
            .collect();
        (variances[1] > variances[0], status(&harness.out.surface().header))
    };
    assert_eq!([fit("VIX"), fit("NDX")], [(false, v1::Status::Good), (true, v1::Status::Degraded)]);
}

#[test]
fn one_slice_far_from_its_quotes_degrades_the_surface_and_has_a_wide_error() {
    let (mut harness, mut market) = Harness::live();
    let mut batch = market.snapshot();
    market.volatility_scale = 0.7;
    batch.series[38] = market.snapshot().series.swap_remove(38);
    harness.quote(batch);
    let surface = harness.out.surface();
    let worst = surface.slices.iter().min_by(|a, b| a.inside_share.total_cmp(&b.inside_share)).unwrap();
    assert!(caveats(&surface.header).contains(&v1::CaveatKind::PoorFit) && worst.atm_volatility_error.unwrap() > 0.005);
}

#[test]
fn updates_of_single_expiries_keep_the_surface_sound_and_ats_near_a_full_fit() {
    let (mut harness, mut market) = Harness::live();
    harness.quote(market.snapshot());
    market.volatility_scale = 1.02;
    let last = market.snapshot();
    for (index, series) in last.series.iter().enumerate() {
        harness.now += jiff::SignedDuration::from_millis(100);
        harness.quote(QuoteBatch::update(harness.now, vec![series.clone()]));
        if index == 31 {
            harness.assert_no_arbitrage();
        }
    }
    let mut fresh = Harness::new(Clock::Wall, harness.now);
    fresh.quote(QuoteBatch::snapshot(harness.now, last.series));
    let tracked = harness.out.surface();
    assert!(tracked.fit.unwrap().iterations == 0 && tracked.fit.unwrap().inside_share > 0.99);
    assert_process_exists(tracked);
    for (tracked, full) in tracked.slices.iter().zip(&fresh.out.surface().slices) {
        // A day's quotes are too few to pin sigma down to a quarter of the move.
        let allowed = if full.years > 0.02 {
            0.005 * full.ats.unwrap().sigma
        } else {
            2.0 * full.ats_diagnostics.unwrap().sigma_error
        };
        assert!(
            (tracked.ats.unwrap().sigma - full.ats.unwrap().sigma).abs() < allowed,
            "{:?} {:?}",
            tracked.ats,
            full.ats
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 40, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn noisy_sparse_and_arbitrageable_quotes_give_a_surface_free_of_arbitrage(
        seed in any::<u64>(),
        kept in 0.08..1.0,
        noise in prop_oneof![0.0..0.03, 0.0..0.5],
        scale in 0.4..4.0,
    ) {
        let ((mut harness, mut market), mut rng) = (Harness::live(), rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(seed));
        for _ in 0..2 {
            let mut batch = QuoteBatch::snapshot(harness.now, Vec::new());
            for index in [2, 20, 21, 32, 33, 45] {
                market.volatility_scale = scale * (1.0 + noise * rng.random_range(-1.0..1.0));
                batch.series.push(market.snapshot().series.swap_remove(index));
            }
            // Call and put move together, so that there is still a forward.
            let mut shift = None;
            edit_quotes(&mut batch, |quote| {
                if quote.right() == Right::Call {
                    shift = rng.random_bool(kept).then(|| noise * rng.random_range(-10.0..10.0));
                }
                shift.map(|shift: f64| ((quote.bid().price + shift).max(0.0), (quote.ask().price + shift).max(0.0)))
            });
            harness.quote(batch);
            prop_assert!(!caveats(&harness.out.surface().header).contains(&v1::CaveatKind::FitFailed), "{:?}", harness.out.surface().header);
            harness.assert_no_arbitrage();
            harness.wait(1);
        }
    }
}
