//! The two connections to NATS. They are separate so that a stalled one cannot hold up the other.

mod link;
mod read;
mod write;

pub(crate) use link::{confirm, connect_once, without_credentials};
pub(crate) use read::Readiness;
pub(super) use read::read;
pub(super) use write::write;
