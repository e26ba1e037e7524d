//! Streams: recordings, the Deribit bridge against a mock exchange, and the example publisher.

use std::net::{TcpListener, TcpStream};
use std::process::Stdio;

use jiff::SignedDuration;
use serde_json::{Value, json};
use skewd::engine::Input;
use skewd::wire::v1::{self, AlertChange, AlertKind};
use tokio_tungstenite::tungstenite::{self, WebSocket};

use crate::support::*;

#[test]
fn a_recording_replays_the_same_every_time_and_survives_being_cut_off() {
    let (server, scratch) = (Server::start(), Scratch::new());
    let file = scratch.path("today.skewd");
    let size = || std::fs::metadata(&file).map_or(0, |file| file.len());
    let mut recorder = Process::spawn(command(&["record", &file, "--nats", &server.url]).stderr(Stdio::null()));
    eventually("the recorder", || (size() > 0).then_some(()));
    let (listener, mut market) = (Listener::connect(&server.url), spx_market(morning()));
    for second in 0..2 {
        let before = size();
        market.advance_to(morning() + SignedDuration::from_secs(second));
        listener.send(&Input::Quotes(name("SPX"), small_snapshot(&mut market)));
        eventually("a frame", || (size() > before).then_some(()));
    }
    recorder.signal("TERM");
    assert!(recorder.wait().success() && failure(&["record", &file, "--nats", &server.url]).contains("exists"));

    let whole = stdout(&["replay", &file, "--json"]);
    assert!(whole.matches(r#"{"surface""#).count() == 2 && whole == stdout(&["replay", &file, "--json"]));
    let bytes = std::fs::read(&file).unwrap();
    let cut = stdout(&["replay", &scratch.write("cut", &bytes[..bytes.len() - 1000]), "--json"]);
    assert!(cut.matches(r#"{"surface""#).count() == 1 && whole.starts_with(&cut));
    assert!(failure(&["replay", &scratch.write("newer", "skewd recording 2\n")]).contains("version 2"));
}

struct Exchange(WebSocket<TcpStream>);

impl Exchange {
    /// Accepts the bridge, and answers it up to its request for the quotes.
    fn accept(listener: &TcpListener, bid: f64) -> Self {
        let stream = listener.accept().unwrap().0;
        stream.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
        let mut exchange = Self(tungstenite::accept(stream).unwrap());
        exchange.answer("public/set_heartbeat", json!("ok"));
        assert!(exchange.answer("public/subscribe", json!([])).contains("deribit_price_index.btc_usd"));
        exchange.answer("public/get_instruments", json!([{ "instrument_name": "BTC-5MAY45-29000-C" }]));
        assert!(exchange.answer("public/subscribe", json!([])).contains("quote.BTC-5MAY45-29000-C"));
        exchange.answer(
            "public/get_book_summary_by_currency",
            json!([{ "instrument_name": "BTC-5MAY45-29000-C", "bid_price": bid, "ask_price": null }]),
        );
        exchange
    }

    /// Returns the request's parameters.
    fn answer(&mut self, method: &str, result: Value) -> String {
        let request: Value = serde_json::from_str(self.0.read().unwrap().to_text().unwrap()).unwrap();
        assert_eq!(request["method"], method);
        self.send(&json!({ "id": request["id"], "result": result }));
        request["params"].to_string()
    }

    fn notify(&mut self, channel: &str, data: &Value) {
        self.send(&json!({ "method": "subscription", "params": { "channel": channel, "data": data } }));
    }

    fn send(&mut self, message: &Value) {
        self.0.send(message.to_string().into()).unwrap();
    }
}

#[test]
fn the_bridge_answers_heartbeats_follows_listings_and_starts_again_from_a_snapshot() {
    let (server, socket) = (Server::start(), TcpListener::bind("127.0.0.1:0").unwrap());
    let (mut listener, url) = (Listener::connect(&server.url), format!("ws://{}", socket.local_addr().unwrap()));
    let _bridge = Process::spawn(
        command(&["bridge", "deribit", "btc", "--url", &url, "--nats", &server.url]).stderr(Stdio::null()),
    );
    let mut exchange = Exchange::accept(&socket, 0.1);
    listener.until(|out| out.quotes.len() == 1);

    exchange.send(&json!({ "method": "heartbeat", "params": { "type": "test_request" } }));
    exchange.answer("public/test", json!({}));
    exchange
        .notify("instrument.state.option.BTC", &json!({ "state": "open", "instrument_name": "BTC-5MAY45-30000-P" }));
    assert!(exchange.answer("public/subscribe", json!([])).contains("quote.BTC-5MAY45-30000-P"));
    exchange.notify("deribit_price_index.btc_usd", &json!({ "price": 29_500.0 }));
    exchange.notify(
        "quote.BTC-5MAY45-30000-P",
        &json!({ "instrument_name": "BTC-5MAY45-30000-P", "best_bid_price": 0.2, "best_bid_amount": 3 }),
    );
    assert_eq!(
        listener.until(|out| out.quotes.len() == 2 && !out.prices.is_empty()).prices[0].prices[0].price,
        29_500.0
    );

    exchange.send(&json!({ "error": { "code": 10028, "message": "too_many_requests" } }));
    let mut exchange = Exchange::accept(&socket, 0.3);
    let summary = |batch: &v1::QuoteBatch| {
        let [v1::Quote { strike, bid, bid_size, .. }] = batch.series[0].quotes[..] else { panic!("{batch:?}") };
        (batch.sequence, batch.snapshot.is_some(), strike, bid, bid_size)
    };
    let seen: Vec<_> = listener.until(|out| out.quotes.len() == 3).quotes.iter().map(summary).collect();
    assert_eq!(seen, [(1, true, 29_000.0, 0.1, 0.0), (2, false, 30_000.0, 0.2, 3.0), (3, true, 29_000.0, 0.3, 0.0)]);

    listener.publish("skewd.resend.BTC", "");
    let mut bid = 0.3;
    eventually("a snapshot on request", || {
        bid += 1e-4;
        let instrument = "BTC-5MAY45-29000-C";
        exchange
            .notify(&format!("quote.{instrument}"), &json!({ "instrument_name": instrument, "best_bid_price": bid }));
        listener.collect_for(100);
        listener.out.quotes[3..].iter().any(|batch| batch.snapshot.is_some()).then_some(())
    });
    assert!(listener.out.quotes.len() < 100, "it was only the periodic snapshot");
}

#[test]
fn the_python_example_feeds_the_daemon() {
    let server = Server::start();
    let (_daemon, mut listener) = (Daemon::ready(&server.url, &[]), Listener::connect(&server.url));
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/publish.py");
    assert!(
        std::process::Command::new("python3")
            .args([script, server.url.trim_start_matches("nats://"), "1"])
            .status()
            .unwrap()
            .success()
    );
    let slices = &listener.until(|out| !out.surfaces.is_empty()).surface().slices;
    assert!(
        slices.len() == 3 && slices.iter().all(|slice| (slice.summary.unwrap().atm_volatility - 0.18).abs() < 0.01)
    );
}

#[test]
#[cfg_attr(not(market_data), ignore = "needs SKEWD_MARKET_DATA")]
fn a_day_of_deribit_has_one_silence_and_agrees_with_the_exchanges_own_marks() {
    let (server, scratch, file) =
        (Server::start(), Scratch::new(), market_file("intraday/deribit_btc_2023-04-13_stream.csv.gz"));
    let config = scratch.write("btc.toml", "clock = 'feed'\n[underlyings.BTC]\nstale_after_seconds = 600");
    let (_daemon, mut listener) = (Daemon::ready(&server.url, &["--config", &config]), Listener::connect(&server.url));
    stdout(&["replay", &file, "--nats", &server.url]);
    let end = Some(jiff::Timestamp::from_millisecond(1_681_430_237_572).unwrap().into());
    let out = listener.until(|out| out.surfaces.last().is_some_and(|last| last.header.as_ref().unwrap().as_of == end));
    assert_eq!(out.changes(AlertKind::StaleFeed), [AlertChange::Raised, AlertChange::Cleared]);
    let silence: Vec<_> = out
        .alerts
        .iter()
        .filter(|alert| alert.kind() == AlertKind::StaleFeed)
        .map(|alert| alert.header.as_ref().unwrap().as_of.unwrap().seconds)
        .collect();
    assert!((45 * 60..55 * 60).contains(&(silence[1] - silence[0])));

    // Each mark against the first surface to hold its quote, where the replay left one within a minute.
    let (mut forwards, mut volatilities, text) = (Vec::new(), Vec::new(), unzip(&file));
    for cells in text.lines().skip(1).map(|line| line.split(',').collect::<Vec<_>>()) {
        let (second, contract) = (cells[1].parse::<i64>().unwrap() / 1000, cells[2].split('-').collect::<Vec<_>>());
        let as_of = |surface: &v1::Surface| surface.header.as_ref().unwrap().as_of.unwrap().seconds;
        let Some(surface) = out
            .surfaces
            .get(out.surfaces.partition_point(|surface| as_of(surface) <= second))
            .filter(|surface| as_of(surface) < second + 60)
        else {
            continue;
        };
        let expiry = jiff::civil::Date::strptime("%d%b%y", contract[1]).unwrap().to_string();
        let Some(slice) = surface
            .slices
            .iter()
            .find(|slice| slice.expiry.unwrap().instant().unwrap().to_string().starts_with(&expiry))
        else {
            continue;
        };
        let [strike, percent, forward] = [contract[2], cells[8], cells[9]].map(|text| text.parse::<f64>().unwrap());
        let total = 0.01 * percent * slice.years.sqrt();
        if slice.years > 2.0 / 365.0 && ((forward / strike).ln() / total + 0.5 * total).abs() < 1.2816 {
            forwards.push(1e4 * (slice.forward / forward - 1.0).abs());
            volatilities.push((100.0 * grid_volatility(slice, strike).unwrap() - percent).abs());
        }
    }
    assert!(forwards.len() > 100);
    let [forward_bp, volatility_points] = [forwards, volatilities].map(|mut gaps| {
        gaps.sort_by(f64::total_cmp);
        gaps[gaps.len() / 2]
    });
    println!("median gaps: {forward_bp:.1} bp, {volatility_points:.2} points");
    assert!(forward_bp < 10.0 && volatility_points < 1.0);
}
