//! Drives an engine in process, with no clock but the data's.

use std::collections::BTreeMap;

use jiff::Timestamp;

use super::tell;
use crate::engine::{Engine, Input, NoticeKind, Output, Settings};
use crate::market::DropReason;

pub(super) struct Offline {
    engine: Engine,
    drops: BTreeMap<DropReason, usize>,
}

impl Offline {
    /// The engine's own time never moves, so results depend on the data alone.
    const NOW: Timestamp = Timestamp::UNIX_EPOCH;

    pub(super) fn new(settings: Settings) -> Self {
        Self { engine: Engine::new(settings), drops: BTreeMap::new() }
    }

    pub(super) fn feed(&mut self, input: Input) -> Vec<Output> {
        self.engine.handle_input(Self::NOW, input);
        self.settle()
    }

    /// The last outputs. Says what was dropped on the way.
    pub(super) fn finish(mut self) -> Vec<Output> {
        self.engine.handle_end(Self::NOW);
        let outputs = self.settle();
        for (reason, count) in self.drops {
            match reason {
                DropReason::Expired => tell(format_args!("note: left out {count} quotes of expired series")),
                _ => tell(format_args!("note: left out {count} quotes: {reason}")),
            }
        }
        outputs
    }

    fn settle(&mut self) -> Vec<Output> {
        self.engine.run_fits(Self::NOW);
        while let Some(notice) = self.engine.poll_notice() {
            if let NoticeKind::Dropped(reason, count) = notice.kind {
                *self.drops.entry(reason).or_default() += count;
            }
        }
        std::iter::from_fn(|| self.engine.poll_output()).collect()
    }
}
