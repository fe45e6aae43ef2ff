//! Counts what objects lose, so that knowledge of what they have can be trusted without a lookup.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use crate::ids::ObjectId;

/// Objects share so many counters. They are few enough to stay in the CPU's cache.
const COUNTERS: usize = 1024;

pub struct LossCounters(Box<[AtomicU32]>);

impl Default for LossCounters {
    fn default() -> Self {
        Self((0..COUNTERS).map(|_| AtomicU32::new(1)).collect())
    }
}

impl LossCounters {
    /// Call this after `object` has lost a block or its head.
    pub(super) fn note(&self, object: ObjectId) {
        self.counter(object).fetch_add(2, SeqCst);
    }

    /// A number that is never zero, and changes whenever `object` loses anything.
    pub fn of(&self, object: ObjectId) -> u32 {
        self.counter(object).load(SeqCst)
    }

    fn counter(&self, object: ObjectId) -> &AtomicU32 {
        &self.0[object.0 as usize % COUNTERS]
    }
}
