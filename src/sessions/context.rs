//! What all viewings share.

use std::sync::Arc;

use super::demand::DemandLog;
use crate::cache::Cache;
use crate::metrics::Metrics;
use crate::origin::Pacer;
use crate::viewing::Rules;

pub struct SessionContext {
    pub cache: Arc<Cache>,
    pub pacer: Arc<Pacer>,
    pub demand: Arc<DemandLog>,
    pub metrics: Arc<Metrics>,
    pub rules: Rules,
    /// The settings `cache.read_ahead` and `cache.memory`, in bytes.
    pub read_ahead: u64,
    pub memory: u64,
}
