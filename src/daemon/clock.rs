//! The only place where clocks are read.
#![expect(clippy::disallowed_methods, reason = "everything else is handed the time")]

use std::time::Instant;

use jiff::Timestamp;

pub(crate) fn now() -> Timestamp {
    Timestamp::now()
}

/// For lengths of time, as it never steps.
pub(crate) fn monotonic() -> Instant {
    Instant::now()
}
