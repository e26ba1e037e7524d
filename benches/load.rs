//! `cargo bench --bench load -- [QUOTES_PER_SECOND UNDERLYINGS SECONDS]`: a load generator, a real
//! nats-server and the daemon, all on loopback.
//!
//! A batch is stamped with the time that it was due, not the time that it left, so a stall anywhere
//! counts against every batch that it held up. Its latency ends with the first surface as new as it.
#![expect(clippy::disallowed_methods, reason = "a benchmark reads the clock")]

mod common;

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Context;
use jiff::{SignedDuration, Timestamp};
use prost::Message;
use skewd::engine::Input;
use skewd::market::QuoteBatch;
use skewd::sources::SimulatedMarket;
use skewd::wire::{Subjects, v1};
use tokio_stream::StreamExt;

/// How many different states of the market are cycled through.
const STATES: i64 = 8;
const WARM_UP: SignedDuration = SignedDuration::from_secs(3);
const BUCKETS_MS: [f64; 9] = [1.0, 2.0, 5.0, 10.0, 15.0, 25.0, 100.0, 1000.0, f64::INFINITY];

/// Killed when dropped.
struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        drop((self.0.kill(), self.0.wait()));
    }
}

impl Process {
    /// Starts `command`, and returns what follows each of `marks` in turn in its log.
    fn start<const N: usize>(command: &mut Command, marks: [&str; N]) -> anyhow::Result<(Self, [String; N])> {
        let mut process = Self(command.stderr(Stdio::piped()).spawn()?);
        let mut log = BufReader::new(process.0.stderr.take().context("no log")?).lines().map_while(Result::ok);
        let found =
            marks.map(|mark| log.find_map(|line| Some(line.split_once(mark)?.1.trim().to_owned())).unwrap_or_default());
        std::thread::spawn(move || log.for_each(drop));
        Ok((process, found))
    }
}

/// Only the first field of a `Surface`, so that the subscriber takes little of the machine.
#[derive(Message)]
struct Headed {
    #[prost(message, optional, tag = "1")]
    header: Option<v1::Header>,
}

fn main() -> anyhow::Result<()> {
    let given = common::arguments().iter().map(|argument| argument.parse()).collect::<Result<Vec<usize>, _>>()?;
    let runs = if let [rate, underlyings, seconds] = given[..] {
        vec![[rate, underlyings, seconds]]
    } else {
        vec![[100_000, 1, 15], [1_000_000, 1, 15], [600_000, 500, 20]]
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runs.into_iter().try_for_each(|[rate, underlyings, seconds]| runtime.block_on(run(rate, underlyings, seconds)))
}

/// Payloads with no time, and their quotes: a series each for one underlying, or else chains of about 1,000 contracts.
fn payloads(underlyings: usize) -> anyhow::Result<Vec<(Vec<u8>, usize)>> {
    let (start, mut payloads) = (Timestamp::now(), Vec::new());
    let mut market = SimulatedMarket::new(common::spx()?, start, 1);
    for state in 0..STATES {
        market.advance_to(start + SignedDuration::from_millis(100 * state));
        let chain = if underlyings == 1 { market.snapshot() } else { common::thinned(&market.snapshot(), 3, 6) };
        for series in chain.series.chunks(if underlyings == 1 { 1 } else { usize::MAX }) {
            let mut batch = QuoteBatch::default();
            batch.series = series.to_vec();
            let count = batch.quote_count();
            payloads.push((Subjects::default().encode(&Input::Quotes("U0".parse()?, batch)).1.concat(), count));
        }
    }
    Ok(payloads)
}

async fn run(rate: usize, underlyings: usize, seconds: usize) -> anyhow::Result<()> {
    let path = String::from_utf8(
        Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/nats-server-path")).output()?.stdout,
    )?;
    let (store, mut server) = (tempfile::tempdir()?, Command::new(path.trim()));
    server.args(["-a", "127.0.0.1", "-p", "-1", "--jetstream", "--store_dir"]).arg(store.path());
    let (_server, [url]) = Process::start(&mut server, ["client connections on"])?;
    let mut config = tempfile::NamedTempFile::new()?;
    writeln!(config, "[surface]\ninterval_seconds = 0")?;
    for index in 0..underlyings {
        writeln!(
            config,
            "[underlyings.U{index}]\nlike = 'SPX'\nalways_open = true\nroots = {{ SPX = '09:30', SPXW = '16:00' }}"
        )?;
    }
    let mut skewd = Command::new(env!("CARGO_BIN_EXE_skewd"));
    skewd.args(["run", "--nats", &url, "--http", "127.0.0.1:0", "--config"]).arg(config.path());
    let (daemon, [http, _]) = Process::start(&mut skewd, ["address=", "ready"])?;

    let (client, listener) = (async_nats::connect(&url).await?, async_nats::connect(&url).await?);
    // For each underlying, each surface's time and when it came.
    let surfaces = Arc::new(Mutex::new(vec![Vec::<(Timestamp, Timestamp)>::new(); underlyings]));
    let (mut subscription, received) = (listener.subscribe("skewd.surfaces.>").await?, Arc::clone(&surfaces));
    tokio::spawn(async move {
        while let Some(header) =
            subscription.next().await.and_then(|message| Headed::decode(message.payload).ok()?.header)
        {
            let (index, as_of) = (header.underlying[1..].parse::<usize>().ok()?, header.as_of?.instant()?);
            received.lock().ok()?[index].push((as_of, Timestamp::now()));
        }
        Some(())
    });

    let (payloads, start, mut sent, mut batches) = (payloads(underlyings)?, Timestamp::now(), 0, Vec::new());
    let (daemon_id, mut resident) = (daemon.0.id().to_string(), Vec::new());
    for ((payload, quotes), index) in
        payloads.iter().cycle().flat_map(|payload| std::iter::repeat(payload).zip(0..underlyings))
    {
        let due = start + SignedDuration::from_secs_f64(sent as f64 / rate as f64);
        if 10 * sent >= (resident.len() + 1) * rate * seconds {
            resident.push(common::megabytes(&daemon_id, "VmRSS:").map(f64::round));
        }
        if sent >= rate * seconds {
            break;
        } else if let Ok(early) = due.duration_since(Timestamp::now()).try_into() {
            tokio::time::sleep(early).await;
        }
        // Protobuf messages merge when joined.
        let stamp = v1::QuoteBatch { time: Some(due.into()), ..Default::default() }.encode_to_vec();
        client.publish(format!("skewd.quotes.U{index}"), [stamp.as_slice(), payload].concat().into()).await?;
        batches.extend((due > start + WARM_UP).then_some((index, due)));
        sent += quotes;
    }
    let took = Timestamp::now().duration_since(start).as_secs_f64();
    tokio::time::sleep(Duration::from_secs(2)).await;

    let surfaces = surfaces.lock().map_err(|_| anyhow::anyhow!("the subscriber failed"))?;
    let latency = |&(index, due): &(usize, Timestamp)| {
        let first = surfaces[index].get(surfaces[index].partition_point(|&(as_of, _)| as_of < due));
        first.map_or(f64::INFINITY, |(_, came)| 1e3 * came.duration_since(due).as_secs_f64())
    };
    let mut latencies: Vec<f64> = batches.iter().map(latency).collect();
    latencies.sort_by(f64::total_cmp);
    let quantile = |level: f64| latencies.get((level * latencies.len() as f64) as usize).copied();
    let steady = |each: &Vec<(Timestamp, Timestamp)>| {
        each.iter().filter(|(as_of, _)| *as_of > start + WARM_UP).count() as f64 / (took - WARM_UP.as_secs_f64())
    };
    let figures = serde_json::json!({
        "underlyings": underlyings,
        "quotes_per_second": (sent as f64 / took).round(),
        "quotes_sent": sent,
        "quotes_applied": metric(&http, "skewd_quotes_applied_total")?,
        "dropped": metric(&http, "skewd_dropped_total")?,
        "fewest_surfaces_per_second": surfaces.iter().map(steady).fold(f64::INFINITY, f64::min),
        "peak_mb": common::peak_megabytes(&daemon_id),
        "resident_mb_each_tenth": resident,
        "p50_ms": quantile(0.5),
        "p99_ms": quantile(0.99),
        "batches_within_ms": BUCKETS_MS.map(|limit| format!("{limit}: {}", latencies.partition_point(|&ms| ms <= limit))),
    });
    println!("{figures}");
    Ok(())
}

/// Summed over its labels.
fn metric(http: &str, name: &str) -> anyhow::Result<f64> {
    let (mut stream, mut page) = (std::net::TcpStream::connect(http)?, String::new());
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    stream.read_to_string(&mut page)?;
    Ok(page
        .lines()
        .filter(|line| line.starts_with(name))
        .filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok())
        .fold(0.0, |sum, value| sum + value))
}
