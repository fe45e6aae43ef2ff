//! What all viewings share.

use std::sync::Arc;

use super::demand::DemandLog;
use crate::cache::Cache;
use crate::metrics::Metrics;
use crate::origin::Pacer;

pub struct SessionContext {
    pub cache: Arc<Cache>,
    pub pacer: Arc<Pacer>,
    pub demand: Arc<DemandLog>,
    pub metrics: Arc<Metrics>,
    /// The least read-ahead, in bytes.
    pub read_ahead: u64,
}
