//! The output connection.

use async_nats::connection::State;
use async_nats::{Client, Event};

use super::link::{self, EventLog};
use crate::daemon::{Board, NatsConfig, metrics};
use crate::engine::Output;
use crate::wire::Message;

/// Sends what is posted on the board, until that is closed.
pub(in crate::daemon) async fn write(config: &NatsConfig, board: &Board) -> anyhow::Result<()> {
    let (client, mut events) = link::connect(config, "output").await?;
    let mut log = EventLog::new("output");
    let mut interrupted = false;
    loop {
        tokio::select! {
            biased;
            event = events.recv() => {
                let Some(event) = event else { anyhow::bail!("the output connection to NATS closed") };
                log.record(&event);
                if event == Event::Connected && interrupted {
                    board.resend();
                }
                interrupted |= event == Event::Disconnected;
            }
            // While the server is away outputs stay on the board, where newer ones replace them.
            output = board.next(), if client.connection_state() == State::Connected => match output {
                Some(output) => publish(&client, config, &output).await,
                None => return Ok(client.flush().await?),
            },
        }
    }
}

async fn publish(client: &Client, config: &NatsConfig, output: &Output) {
    let (subject, kind) = (config.prefix.of_output(output), output.body.topic().label());
    match client.publish(subject.clone(), Message::from(output).encode().into()).await {
        Ok(()) => metrics::PUBLISHED.add(&[kind], 1),
        Err(error) => {
            metrics::OUTPUTS_SKIPPED.add(&[kind], 1);
            tracing::error!(subject, %error, "cannot publish");
        }
    }
}
