//! A running service to break.

use jiff::SignedDuration;
use skewd::engine::Input;
use skewd::sources::SimulatedMarket;
use skewd::wire::v1::Status;

use super::*;

/// A daemon on the feed clock, with a client and a market to feed it from.
pub(crate) struct Rig {
    pub(crate) daemon: Daemon,
    pub(crate) listener: Listener,
    pub(crate) server: Server,
    pub(crate) market: SimulatedMarket,
    pub(crate) time: jiff::Timestamp,
}

impl Rig {
    pub(crate) fn new(flags: &[&str]) -> Self {
        Self::on(Server::start(), flags)
    }

    pub(crate) fn on(server: Server, flags: &[&str]) -> Self {
        let (daemon, listener) =
            (Daemon::ready(&server.url, &[&["--clock", "feed"], flags].concat()), Listener::connect(&server.url));
        Self { daemon, listener, server, market: spx_market(morning()), time: morning() }
    }

    /// New quotes must give a good surface, in bounded memory.
    pub(crate) fn assert_alive(&mut self) {
        self.time += SignedDuration::from_secs(10);
        self.market.advance_to(self.time);
        self.listener.send(&Input::Curve(name("USD"), self.market.curve()));
        self.listener.send(&Input::Quotes(name("SPX"), small_snapshot(&mut self.market)));
        let time = Some(self.time.into());
        self.listener.until(|out| {
            out.surfaces
                .last()
                .is_some_and(|last| last.header.as_ref().unwrap().as_of == time && status(&last.header) == Status::Good)
        });
        assert!(self.daemon.process.peak_megabytes().is_none_or(|peak| peak < 200.0));
    }
}
