//! What has been learned of an origin, and may soon be untrue.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::time::Time;

/// How long a fact about the origin's handling of one key is remembered.
const MEMORY: Duration = Duration::from_secs(60);

/// A fact that holds for [`MEMORY`] after it was last seen.
#[derive(Default)]
pub struct ExpiringFlag(AtomicU64);

impl ExpiringFlag {
    pub fn set(&self, holds: bool) {
        self.0
            .store(if holds { (Time::now() + MEMORY).0 } else { 0 }, Relaxed);
    }

    /// Makes it last from now on, if it holds.
    pub fn renew(&self) {
        if self.holds() {
            self.set(true);
        }
    }

    pub fn holds(&self) -> bool {
        let until = self.0.load(Relaxed);
        until > 0 && until > Time::now().0
    }
}
