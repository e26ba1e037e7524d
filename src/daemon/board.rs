//! The newest outputs, for HTTP to read and NATS to send.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Mutex;

use tokio::sync::Notify;

use super::{lock, metrics};
use crate::alerts::{AlertKind, Change, Severity};
use crate::engine::{Body, Output, Topic};
use crate::market::Symbol;

/// Alerts wait in full while the server is away, up to this many.
const MAX_UNSENT_ALERTS: usize = 10_000;

#[derive(Default)]
pub(crate) struct Board {
    state: Mutex<State>,
    changed: Notify,
}

#[derive(Default)]
struct State {
    /// With whether it still has to be sent.
    latest: BTreeMap<(Symbol, Topic), (Output, bool)>,
    unsent: VecDeque<(Symbol, Topic)>,
    unsent_alerts: VecDeque<Output>,
    alert_levels: BTreeMap<(Symbol, AlertKind), Option<Severity>>,
    closed: bool,
}

impl Board {
    pub(super) fn post(&self, output: Output) {
        let (name, topic) = (output.header.underlying.clone(), output.body.topic());
        let mut state = lock(&self.state);
        let skipped = if let Body::Alert(alert) = &output.body {
            state.alert_levels.insert((name, alert.kind), (alert.change != Change::Cleared).then_some(alert.severity));
            state.unsent_alerts.push_back(output);
            state.unsent_alerts.len() > MAX_UNSENT_ALERTS && state.unsent_alerts.pop_front().is_some()
        } else {
            let waiting = state.latest.insert((name.clone(), topic), (output, true)).is_some_and(|(_, unsent)| unsent);
            if !waiting {
                state.unsent.push_back((name, topic));
            }
            waiting
        };
        if skipped {
            metrics::OUTPUTS_SKIPPED.add(&[topic.label()], 1);
        }
        self.changed.notify_one();
    }

    /// Queues `alerts` and every newest output again, as those sent just before a disconnection may be lost.
    pub(super) fn resend(&self, mut alerts: VecDeque<Output>) {
        let mut state = lock(&self.state);
        alerts.append(&mut state.unsent_alerts);
        state.unsent_alerts = alerts;
        state.latest.values_mut().for_each(|(_, unsent)| *unsent = true);
        state.unsent = state.latest.keys().cloned().collect();
        self.changed.notify_one();
    }

    /// Forgets the other underlyings, except for their alerts that are still to be sent.
    pub(super) fn retain(&self, keep: impl Fn(&Symbol) -> bool) {
        let mut state = lock(&self.state);
        state.latest.retain(|(name, _), _| keep(name));
        state.unsent.retain(|(name, _)| keep(name));
        state.alert_levels.retain(|(name, _), _| keep(name));
    }

    pub(super) fn close(&self) {
        lock(&self.state).closed = true;
        self.changed.notify_one();
    }

    /// The next output to send, alerts first. `None` once the board is closed and all are sent.
    pub(crate) async fn next(&self) -> Option<Output> {
        loop {
            {
                let mut state = lock(&self.state);
                let next = state.unsent_alerts.pop_front().or_else(|| {
                    let key = state.unsent.pop_front()?;
                    let (output, unsent) = state.latest.get_mut(&key)?;
                    *unsent = false;
                    Some(output.clone())
                });
                if next.is_some() || state.closed {
                    return next;
                }
            }
            self.changed.notified().await;
        }
    }

    pub(super) fn latest(&self, underlying: &Symbol, topic: Topic) -> Option<Output> {
        lock(&self.state).latest.get(&(underlying.clone(), topic)).map(|(output, _)| output.clone())
    }

    pub(super) fn all_latest(&self) -> Vec<Output> {
        lock(&self.state).latest.values().map(|(output, _)| output.clone()).collect()
    }

    /// The level of each alert that has ever been raised; `None` if it has been cleared.
    pub(super) fn alert_levels(&self) -> BTreeMap<(Symbol, AlertKind), Option<Severity>> {
        lock(&self.state).alert_levels.clone()
    }
}
