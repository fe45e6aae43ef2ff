//! Spaces out bytes so that they keep to a rate.

use std::time::Duration;

use crate::time::Time;
use crate::units::Rate;

/// When the bytes spent so far will have been paid for.
#[derive(Clone, Copy, Debug, Default)]
pub struct TokenBucket {
    pub free_at: Time,
}

impl TokenBucket {
    pub fn is_free(self, now: Time) -> bool {
        self.free_at <= now
    }

    /// Up to `burst` of unused time is made up, but a new bucket has saved nothing.
    pub fn spend(&mut self, bytes: usize, rate: Rate, burst: Duration, now: Time) {
        let start = if self.free_at == Time(0) {
            now
        } else {
            self.free_at.max(now - burst)
        };
        self.free_at = start + rate.time_for(bytes as u64);
    }
}
