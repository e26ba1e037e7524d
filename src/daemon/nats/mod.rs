//! The connections to NATS: for input, output and JetStream. They are separate so that a stalled one
//! cannot hold up the others.

mod keeper;
mod leases;
mod link;
mod login;
mod owner;
mod read;
mod resend;
mod store;
mod write;

pub(super) use keeper::{Scope, keep};
pub(crate) use link::{confirm, connect_once, prepare, send, without_credentials};
pub(crate) use login::Login;
pub(super) use read::read;
pub(crate) use read::{Readiness, subscribe_inputs};
pub(super) use resend::Resends;
pub(super) use write::write;
