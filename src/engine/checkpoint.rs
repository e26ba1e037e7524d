//! What one underlying carries over a restart, or to another instance.

use std::sync::Arc;

use crate::alerts::{Baseline, OpenAlert};
use crate::market::RateCurve;
use crate::surface::WarmStart;

#[derive(Debug, Clone, Default)]
pub(crate) struct Checkpoint {
    pub(crate) warm_start: Option<Arc<WarmStart>>,
    pub(crate) baseline: Option<Baseline>,
    pub(crate) curve: Option<Arc<RateCurve>>,
}

/// All that is known of an underlying from before.
#[derive(Debug, Default)]
pub(crate) struct Inheritance {
    pub(crate) checkpoint: Checkpoint,
    pub(crate) open_alerts: Vec<OpenAlert>,
    /// Given when it is taken over in mid-stream.
    pub(crate) epoch: Option<u64>,
}
