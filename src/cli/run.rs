//! `skewd run`

use std::path::PathBuf;

use clap::Args;

use super::NatsFlags;
use crate::daemon::{self, Config, LogFormat, LogLevel, Service};
use crate::engine::Clock;
use crate::market::Symbol;

/// Run the daemon: read quotes from NATS, and publish surfaces, funding and alerts
#[derive(Args)]
#[command(after_help = "Example:\n  skewd run --nats nats://127.0.0.1:4222")]
pub(super) struct Run {
    /// A TOML file of settings; flags and the environment override it
    #[arg(long, value_name = "FILE", env = "SKEWD_CONFIG")]
    config: Option<PathBuf>,
    #[command(flatten)]
    nats: NatsFlags,
    /// Where to serve HTTP [default: 127.0.0.1:8642]
    #[arg(long, value_name = "ADDR", env = "SKEWD_HTTP")]
    http: Option<String>,
    /// Where the market's time comes from [default: wall]
    #[arg(long, env = "SKEWD_CLOCK")]
    clock: Option<Clock>,
    /// A file of USD rate curves
    #[arg(long, value_name = "FILE", env = "SKEWD_OIS")]
    ois: Option<PathBuf>,
    /// The least severe lines to log [default: info]
    #[arg(long, value_name = "LEVEL", env = "SKEWD_LOG_LEVEL")]
    log_level: Option<LogLevel>,
    /// The form of log lines [default: text]
    #[arg(long, value_name = "FORMAT", env = "SKEWD_LOG_FORMAT")]
    log_format: Option<LogFormat>,
}

impl Run {
    pub(super) async fn run(self) -> anyhow::Result<()> {
        let shutdown = daemon::shutdown_signal()?;
        let mut config = Config::load(self.config.as_deref())?;
        config.nats = self.nats.over(config.nats);
        config.http.address = self.http.unwrap_or(config.http.address);
        config.engine.clock = self.clock.unwrap_or(config.engine.clock);
        config.ois.extend(self.ois.map(|path| (Symbol::known("USD"), path)));
        config.log.level = self.log_level.unwrap_or(config.log.level);
        config.log.format = self.log_format.unwrap_or(config.log.format);
        Service::start(&config).await?.serve(&config.nats, shutdown).await
    }
}
