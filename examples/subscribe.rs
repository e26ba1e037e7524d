//! Prints SPX's 30-day volatility until the first alert.
//!
//! ```sh
//! cargo run --example subscribe -- [URL]
//! ```

use jiff::Timestamp;
use prost::Message;
use skewd::wire::v1::{Alert, Header, Status, Surface};
use tokio_stream::StreamExt;

/// A daemon that has died cannot say so, which is why the time counts too.
#[expect(clippy::disallowed_methods, reason = "a client goes by its own clock")]
fn is_usable(header: &Header) -> bool {
    let valid_until = header.valid_until.and_then(|time| time.instant());
    header.status() == Status::Good && valid_until.is_some_and(|until| Timestamp::now() < until)
}

fn month_volatility(surface: &Surface) -> Option<String> {
    let header = surface.header.as_ref().filter(|header| is_usable(header))?;
    let month = surface.constant_maturities.iter().find(|point| point.days == 30)?.summary?;
    Some(format!("{:.2}%{}", 100.0 * month.atm_volatility, if header.simulated { " (simulated)" } else { "" }))
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let url = std::env::args().nth(1).unwrap_or_else(|| "nats://127.0.0.1:4222".to_owned());
    let client = async_nats::connect(url).await?;
    let mut surfaces = client.subscribe("skewd.surfaces.SPX").await?;
    let mut alerts = client.subscribe("skewd.alerts.SPX.*").await?;
    loop {
        tokio::select! {
            Some(message) = surfaces.next() => if let Some(volatility) = month_volatility(&Surface::decode(message.payload)?) {
                println!("30-day volatility: {volatility}");
            },
            Some(message) = alerts.next() => {
                println!("Alert: {}", Alert::decode(message.payload)?.message);
                return Ok(());
            }
            else => anyhow::bail!("the connection closed"),
        }
    }
}
