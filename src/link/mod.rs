//! The link's budget. Pure: time is an argument.

use std::time::Duration;

use crate::time::Time;
use crate::units::Rate;

/// How much unused capacity may be made up later. It absorbs the lateness of timers.
const BURST: Duration = Duration::from_millis(50);

/// How long one transfer holds the link before the next has its turn.
const TURN: Duration = Duration::from_millis(10);

/// Spaces out bytes so that together they keep to one rate, first come first served.
pub struct Bucket {
    rate: Rate,
    /// When all bytes granted so far will have crossed.
    free_at: Time,
}

impl Bucket {
    pub fn new(rate: Rate) -> Self {
        Self {
            rate,
            free_at: Time(0),
        }
    }

    /// The most bytes to ask for at once.
    pub fn quantum(&self) -> usize {
        ((self.rate.bytes_per_second() * TURN.as_secs_f64()) as usize).max(512)
    }

    /// Books the link for `bytes`, and tells when they may be used.
    pub fn book(&mut self, bytes: usize, now: Time) -> Time {
        let duration = Duration::from_secs_f64(bytes as f64 / self.rate.bytes_per_second());
        self.free_at = self.free_at.max(now - BURST) + duration;
        self.free_at
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_megabyte_takes_a_second_at_eight_megabits() {
        let mut bucket = Bucket::new(Rate(8_000_000));
        let start = Time(1 << 40);
        let end = (0..100).fold(start, |now, _| bucket.book(10_000, now).max(now));
        assert_eq!(end - start + BURST, Duration::from_secs(1));
    }
}
