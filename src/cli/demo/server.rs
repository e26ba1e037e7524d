//! A nats-server of the demo's own, on a loopback port.

use std::io::ErrorKind;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, bail};
use tokio::process::{Child, Command};

/// Stops when dropped.
pub(super) struct LocalServer {
    pub(super) url: String,
    _process: Child,
}

impl LocalServer {
    /// `None` if no server is installed.
    pub(super) async fn start(port: Option<u16>) -> anyhow::Result<Option<Self>> {
        let chosen = std::env::var_os("SKEWD_NATS_SERVER").filter(|path| !path.is_empty());
        let program = chosen.clone().unwrap_or_else(|| "nats-server".into());
        let ports = tempfile::tempdir()?;
        let mut command = Command::new(&program);
        let port = port.map_or(-1, i32::from).to_string();
        command.args(["-a", "127.0.0.1", "-p", &port, "--ports_file_dir"]).arg(ports.path());
        let mut process =
            match command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).kill_on_drop(true).spawn() {
                Err(error) if error.kind() == ErrorKind::NotFound && chosen.is_none() => return Ok(None),
                started => started.with_context(|| format!("cannot start {}", program.display()))?,
            };
        for _ in 0..1000 {
            if let Some(url) = published_url(ports.path()) {
                return Ok(Some(Self { url, _process: process }));
            }
            if let Some(status) = process.try_wait()? {
                bail!("{} ended at once, with {status}; is its port taken?", program.display());
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        bail!("{} did not open a port", program.display())
    }
}

fn published_url(directory: &Path) -> Option<String> {
    let file = directory.read_dir().ok()?.next()?.ok()?;
    let ports: serde_json::Value = serde_json::from_slice(&std::fs::read(file.path()).ok()?).ok()?;
    Some(ports.get("nats")?.get(0)?.as_str()?.to_owned())
}
