//! The third connection: it decides what this instance serves, and keeps JetStream up to date.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::time::Duration;

use async_nats::Client;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::link::{self, EventLog};
use super::owner::share;
use super::store::Store;
use crate::daemon::board::AlertRoute;
use crate::daemon::inbox::Handover;
use crate::daemon::{Board, Config, Inbox, metrics};
use crate::engine::Topic;
use crate::market::Symbol;

pub(super) const ROUND: Duration = Duration::from_secs(1);
const MEND_INTERVAL: Duration = Duration::from_secs(5);
/// Enough to see a cluster elect a leader.
const ATTEMPTS: usize = 10;
/// After so many failures to store an alert, subscribers get alerts by core NATS as well.
const ALERT_PATIENCE: u64 = 4;

/// Whose input to subscribe to.
#[derive(Debug, Clone, PartialEq)]
pub(in crate::daemon) enum Scope {
    /// Nothing must come in before the state from the last run has.
    Undecided,
    All,
    Only(BTreeSet<Symbol>),
}

/// Returns once the board is closed and all is stored.
pub(in crate::daemon) async fn keep(
    config: &Config,
    inbox: &Inbox,
    board: &Board,
    scope: watch::Sender<Scope>,
) -> anyhow::Result<()> {
    inbox.hand_over(Handover::Awaited(true));
    let (client, mut events) = link::connect(&config.nats, "store").await?;
    let log_events = async {
        let mut log = EventLog::new("store");
        while let Some(event) = events.recv().await {
            log.record(&event);
        }
        anyhow::bail!("the store connection to NATS closed")
    };
    let work = async {
        let Some(store) = open(&client, config, inbox, board, &scope).await? else { return Ok(()) };
        board.route_alerts(AlertRoute::JetStream);
        let own = async {
            if config.jetstream.share {
                share(&store, inbox, board, &scope).await
            } else {
                serve_all(&store, inbox, board, &scope).await
            }
        };
        let all = async { tokio::try_join!(own, store_alerts(&store, &client, board), save(&store, board)).map(drop) };
        tokio::select! {
        result = all => result,
        never = mend(&client, config) => match never {},
        }
    };
    tokio::select! {
        result = work => result,
        result = log_events => result,
    }
}

pub(super) async fn retry<T>(attempt: impl AsyncFn() -> anyhow::Result<T>) -> anyhow::Result<T> {
    for _ in 1..ATTEMPTS {
        if let Ok(value) = attempt().await {
            return Ok(value);
        }
        sleep(ROUND / 4).await;
    }
    attempt().await
}

/// `None` if the board closes first. Without `share`, the daemon runs on while there is no store.
async fn open(
    client: &Client,
    config: &Config,
    inbox: &Inbox,
    board: &Board,
    scope: &watch::Sender<Scope>,
) -> anyhow::Result<Option<Store>> {
    let offered = || {
        anyhow::ensure!(config.jetstream.enabled, "it is turned off in the settings");
        anyhow::ensure!(client.server_info().jetstream, "the server does not have it");
        Ok(())
    };
    let first = async {
        offered()?;
        retry(async || Store::open(client, config).await).await.inspect_err(|_| metrics::STORE_ERRORS.add(&["open"], 1))
    };
    match (first.await, config.jetstream.share) {
        (Ok(store), _) => return Ok(Some(store)),
        (Err(error), true) => return Err(error.context("jetstream.share needs JetStream")),
        (Err(error), false) => {
            let lost = "late joiners get no last values, alerts are sent at most once, and a restart is cold";
            tracing::warn!(cause = format!("{error:#}"), "running without JetStream: {lost}");
        }
    }
    begin_all(inbox, scope);
    while timeout(MEND_INTERVAL, board.closed()).await.is_err() {
        if offered().is_ok()
            && let Ok(store) = Store::open(client, config).await
        {
            tracing::info!("JetStream is there now");
            return Ok(Some(store));
        }
    }
    Ok(None)
}

/// Creates the stream and the buckets again if the server has lost them. Their users report any failure.
async fn mend(client: &Client, config: &Config) -> Infallible {
    loop {
        sleep(MEND_INTERVAL).await;
        if is_connected(client) {
            drop(Store::open(client, config).await);
        }
    }
}

fn is_connected(client: &Client) -> bool {
    client.connection_state() == async_nats::connection::State::Connected
}

fn begin_all(inbox: &Inbox, scope: &watch::Sender<Scope>) {
    inbox.hand_over(Handover::Awaited(false));
    scope.send_if_modified(|scope| std::mem::replace(scope, Scope::All) != Scope::All);
}

pub(super) fn report(task: &'static str, error: &anyhow::Error) {
    metrics::STORE_ERRORS.add(&[task], 1);
    tracing::warn!(task, cause = format!("{error:#}"), "JetStream failed");
}

/// Reads each underlying's last state once: at the start, or when a reload adds it.
async fn serve_all(store: &Store, inbox: &Inbox, board: &Board, scope: &watch::Sender<Scope>) -> anyhow::Result<()> {
    let mut failing = false;
    loop {
        let restore = async {
            for name in board.configured().into_iter().filter(|name| !store.has_inherited(name)) {
                let inheritance = retry(async || store.inherit(&name).await).await?;
                inbox.hand_over(Handover::Take(name, Box::new(inheritance)));
            }
            anyhow::Ok(())
        };
        let result = restore.await;
        failing = result
            .inspect_err(|error| {
                if !failing {
                    report("restore", error)
                }
            })
            .is_err();
        begin_all(inbox, scope);
        if timeout(ROUND, board.closed()).await.is_ok() {
            return Ok(());
        }
    }
}

/// One at a time and until each is acknowledged, so that the stream has them all, in order.
async fn store_alerts(store: &Store, client: &Client, board: &Board) -> anyhow::Result<()> {
    let mut failures = 0;
    while let Some(alert) = board.oldest_unstored().await {
        if !is_connected(client) {
            sleep(ROUND / 10).await;
            continue;
        }
        // Each attempt reaches subscribers too, so there is none while it is sure to fail.
        let ready = if failures > 0 { store.probe().await } else { Ok(()) };
        match async {
            ready?;
            store.put_alert(&alert).await
        }
        .await
        {
            Ok(()) => {
                failures = 0;
                board.stored(&alert);
                board.route_alerts(AlertRoute::JetStream);
                metrics::PUBLISHED.add(&[Topic::Alert.label()], 1);
            }
            Err(error) => {
                failures += 1;
                if failures == ALERT_PATIENCE {
                    report("alerts", &error);
                    board.route_alerts(AlertRoute::Both);
                }
                sleep(ROUND / 2).await;
            }
        }
    }
    Ok(())
}

async fn save(store: &Store, board: &Board) -> anyhow::Result<()> {
    let (mut failing, mut closed) = (false, false);
    while !closed {
        closed = timeout(ROUND, board.closed()).await.is_ok();
        let (outputs, checkpoints) = board.take_unstored();
        let put_all = async {
            for (name, checkpoint) in &checkpoints {
                store.put_checkpoint(name, checkpoint).await?;
            }
            for output in &outputs {
                store.put_latest(output).await?;
            }
            anyhow::Ok(())
        };
        let result = put_all.await;
        if let Err(error) = &result {
            board.store_again();
            (!failing).then(|| report("save", error));
        }
        failing = result.is_err();
    }
    Ok(())
}
