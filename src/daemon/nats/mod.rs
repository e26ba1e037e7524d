//! The two connections to NATS. They are separate so that a stalled one cannot hold up the other.

mod link;
mod read;
mod write;

pub(crate) use link::{confirm, connect_once, send, without_credentials};
pub(super) use read::read;
pub(crate) use read::{Readiness, subscribe_inputs};
pub(super) use write::write;
