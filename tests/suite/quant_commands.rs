//! The commands that work from a model or a fitted surface.

use serde_json::Value;
use skewd::wire::v1;

use crate::support::*;

fn run<T: serde::de::DeserializeOwned>(line: &str) -> T {
    json(&line.split_whitespace().collect::<Vec<_>>())
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

fn chain_file(scratch: &Scratch) -> String {
    let mut batch = spx_market(morning()).snapshot();
    batch.series = batch.series.into_iter().step_by(2).collect();
    scratch.write("chain.csv", cboe_table(&batch, "Date: January 10, 2024 at 10:15 AM EST"))
}

#[test]
fn the_papers_results_are_reproduced() {
    let sections: Vec<Value> = run("papers --paths 1000000");
    let rows = |section: usize, word: &str| {
        let named = sections[section]["rows"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|row| row["name"].as_str().unwrap().contains(word));
        let values: Vec<[f64; 3]> =
            named.map(|row| ["ours", "error", "theirs"].map(|key| row[key].as_f64().unwrap_or(f64::NAN))).collect();
        assert!(!values.is_empty(), "{word}");
        values
    };
    let within = |rows: Vec<[f64; 3]>, rounding: f64| {
        rows.iter().all(|[ours, error, theirs]| (ours - theirs).abs() < 3.0 * error + rounding)
    };
    assert!(within(rows(0, "Asian"), 0.03) && within(rows(0, "lookback"), 0.03));
    // From an independent prototype, as the printed column does not reproduce.
    assert!(
        rows(0, "down-and-in")
            .iter()
            .zip([2.65, 5.71, 10.01, 15.63, 22.88])
            .all(|([ours, ..], expected)| (ours - expected).abs() < 0.15)
    );
    assert!(
        rows(1, "stratified").iter().all(|[ours, ..]| *ours <= 0.03)
            && rows(1, "random").iter().all(|[ours, ..]| *ours < 3.0)
    );

    let course =
        |case: &str, of: usize| rows(2, case).iter().skip(of).step_by(2).map(|[ours, ..]| *ours).collect::<Vec<_>>();
    assert!(
        course("case 1", 0)[2] < 0.05 * course("case 1", 0)[0]
            && course("case 2", 0)[2] > 20.0 * course("case 2", 0)[0]
    );
    assert!(course("case 3", 1)[2].abs() < 1e-3 && (course("case 4", 1)[2] + 1.2533).abs() < 0.15);
    assert!(course("case 5", 1)[2] < -0.01 && (course("case 5", 1)[2] - course("case 5", 1)[1]).abs() < 1e-3);

    assert!(rows(3, "no jumps").iter().all(|[ours, ..]| (ours - 21.0).abs() < 1e-4) && within(rows(3, "option"), 0.0));
    let beaten = |word| rows(4, word).iter().filter(|[ours, _, theirs]| ours <= theirs).count();
    assert_eq!(beaten("no dividends"), 13);
    for named_in_the_note in ["NDX nig", "SPX vg"] {
        let [[stated, ..], [ours, _, theirs]] = rows(4, named_in_the_note)[..] else { panic!("two rows") };
        assert!(theirs < ours && ours - theirs < stated - ours);
    }
}

#[test]
fn simulate_and_local_vol_follow_a_fitted_surface() {
    let (scratch, market) = (Scratch::new(), spx_market(morning()));
    let file = chain_file(&scratch);
    let surface: v1::Surface = run(&format!("fit {file}"));
    let slice = surface.slices.iter().find(|slice| slice.years > 0.5).unwrap();
    let (v1::AtsParameters { alpha, sigma, k, eta }, years) = (slice.ats.unwrap(), slice.years);
    let terms = format!("--years {years} --forward {} --discount {}", slice.forward, slice.discount.unwrap());
    let exact: Value =
        run(&format!("price ats alpha={alpha} sigma={sigma} k={k} eta={eta} {terms} --strike 4800 --put"));
    let simulated: Value = run(&format!(
        "simulate --chain {file} --years {years} --steps 30 --paths 200000 --payoff european --strike 4800 --put"
    ));
    assert!((number(&simulated[0]["price"]) - number(&exact[0]["price"])).abs() < 3.0 * number(&simulated[0]["error"]));

    let truth = market.parameters(1.0);
    let true_model =
        format!("ats-power alpha=0.5 sigma={} k={} eta={} beta=1 delta=-0.5", truth.sigma, truth.k, truth.eta);
    let fitted: Vec<Value> = run(&format!("local-vol --chain {file} --years 1 --steps 4 --moneyness 0.9 1 9"));
    let expected: Vec<Value> = run(&format!("local-vol {true_model} --years 0.875 --steps 1 --moneyness 0.9 1"));
    for (fitted, expected) in fitted[9..].iter().zip(&expected) {
        assert!(
            (number(&fitted["volatility"]) / number(&expected["volatility"]) - 1.0).abs() < 0.05,
            "{fitted} against {expected}"
        );
    }
    assert_eq!(
        (&fitted[11]["volatility"], fitted[11]["absent"].as_str()),
        (&Value::Null, Some("it is beyond the quotes"))
    );
}

#[test]
fn a_flat_smile_has_that_local_volatility_from_the_first_row() {
    let (scratch, mut table) = (Scratch::new(), "time,root,expiry,right,strike,bid,ask\n".to_owned());
    // The surface is flat between expiries only if they are close, and trading time is calendar time.
    let open = scratch.write("open.toml", "[underlyings.SPX]\nalways_open = true");
    for days in (7..150).step_by(7) {
        let (expiry, total) = (
            at("2024-01-10T21:00:00Z") + jiff::SignedDuration::from_hours(24 * days),
            0.2 * (days as f64 / 365.0).sqrt(),
        );
        for strike in (3000..=8000).step_by(50).map(f64::from) {
            for (right, intrinsic) in [("call", 5000.0 - strike), ("put", strike - 5000.0)] {
                let price = 5000.0 * black(strike / 5000.0, total) + intrinsic.max(0.0);
                let (day, bid, ask) = (expiry.strftime("%F"), (price - 0.05).max(0.0), price + 0.05);
                table += &format!("2024-01-10T21:00:00Z,SPXW,{day},{right},{strike},{bid},{ask}\n");
            }
        }
    }
    let file = scratch.write("flat.csv", table);
    for steps in [1, 9] {
        let nodes: Vec<Value> = run(&format!(
            "local-vol --chain {file} --config {open} --years 0.36 --steps {steps} --moneyness 0.97 1 1.03"
        ));
        assert!(nodes.iter().all(|node| (number(&node["volatility"]) - 0.2).abs() < 0.003), "{nodes:?}");
    }
}

#[test]
fn results_that_would_mean_nothing_are_refused() {
    let call = "--steps 1 --payoff european --strike 100 --paths 1000";
    for (line, cause) in [
        (format!("simulate kou sigma=0.2 lambda=1 p=0.5 eta1=1.2 eta2=5 --years 1 {call}"), "too heavy"),
        (format!("simulate bs sigma=3 --years 10 {call}"), "too heavy"),
        ("simulate bs sigma=0.2 --years 1 --spot 1e308 --rate 1".to_owned(), "spot"),
        ("local-vol bs sigma=0.2 --check 100 --shift 1".to_owned(), "shift"),
    ] {
        assert!(failure(&line.split(' ').collect::<Vec<_>>()).contains(cause), "{line}");
    }
}

#[test]
fn positions_take_their_sign_from_a_side_and_are_all_on_the_surfaces_underlying() {
    let scratch = Scratch::new();
    let (chain, header) = (chain_file(&scratch), "symbol,expiry,strike,right,quantity,side,multiplier");
    let table = |rows: &str| scratch.write("positions.csv", format!("{header}\n{rows}\n"));
    let report: Value = run(&format!("risk {chain} {}", table(",2024-06-21,4800,put,10,Sell,100\nSPX,,,,7,long,")));
    assert_eq!([0, 1].map(|row| number(&report["positions"][row]["quantity"])), [-1000.0, 7.0]);
    for (row, cause) in [
        ("AAPL,,,underlying,10,long,1", "not a call, a put or SPX"),
        (",2024-06-21,4800,put,-10,buy,100", "side"),
        (",2024-06-21,4800,put,10,buy,", "multiplier"),
    ] {
        assert!(failure(&["risk", &chain, &table(row)]).contains(cause), "{row}");
    }
}

#[test]
fn simulate_writes_paths_that_grow_at_the_rate_of_carry() {
    let text = stdout(
        &"simulate bs sigma=1e-9 --years 2 --steps 4 --paths 3 --spot 50 --rate 0.05 --dividend 0.02"
            .split(' ')
            .collect::<Vec<_>>(),
    );
    let rows: Vec<[f64; 3]> = csv::Reader::from_reader(text.as_bytes()).deserialize().map(Result::unwrap).collect();
    assert!(
        rows.len() == 12 && rows.iter().all(|[_, years, price]| (price - 50.0 * (0.03 * years).exp()).abs() < 1e-6)
    );
}

#[test]
fn risk_matches_bumped_black_prices_and_its_hedges_leave_none() {
    let scratch = Scratch::new();
    let file = chain_file(&scratch);
    let surface: v1::Surface = run(&format!("fit {file}"));
    let slice = surface.slices.iter().find(|slice| slice.years > 0.6).unwrap();
    let date = slice.expiry.unwrap().instant().unwrap().strftime("%F").to_string();
    let table = format!(
        "Symbol;Expiry;Strike;Right;Quantity;Multiplier\n;{date};4700;Put;-3;100\nSPXW240301C05100000;;;;2,5;100\nSPX;;;;40;1\n"
    );
    let positions = scratch.write("positions.csv", table);
    let report: Value = run(&format!("risk {file} {positions}"));

    let (spot, volatility) = (surface.slices[0].forward, grid_volatility(slice, 4700.0).unwrap());
    let value = |moved: f64, points: f64, days: f64| {
        let total = (volatility + 0.01 * points) * (slice.years - days / 365.0).sqrt();
        let forward = slice.forward * (1.0 + moved / spot);
        -300.0 * slice.discount.unwrap() * forward * black(4700.0 / forward, total)
    };
    for (name, expected) in [
        ("value", value(0.0, 0.0, 0.0)),
        ("delta", (value(5.0, 0.0, 0.0) - value(-5.0, 0.0, 0.0)) / 10.0),
        ("gamma", (value(5.0, 0.0, 0.0) + value(-5.0, 0.0, 0.0) - 2.0 * value(0.0, 0.0, 0.0)) / 25.0),
        ("vega", (value(0.0, 0.1, 0.0) - value(0.0, -0.1, 0.0)) / 0.2),
        ("theta", (value(0.0, 0.0, 1.0) - value(0.0, 0.0, -1.0)) / 2.0),
    ] {
        assert!(
            (number(&report["positions"][0][name]) / expected - 1.0).abs() < 2e-3,
            "{name}: {expected} in {report}"
        );
    }
    let buckets = |of: &Value| of["bucketVegas"].as_array().unwrap().iter().map(number).collect::<Vec<_>>();
    assert!((buckets(&report["total"]).iter().sum::<f64>() - number(&report["total"]["vega"])).abs() < 1e-8);
    let left = ["delta", "gamma", "vega", "skew"].map(|name| number(&report["hedged"][name]));
    assert!(left.into_iter().chain(buckets(&report["hedged"])).all(|left| left.abs() < 1e-6), "{report}");

    // With the smile falling, a put's delta is smaller when the smile moves with the forward.
    let other: Value = run(&format!("risk {file} {positions} --sticky moneyness --neutralise parameters,delta"));
    assert!((0.0..0.9).contains(&(number(&other["positions"][0]["delta"]) / number(&report["positions"][0]["delta"]))));
    assert!(other["hedged"]["parameters"].as_array().unwrap().iter().all(|left| number(left).abs() < 1e-6), "{other}");

    for (row, cause) in [
        ("NDX240301C15000000,1", "line 2"),
        ("SPXW230301C05000000,1", "expired"),
        ("SPXW240301C05000000,many", "quantity"),
        ("AAPL,1", "not a call"),
    ] {
        let error = failure(&["risk", &file, &scratch.write("bad.csv", format!("symbol,qty\n{row}\n"))]);
        assert!(error.contains(cause), "{error}");
    }
}
