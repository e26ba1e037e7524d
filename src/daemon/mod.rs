//! The engine as a service: configuration, NATS, HTTP, metrics and shutdown.
//!
//! ```text
//! NATS -> inbox -> pipeline thread <-> fit threads
//!                        |
//!                      board -> NATS, HTTP
//! ```
//!
//! Nothing waits for the stage after it: the inbox drops its oldest message when full, and the
//! board keeps only the newest state.

mod board;
pub(crate) mod clock;
mod config;
mod http;
mod inbox;
mod log;
mod metrics;
pub(crate) mod nats;
mod pipeline;
mod query;
mod reload;
mod report;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;

use crate::engine::Engine;
pub(crate) use board::Board;
pub(crate) use config::{Config, NatsConfig};
pub(crate) use inbox::Inbox;
pub(crate) use log::{LogFormat, LogLevel};
use nats::Readiness;
use pipeline::Pipeline;
pub(crate) use reload::{hangup_signal, reload_on};

/// How long the last outputs may take to leave.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(2);

const MAX_WAITING_QUERIES: usize = 64;

/// A running pipeline with its HTTP server, not yet joined to NATS.
pub(crate) struct Service {
    pub(crate) inbox: Arc<Inbox>,
    pub(crate) board: Arc<Board>,
    pub(crate) http_address: std::net::SocketAddr,
    readiness: Arc<Readiness>,
    pipeline: JoinHandle<()>,
}

impl Service {
    pub(crate) async fn start(config: &Config) -> anyhow::Result<Self> {
        let mut engine = Engine::new(config.engine.clone());
        config.read_curves()?.into_iter().for_each(|curve| engine.handle_input(clock::now(), curve));
        let address = &config.http.address;
        let listener = TcpListener::bind(address).await.with_context(|| format!("cannot serve HTTP on {address}"))?;
        let http_address = listener.local_addr()?;

        log::install(config.log);
        let (inbox, board, readiness) = (Arc::<Inbox>::default(), Arc::<Board>::default(), Arc::<Readiness>::default());
        let state =
            http::State { board: Arc::clone(&board), readiness: Arc::clone(&readiness), metrics: metrics::install()? };
        tokio::spawn(http::serve(listener, state));
        tracing::info!(address = %http_address, "serving HTTP");

        let pipeline = Pipeline::new(engine, config, Arc::clone(&inbox), Arc::clone(&board))?;
        let pipeline = tokio::task::spawn_blocking(move || pipeline.run());
        Ok(Self { inbox, board, http_address, readiness, pipeline })
    }

    pub(crate) fn readiness(&self) -> Arc<Readiness> {
        Arc::clone(&self.readiness)
    }

    /// Reads from NATS and publishes to it until `shutdown`, then sends what is left.
    pub(crate) async fn serve(mut self, config: &NatsConfig, shutdown: impl Future<Output = ()>) -> anyhow::Result<()> {
        let (queries, requests) = tokio::sync::mpsc::channel(MAX_WAITING_QUERIES);
        let mut writer = std::pin::pin!(nats::write(config, &self.board, requests));
        tokio::select! {
            result = nats::read(config, &self.inbox, queries, &self.readiness) => return result,
            result = &mut writer => return result,
            _ = &mut self.pipeline => anyhow::bail!("the pipeline stopped on an internal error"),
            () = shutdown => tracing::info!("shutting down"),
        }
        self.readiness.set(Err("shutting down".to_owned()));
        self.inbox.close();
        if tokio::time::timeout(SHUTDOWN_GRACE, writer).await.is_err() {
            tracing::warn!("the last outputs could not be sent");
        }
        Ok(())
    }
}

/// Completes on SIGTERM or Ctrl-C, from the moment that it is called.
pub(crate) fn shutdown_signal() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Locks a mutex whose data stays valid even if a holder panicked.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
