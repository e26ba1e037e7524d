//! `skewd replay`

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use async_nats::Client;
use clap::Args;
use jiff::Timestamp;

use super::files::{self, FileFlags};
use super::offline::Offline;
use super::{block_on, print, tell};
use crate::daemon::{NatsConfig, nats};
use crate::engine::{Clock, Input, Output, Settings};
use crate::market::QuoteBatch;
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
        anyhow::ensure!(
            self.files.len() == 1 || !self.flags.has_time(),
            "--as-of gives the time of one file, but there are several"
        );
        let curves = self.flags.read_curves()?;
        let mut chains =
            self.files.iter().map(|path| self.flags.read_chain(path)).collect::<anyhow::Result<Vec<_>>>()?;
        chains.sort_by_key(|chain| chain.time);
        let products: BTreeMap<_, _> =
            chains.iter().map(|chain| (chain.product.underlying.clone(), chain.product.clone())).collect();

        let mut previous: Option<Timestamp> = None;
        let steps = chains.into_iter().map(|chain| {
            let gap = chain.time.duration_since(previous.replace(chain.time).unwrap_or(chain.time));
            // The heartbeat confirms the jump in time.
            let heartbeat = Input::Quotes(chain.product.underlying.clone(), QuoteBatch::heartbeat(chain.time));
            (gap.unsigned_abs().div_f64(self.speed), files::inputs(chain, &curves).chain([heartbeat]).collect())
        });
        match self.nats {
            Some(url) => block_on(publish(NatsConfig { url, prefix: self.prefix.unwrap_or_default() }, steps)),
            None => in_process(Settings::new(Clock::Feed, products.into_values()), steps, self.json),
        }
    }
}

/// A pause, and the inputs that follow it.
type Step = (Duration, Vec<Input>);

fn in_process(settings: Settings, steps: impl Iterator<Item = Step>, json: bool) -> anyhow::Result<()> {
    let print =
        |outputs: Vec<Output>| outputs.iter().try_for_each(|output| print::message(&Message::from(output), json));
    let mut offline = Offline::new(settings);
    for (pause, inputs) in steps {
        std::thread::sleep(pause);
        inputs.into_iter().try_for_each(|input| print(offline.feed(input)))?;
    }
    Ok(print(offline.finish())?)
}

async fn publish(config: NatsConfig, steps: impl Iterator<Item = Step>) -> anyhow::Result<()> {
    let client = nats::connect_once(&config).await?;
    let mut sent = 0;
    for (pause, inputs) in steps {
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
