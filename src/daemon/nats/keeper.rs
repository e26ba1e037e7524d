//! The third connection: it decides what this instance serves, and keeps JetStream up to date.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use async_nats::Client;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::leases::{LIFETIME, Leases};
use super::link::{self, EventLog};
use super::store::Store;
use crate::daemon::inbox::Handover;
use crate::daemon::{Board, Config, Inbox, clock, metrics};
use crate::engine::{Inheritance, Topic};
use crate::market::Symbol;

const ROUND: Duration = Duration::from_secs(1);
/// An owner stops publishing this long before the others may count it as dead.
const FENCE_MARGIN: Duration = Duration::from_secs(1);
/// Enough to see a cluster elect a leader.
const ATTEMPTS: usize = 10;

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
    let (client, mut events) = link::connect(&config.nats, "store").await?;
    let log_events = async {
        let mut log = EventLog::new("store");
        while let Some(event) = events.recv().await {
            log.record(&event);
        }
        anyhow::bail!("the store connection to NATS closed")
    };
    let work = async {
        let store = match (open(&client, config).await, config.jetstream.share) {
            (Ok(store), _) => store,
            (Err(error), true) => return Err(error.context("jetstream.share needs JetStream")),
            (Err(error), false) => {
                let lost = "late joiners get no last values, alerts are sent at most once, and a restart is cold";
                tracing::warn!(cause = format!("{error:#}"), "running without JetStream: {lost}");
                scope.send_replace(Scope::All);
                board.closed().await;
                return Ok(());
            }
        };
        board.divert_alerts();
        let own = async {
            if config.jetstream.share {
                share(&store, inbox, board, &scope).await
            } else {
                serve_all(&store, inbox, board, &scope).await
            }
        };
        tokio::try_join!(own, send_alerts(&store, &client, board), save(&store, board)).map(drop)
    };
    tokio::select! {
        result = work => result,
        result = log_events => result,
    }
}

async fn retry<T>(attempt: impl AsyncFn() -> anyhow::Result<T>) -> anyhow::Result<T> {
    for _ in 1..ATTEMPTS {
        if let Ok(value) = attempt().await {
            return Ok(value);
        }
        sleep(ROUND / 4).await;
    }
    attempt().await
}

async fn open(client: &Client, config: &Config) -> anyhow::Result<Store> {
    anyhow::ensure!(config.jetstream.enabled, "it is turned off in the settings");
    anyhow::ensure!(client.server_info().jetstream, "the server does not have it");
    retry(async || Store::open(client, config).await).await.inspect_err(|_| metrics::STORE_ERRORS.add(&["open"], 1))
}

fn report(task: &'static str, error: &anyhow::Error) {
    metrics::STORE_ERRORS.add(&[task], 1);
    tracing::warn!(task, cause = format!("{error:#}"), "JetStream failed");
}

async fn serve_all(store: &Store, inbox: &Inbox, board: &Board, scope: &watch::Sender<Scope>) -> anyhow::Result<()> {
    for name in board.configured() {
        match retry(async || store.inherit(&name).await).await {
            Ok(inheritance) => inbox.hand_over(Handover::Take(name, Box::new(inheritance))),
            Err(error) => {
                report("restore", &error);
                break;
            }
        }
    }
    scope.send_replace(Scope::All);
    Ok(())
}

async fn share(store: &Store, inbox: &Inbox, board: &Board, scope: &watch::Sender<Scope>) -> anyhow::Result<()> {
    let leases = retry(async || Leases::open(store).await).await?;
    tracing::info!(instance = leases.id, "sharing the underlyings");
    let mut owner = Owner {
        store,
        inbox,
        board,
        scope,
        leases,
        owned: BTreeMap::new(),
        to_give_up: Vec::new(),
        safe_until: clock::monotonic(),
    };
    let mut failing = false;
    loop {
        // A round that hangs must not outlast the fence by much.
        let result = timeout(LIFETIME / 2, owner.round()).await.map_err(anyhow::Error::from).flatten();
        result.iter().for_each(|()| failing = false);
        if let Some(error) = result.err().filter(|_| !std::mem::replace(&mut failing, true)) {
            report("leases", &error);
        }
        if timeout(ROUND / 2, board.closed()).await.is_ok() {
            return owner.leases.leave().await.or(Ok(()));
        }
    }
}

struct Owner<'a> {
    store: &'a Store,
    inbox: &'a Inbox,
    board: &'a Board,
    scope: &'a watch::Sender<Scope>,
    leases: Leases,
    /// With their epochs.
    owned: BTreeMap<Symbol, u64>,
    /// Released a round ago, so that their last alerts and checkpoints have gone out.
    to_give_up: Vec<(Symbol, u64)>,
    safe_until: Instant,
}

impl Owner<'_> {
    async fn round(&mut self) -> anyhow::Result<()> {
        let started = clock::monotonic();
        self.drop_if_late();
        self.leases.renew().await?;
        self.drop_if_late();
        self.safe_until = started + LIFETIME - FENCE_MARGIN;
        self.board.fence(self.safe_until);
        while let Some((name, epoch)) = self.to_give_up.last() {
            self.leases.give_up(name, *epoch).await?;
            self.to_give_up.pop();
        }

        let wanted: BTreeSet<Symbol> =
            self.board.configured().into_iter().filter(|name| self.leases.should_own(name)).collect();
        self.to_give_up = self.owned.extract_if(.., |name, _| !wanted.contains(name)).collect();
        self.to_give_up.iter().for_each(|(name, _)| self.inbox.hand_over(Handover::Release(name.clone())));
        self.announce();
        for name in wanted {
            // The rest wait for the next round, so that taking many does not stop the signs of life.
            if !self.owned.contains_key(&name)
                && started.elapsed() < ROUND
                && let Some(epoch) = self.leases.take(&name).await?
            {
                let inheritance = Inheritance { epoch: Some(epoch), ..self.store.inherit(&name).await? };
                self.board.admit(name.clone(), epoch);
                self.inbox.hand_over(Handover::Take(name.clone(), Box::new(inheritance)));
                self.owned.insert(name, epoch);
                self.announce();
            }
        }
        Ok(())
    }

    /// After a pause or an outage, another instance may have taken over.
    fn drop_if_late(&mut self) {
        if clock::monotonic() > self.safe_until && !self.owned.is_empty() {
            tracing::warn!(
                count = self.owned.len(),
                "the leases could not be renewed in time; letting the underlyings go"
            );
            self.board.revoke_all();
            for (name, epoch) in std::mem::take(&mut self.owned) {
                self.inbox.hand_over(Handover::Release(name.clone()));
                self.to_give_up.push((name, epoch));
            }
            self.announce();
        }
    }

    fn announce(&self) {
        let now = Scope::Only(self.owned.keys().cloned().collect());
        self.scope.send_if_modified(|scope| std::mem::replace(scope, now.clone()) != now);
    }
}

/// One at a time, so that the stream has them in order.
async fn send_alerts(store: &Store, client: &Client, board: &Board) -> anyhow::Result<()> {
    let connected = || client.connection_state() == async_nats::connection::State::Connected;
    // Once JetStream is known to be failing, alerts no longer wait for it.
    let mut failing = false;
    while let Some(alert) = board.next_diverted().await {
        let attempt = async || {
            while !connected() {
                sleep(ROUND / 10).await;
            }
            store.put_alert(&alert).await
        };
        let result = if failing { attempt().await } else { retry(attempt).await };
        failing = result.inspect_err(|error| report("alerts", error)).is_err();
        metrics::PUBLISHED.add(&[Topic::Alert.label()], 1);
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
