//! Finds the bitrate of a file that states none, by how fast its viewer takes it.
//!
//! A player first fills its buffer as fast as it can, and then reads at the pace of play. So only time
//! in which the viewer held the transfer back counts. A download never does, and gets no bitrate.

use std::time::Duration;

use crate::time::Time;
use crate::units::Rate;

/// Bytes are counted over at least this long.
const PERIOD: Duration = Duration::from_secs(4);

/// A period counts if the response waited for its bytes for at most this share of it.
const MOST_WAITING: f64 = 0.5;

/// A longer silence is a pause.
const LONGEST_SILENCE: Duration = Duration::from_secs(30);

/// Periods that are this much older count for about a third.
const MEMORY: Duration = Duration::from_secs(60);

/// The bitrate of a film varies, so a little more than its mean so far is reserved.
const MARGIN: f64 = 1.1;

#[derive(Default)]
pub struct Consumption {
    /// The start of the present period, its bytes, and its time spent waiting for them.
    since: Option<Time>,
    bytes: u64,
    waited: Duration,
    waiting_since: Option<Time>,
    /// Whether the last period was held back by the viewer. The first such still holds the burst
    /// that filled the buffer.
    is_settled: bool,
    /// The bytes and the seconds of the periods that count, with older ones fading.
    total: (f64, f64),
}

impl Consumption {
    /// A response has nothing to send, from now until the next delivery.
    pub fn note_waiting(&mut self, now: Time) {
        self.waiting_since.get_or_insert(now);
    }

    pub fn note_delivered(&mut self, bytes: u64, now: Time) {
        if let Some(since) = self.waiting_since.take() {
            self.waited += now - since;
        }
        let elapsed = now - *self.since.get_or_insert(now);
        if elapsed >= PERIOD {
            let is_held_back = self.waited <= elapsed.mul_f64(MOST_WAITING);
            if is_held_back && self.is_settled && elapsed <= PERIOD + LONGEST_SILENCE {
                let kept = (-elapsed.div_duration_f64(MEMORY)).exp();
                self.total = (
                    self.total.0 * kept + self.bytes as f64,
                    self.total.1 * kept + elapsed.as_secs_f64(),
                );
            }
            self.is_settled = is_held_back;
            (self.since, self.bytes, self.waited) = (Some(now), 0, Duration::ZERO);
        }
        self.bytes += bytes;
    }

    /// The bitrate to reserve, once there is evidence for one.
    pub fn rate(&self) -> Option<Rate> {
        let (bytes, seconds) = self.total;
        (bytes > 0.0).then(|| Rate((bytes * 8.0 / seconds) as u64).scaled(MARGIN))
    }
}
