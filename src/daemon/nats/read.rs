//! The input connection, and whether the server has confirmed it.

use std::pin::Pin;
use std::sync::Mutex;
use std::task::Poll;
use std::time::Duration;

use async_nats::{Client, Event, Message, ServerError};
use tokio::sync::mpsc;
use tokio_stream::{Stream, StreamExt};

use super::link::{self, EventLog, Events};
use crate::daemon::{Inbox, NatsConfig, lock, metrics};
use crate::market::Symbol;
use crate::wire::{InputKind, Subjects};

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

/// Every input, or one underlying's and the curves. Curves and prices come first, so that quotes
/// sent after them find them in place.
pub(crate) async fn subscribe_inputs(
    client: &Client,
    subjects: &Subjects,
    underlying: Option<&Symbol>,
) -> anyhow::Result<impl Stream<Item = (InputKind, Message)> + use<>> {
    let mut subscriptions = Vec::new();
    for kind in InputKind::ALL {
        let subject = subjects.subject(kind.label(), underlying.filter(|_| kind != InputKind::Curves));
        subscriptions.push(client.subscribe(subject).await?.map(move |message| (kind, message)));
    }
    Ok(futures_util::stream::poll_fn(move |context| {
        let mut polls = subscriptions.iter_mut().map(|subscription| Pin::new(subscription).poll_next(context));
        polls.find(Poll::is_ready).unwrap_or(Poll::Pending)
    }))
}

/// Moves input to the inbox. Returns only with an error.
pub(in crate::daemon) async fn read(
    config: &NatsConfig,
    inbox: &Inbox,
    queries: mpsc::Sender<Message>,
    readiness: &Readiness,
) -> anyhow::Result<()> {
    let (client, events) = link::connect(config, "input").await?;
    let mut messages = std::pin::pin!(subscribe_inputs(&client, &config.prefix, None).await?);
    let mut requests = client.subscribe(config.prefix.query_pattern()).await?;
    let forward_requests = async {
        while let Some(request) = requests.next().await {
            if queries.try_send(request).is_err() {
                metrics::QUERIES.add(&["dropped"], 1);
            }
        }
    };
    let forward = async {
        while let Some((kind, message)) = messages.next().await {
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
