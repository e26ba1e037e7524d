//! The input connection, and whether the server has confirmed it.

use std::sync::Mutex;
use std::time::Duration;

use async_nats::{Client, Event, Message, ServerError};
use tokio::sync::mpsc;
use tokio_stream::StreamExt;

use super::link::{self, EventLog, Events};
use crate::daemon::{Inbox, NatsConfig, lock, metrics};
use crate::wire::InputKind;

/// A refusal is sent before the echo that follows it, but reaches us by a slower path.
const REFUSAL_LAG: Duration = Duration::from_millis(25);

/// Ready, or the reason why not.
pub(crate) struct Readiness(Mutex<Result<(), String>>);

impl Default for Readiness {
    fn default() -> Self {
        Self(Mutex::new(Err("not connected to NATS".to_owned())))
    }
}

impl Readiness {
    pub(crate) fn get(&self) -> Result<(), String> {
        lock(&self.0).clone()
    }

    pub(in crate::daemon) fn set(&self, state: Result<(), String>) {
        *lock(&self.0) = state;
    }
}

/// Moves input to the inbox. Returns only with an error.
pub(in crate::daemon) async fn read(
    config: &NatsConfig,
    inbox: &Inbox,
    queries: mpsc::Sender<Message>,
    readiness: &Readiness,
) -> anyhow::Result<()> {
    let (client, events) = link::connect(config, "input").await?;
    let subscribe = |kind: InputKind| client.subscribe(config.prefix.subject(kind.label(), None));
    let (mut curves, mut prices, mut quotes) =
        (subscribe(InputKind::Curves).await?, subscribe(InputKind::Prices).await?, subscribe(InputKind::Quotes).await?);
    let mut requests = client.subscribe(config.prefix.query_pattern()).await?;
    let forward_requests = async {
        while let Some(request) = requests.next().await {
            if queries.try_send(request).is_err() {
                metrics::QUERIES.add(&["dropped"], 1);
            }
        }
    };
    let forward = async {
        loop {
            // Curves and prices first, so that quotes sent after them find them in place.
            let (kind, message) = tokio::select! {
                biased;
                Some(message) = curves.next() => (InputKind::Curves, message),
                Some(message) = prices.next() => (InputKind::Prices, message),
                Some(message) = quotes.next() => (InputKind::Quotes, message),
                else => return,
            };
            metrics::RECEIVED.add(&[kind.label()], 1);
            inbox.push(message.subject, message.payload);
        }
    };
    tokio::select! {
        () = forward => {}
        () = forward_requests => {}
        () = watch(&client, events, inbox, readiness) => {}
    }
    anyhow::bail!("the input connection to NATS closed")
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Probing,
    Echoed,
    Settled,
}

async fn watch(client: &Client, mut events: Events, inbox: &Inbox, readiness: &Readiness) {
    let (mut log, mut stage) = (EventLog::new("input"), Stage::Probing);
    loop {
        let event = tokio::select! {
            biased;
            event = events.recv() => event,
            confirmed = link::confirm(client), if stage == Stage::Probing => {
                stage = if confirmed.is_ok() { Stage::Echoed } else { Stage::Probing };
                continue;
            }
            () = tokio::time::sleep(REFUSAL_LAG), if stage == Stage::Echoed => {
                stage = Stage::Settled;
                readiness.set(Ok(()));
                tracing::info!("ready");
                continue;
            }
        };
        let Some(event) = event else { return };
        match &event {
            // A refusal of the probe is as good an echo as any.
            Event::ServerError(ServerError::Other(text)) if text.contains("_INBOX.") => {
                stage = if stage == Stage::Probing { Stage::Echoed } else { stage };
                continue;
            }
            Event::ServerError(ServerError::Other(text))
                if text.to_lowercase().contains("violation for subscription") =>
            {
                stage = Stage::Settled;
                readiness.set(Err(format!("NATS refused a subscription: {text}")));
            }
            Event::Connected if stage == Stage::Settled => stage = Stage::Probing,
            Event::Disconnected => {
                stage = Stage::Settled;
                readiness.set(Readiness::default().get());
                inbox.interrupt();
            }
            Event::SlowConsumer(_) => inbox.interrupt(),
            _ => {}
        }
        log.record(&event);
    }
}
