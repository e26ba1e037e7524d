//! Takes and lets go of underlyings, as instances come and go.

use std::collections::{BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::time::timeout;

use super::keeper::{ROUND, Scope, report, retry};
use super::leases::{LIFETIME, Leases};
use super::store::Store;
use crate::daemon::inbox::Handover;
use crate::daemon::{Board, Inbox, clock, metrics};
use crate::engine::{Inheritance, Output, Topic};
use crate::market::Symbol;

/// An owner stops publishing this long before the others may count it as dead.
const FENCE_MARGIN: Duration = Duration::from_secs(1);

pub(super) async fn share(
    store: &Store,
    inbox: &Inbox,
    board: &Board,
    scope: &watch::Sender<Scope>,
) -> anyhow::Result<()> {
    let leases = retry(async || Leases::open(store).await).await?;
    tracing::info!(instance = leases.id, "sharing the underlyings");
    let mut owner = Owner {
        store,
        inbox,
        board,
        scope,
        leases,
        owned: BTreeSet::new(),
        to_give_up: Vec::new(),
        held_alerts: VecDeque::new(),
        safe_until: clock::monotonic(),
    };
    inbox.hand_over(Handover::Awaited(false));
    let mut failing = false;
    loop {
        // A round that hangs must not outlast the fence by much.
        let result = timeout(LIFETIME / 2, owner.round()).await.map_err(anyhow::Error::from).flatten();
        failing = result
            .inspect_err(|error| {
                if !failing {
                    report("leases", error)
                }
            })
            .is_err();
        if failing {
            owner.drop_if_late();
            // In case the server has lost the buckets. If it is only away, the next round says so.
            drop(timeout(ROUND, Leases::open(store)).await);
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
    owned: BTreeSet<Symbol>,
    /// Leases that may be ours, though their underlyings are not. One that was released waits here
    /// for a round, so that its last alerts and checkpoints have gone out.
    to_give_up: Vec<Symbol>,
    /// Raised, but not stored, before the leases ran out.
    held_alerts: VecDeque<Output>,
    safe_until: Instant,
}

impl Owner<'_> {
    async fn round(&mut self) -> anyhow::Result<()> {
        let started = clock::monotonic();
        self.drop_if_late();
        if !self.leases.renew().await? {
            self.drop_all();
        }
        self.drop_if_late();
        self.safe_until = started + LIFETIME - FENCE_MARGIN;
        self.board.fence(self.safe_until);
        self.send_held_alerts().await?;
        while let Some(name) = self.to_give_up.last().filter(|_| started.elapsed() < ROUND) {
            if let Some(revision) = self.leases.held(name).await? {
                self.leases.give_up(name, revision).await?;
            }
            self.to_give_up.pop();
        }

        let wanted: BTreeSet<Symbol> =
            self.board.configured().into_iter().filter(|name| self.leases.should_own(name)).collect();
        for name in self.owned.extract_if(.., |name| !wanted.contains(name)) {
            self.inbox.hand_over(Handover::Release(name.clone()));
            self.to_give_up.push(name);
        }
        self.announce();
        // The rest wait for the next round, so that taking many does not stop the signs of life.
        for name in wanted.into_iter().take_while(|_| started.elapsed() < ROUND) {
            if !self.owned.contains(&name) && !self.to_give_up.contains(&name) {
                // Noted first, as the round may be cut off between the lease and its use.
                self.to_give_up.push(name.clone());
                self.take(name).await?;
                self.to_give_up.pop();
            }
        }
        Ok(())
    }

    async fn take(&mut self, name: Symbol) -> anyhow::Result<()> {
        let Some(epoch) = self.leases.take(&name).await? else { return Ok(()) };
        let inheritance = Inheritance { epoch: Some(epoch), ..self.store.inherit(&name).await? };
        self.board.admit(name.clone(), epoch);
        self.inbox.hand_over(Handover::Take(name.clone(), Box::new(inheritance)));
        self.owned.insert(name);
        self.announce();
        Ok(())
    }

    /// Unless another has taken over meanwhile: it has judged for itself, and old news would contradict it.
    async fn send_held_alerts(&mut self) -> anyhow::Result<()> {
        while let Some(alert) = self.held_alerts.front() {
            if self.leases.is_anothers(&alert.header.underlying).await? {
                metrics::OUTPUTS_SKIPPED.add(&[Topic::Alert.label()], 1);
                tracing::warn!(
                    underlying = alert.header.underlying.as_str(),
                    "an unsent alert is left to the new owner"
                );
            } else {
                self.store.put_alert(alert).await?;
                metrics::PUBLISHED.add(&[Topic::Alert.label()], 1);
            }
            self.held_alerts.pop_front();
        }
        Ok(())
    }

    /// After a pause or an outage, another instance may have taken over.
    fn drop_if_late(&mut self) {
        if clock::monotonic() > self.safe_until {
            self.drop_all();
        }
    }

    fn drop_all(&mut self) {
        if self.owned.is_empty() {
            return;
        }
        tracing::warn!(count = self.owned.len(), "the leases could not be renewed in time; letting the underlyings go");
        self.held_alerts.extend(self.board.revoke_all());
        for name in std::mem::take(&mut self.owned) {
            self.inbox.hand_over(Handover::Release(name.clone()));
            self.to_give_up.push(name);
        }
        self.announce();
    }

    fn announce(&self) {
        let now = Scope::Only(self.owned.clone());
        self.scope.send_if_modified(|scope| std::mem::replace(scope, now.clone()) != now);
    }
}
