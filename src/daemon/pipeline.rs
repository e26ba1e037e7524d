//! The thread that drives the engine.

use std::sync::Arc;
use std::time::Duration;

use super::inbox::{Events, Received};
use super::report::Reporter;
use super::{Board, Config, Inbox, clock, metrics};
use crate::engine::{Clock, Engine};
use crate::market::DropReason;
use crate::wire::{InputKind, Subjects};

const TICK: Duration = Duration::from_millis(20);
/// How much input is read before fits are looked at again.
const TURN_BYTES: usize = 256 << 10;
/// Under the feed clock input waits this long for a fit, so that a replay skips no state unless
/// it is far faster than the fits.
const REPLAY_PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct Pipeline {
    engine: Engine,
    clock: Clock,
    subjects: Subjects,
    inbox: Arc<Inbox>,
    board: Arc<Board>,
    pool: rayon::ThreadPool,
    fits_in_flight: usize,
    reporter: Reporter,
}

impl Pipeline {
    pub(super) fn new(engine: Engine, config: &Config, inbox: Arc<Inbox>, board: Arc<Board>) -> anyhow::Result<Self> {
        let pool = rayon::ThreadPoolBuilder::new()
            .num_threads(config.threads)
            .thread_name(|index| format!("fit-{index}"))
            // Without a handler a panic would abort the process.
            .panic_handler(|_| tracing::error!("a fit thread panicked"))
            .build()?;
        let (clock, subjects) = (config.engine.clock, config.nats.prefix.clone());
        Ok(Self { engine, clock, subjects, inbox, board, pool, fits_in_flight: 0, reporter: Reporter::default() })
    }

    /// Runs until the inbox is closed and the last fit is in.
    pub(super) fn run(mut self) {
        let (mut messages, mut last_tick, mut closed) = (Vec::new(), clock::monotonic(), false);
        while !closed || self.fits_in_flight > 0 {
            let (max_bytes, patience) = match self.clock {
                Clock::Feed if self.fits_in_flight > 0 => (TURN_BYTES, REPLAY_PATIENCE),
                Clock::Feed => (0, Duration::ZERO),
                Clock::Wall => (TURN_BYTES, Duration::ZERO),
            };
            let events = self.inbox.take(&mut messages, max_bytes, patience, TICK);
            closed |= events.closed;
            self.handle_events(events);
            messages.drain(..).for_each(|message| self.handle_message(&message));
            if last_tick.elapsed() >= TICK {
                last_tick = clock::monotonic();
                self.engine.handle_tick(clock::now());
            }
            if !closed {
                self.start_fits();
            }
            self.drain();
        }
        self.board.close();
    }

    fn handle_events(&mut self, events: Events) {
        for (result, took) in events.fits {
            self.fits_in_flight -= 1;
            metrics::FIT_DURATION.record(&[result.underlying().as_str()], took);
            self.engine.handle_fit(clock::now(), result);
        }
        for (subject, count) in events.overflow {
            let about = self.subjects.parse_input(&subject).filter(|(_, name)| self.engine.knows(name));
            if let Some((InputKind::Quotes, name)) = &about {
                self.engine.handle_loss(Some(name));
            }
            self.reporter.dropped(
                about.as_ref().map(|(_, name)| name),
                DropReason::Overload,
                count,
                &DropReason::Overload,
            );
        }
        if let Some((settings, curves)) = events.reload {
            self.engine.reconfigure(clock::now(), settings);
            curves.into_iter().for_each(|curve| self.engine.handle_input(clock::now(), curve));
            self.drain();
            self.board.retain(|name| self.engine.serves(name));
            metrics::RELOADS.add(&["applied"], 1);
            tracing::info!("settings reloaded");
        }
        if events.interrupted {
            self.engine.handle_loss(None);
        }
    }

    fn handle_message(&mut self, message: &Received) {
        metrics::INPUT_WAIT.record(&[], message.at.elapsed());
        match self.subjects.decode(&message.subject, &message.payload) {
            Ok(decoded) => {
                let name = Some(&decoded.name).filter(|name| self.engine.knows(name));
                decoded.drops.iter().for_each(|(reason, count)| self.reporter.dropped(name, reason, count, &reason));
                self.engine.handle_input(clock::now(), decoded.input);
            }
            Err(error) => {
                let name = error.name.as_ref().filter(|name| self.engine.knows(name));
                self.reporter.dropped(name, error.reason, 1, &error);
            }
        }
    }

    /// Starts no more than there are threads, so that a fit that has to wait takes a newer book.
    fn start_fits(&mut self) {
        while self.fits_in_flight < self.pool.current_num_threads()
            && let Some(job) = self.engine.poll_fit(clock::now())
        {
            self.fits_in_flight += 1;
            let inbox = Arc::clone(&self.inbox);
            self.pool.spawn(move || {
                let started = clock::monotonic();
                let result = job.run();
                inbox.push_fit(result, started.elapsed());
            });
        }
    }

    fn drain(&mut self) {
        while let Some(output) = self.engine.poll_output() {
            self.reporter.output(&output);
            self.board.post(output);
        }
        while let Some(notice) = self.engine.poll_notice() {
            self.reporter.notice(&notice);
        }
    }
}
