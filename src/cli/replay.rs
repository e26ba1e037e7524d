//! `skewd replay`

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use async_nats::Client;
use clap::Args;
use jiff::Timestamp;

use super::files::{FileFlags, Step};
use super::offline::Offline;
use super::{block_on, print, tell};
use crate::daemon::{NatsConfig, nats};
use crate::engine::{Clock, Input, Output, Settings};
use crate::wire::{Message, Subjects};

/// Play quote files, in time order, to a daemon or through an engine in process
#[derive(Args)]
#[command(after_help = "Example:\n  skewd replay monday.csv tuesday.csv --ois sofr.csv --nats nats://127.0.0.1:4222")]
pub(super) struct Replay {
    /// Cboe's quote tables, gzipped or not
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    flags: FileFlags,
    /// Publish to this server, for a daemon with --clock feed [default: run in process, and print the outputs]
    #[arg(long, value_name = "URL")]
    nats: Option<String>,
    /// The first words of every subject [default: skewd]
    #[arg(long, env = "SKEWD_PREFIX")]
    prefix: Option<Subjects>,
    /// How many times faster than real time
    #[arg(long, value_name = "N|max", default_value = "max", value_parser = parse_speed)]
    speed: f64,
    /// In process, print each output whole, as a line of JSON
    #[arg(long, conflicts_with = "nats")]
    json: bool,
}

fn parse_speed(text: &str) -> anyhow::Result<f64> {
    let speed = if text == "max" { Some(f64::INFINITY) } else { text.parse().ok() };
    speed.filter(|speed| *speed >= 1e-3).context("expected a positive number, or max")
}

impl Replay {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let timeline = self.flags.timeline(&self.files)?;
        let mut previous: Option<Timestamp> = None;
        let steps = timeline.steps.map(|step| {
            let Step { time, inputs } = step?;
            Ok((time.duration_since(previous.replace(time).unwrap_or(time)).unsigned_abs().div_f64(self.speed), inputs))
        });
        match self.nats {
            Some(url) => block_on(publish(NatsConfig { url, prefix: self.prefix.unwrap_or_default() }, steps)),
            None => in_process(Settings::new(Clock::Feed, timeline.products), steps, self.json),
        }
    }
}

/// A pause, and the inputs that follow it.
type Paced = anyhow::Result<(Duration, Vec<Input>)>;

fn in_process(settings: Settings, steps: impl Iterator<Item = Paced>, json: bool) -> anyhow::Result<()> {
    let print =
        |outputs: Vec<Output>| outputs.iter().try_for_each(|output| print::message(&Message::from(output), json));
    let mut offline = Offline::new(settings);
    for step in steps {
        let (pause, inputs) = step?;
        std::thread::sleep(pause);
        inputs.into_iter().try_for_each(|input| print(offline.feed(input)))?;
    }
    Ok(print(offline.finish())?)
}

async fn publish(config: NatsConfig, steps: impl Iterator<Item = Paced>) -> anyhow::Result<()> {
    let client = nats::connect_once(&config).await?;
    let mut sent = 0;
    for step in steps {
        let (pause, inputs) = step?;
        tokio::time::sleep(pause).await;
        for input in &inputs {
            sent += send(&client, &config.prefix, input).await?;
        }
        nats::confirm(&client).await?;
    }
    tell(format_args!("sent {sent} messages to {}", nats::without_credentials(&config.url)));
    Ok(())
}

/// Publishes `input`, and says in how many messages.
pub(super) async fn send(client: &Client, subjects: &Subjects, input: &Input) -> anyhow::Result<usize> {
    let (subject, payloads) = subjects.encode(input);
    let count = payloads.len();
    for payload in payloads {
        client
            .publish(subject.clone(), payload.into())
            .await
            .with_context(|| format!("cannot publish to {subject}"))?;
    }
    Ok(count)
}
