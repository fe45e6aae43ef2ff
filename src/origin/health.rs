//! Whether one of an origin's addresses has failed of late.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::time::Time;

/// How long an address that failed is tried last.
const PENALTY: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Health {
    avoided_until: AtomicU64,
}

impl Health {
    pub fn note_failure(&self) {
        self.avoided_until.store((Time::now() + PENALTY).0, Relaxed);
    }

    /// How much longer the address is tried last.
    pub fn penalty(&self, now: Time) -> Duration {
        Time(self.avoided_until.load(Relaxed)) - now
    }
}
