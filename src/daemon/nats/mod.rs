//! The two connections to NATS. They are separate so that a stalled one cannot hold up the other.

mod link;
mod login;
mod read;
mod write;

pub(crate) use link::{confirm, connect_once, prepare, send, without_credentials};
pub(crate) use login::Login;
pub(super) use read::read;
pub(crate) use read::{Readiness, subscribe_inputs};
pub(super) use write::write;
