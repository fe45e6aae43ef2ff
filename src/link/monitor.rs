//! Estimates what the link really carries, and its round-trip time.
//!
//! Throughput says something about the link only while the link is the bottleneck: transfers wait
//! for their sockets, and the scheduler has turns to spare. After such a stretch the pace is set just
//! under the estimate, which hands control back to the scheduler, and then creeps up to test it.
//!
//! A download may trickle for reasons of its own. So while anything is reserved, only a stretch in
//! which streams wait too counts: holding them to that download's rate would stall them.

use std::collections::VecDeque;
use std::time::Duration;

use crate::time::Time;
use crate::units::Rate;

const SAMPLE: Duration = Duration::from_millis(500);

/// How many starved samples in a row make an estimate. Fewer would mistake TCP's slow start for it.
const SAMPLES: usize = 4;

/// An estimate that nothing has confirmed for this long starts to rise again.
const MEMORY: Duration = Duration::from_secs(20);

/// A sample is starved if transfers waited for their sockets for at least this share of it, and
/// for the scheduler for at most that.
const STARVED: f64 = 0.8;
const BACKLOGGED: f64 = 0.9;

/// While anything is reserved, streams must have waited for this share of it.
const STREAMS_STARVED: f64 = 0.25;

const LOWEST: Rate = Rate(64_000);
const UNDERSHOOT: f64 = 0.95;
const SLOWEST_RISE: f64 = 0.01;

/// The part of a sample's time for which something was true.
#[derive(Default)]
struct Stopwatch {
    since: Option<Time>,
    total: Duration,
}

impl Stopwatch {
    fn set(&mut self, is_on: bool, now: Time) {
        self.total += self.since.map_or(Duration::ZERO, |since| now - since);
        self.since = is_on.then_some(now);
    }

    fn take_share(&mut self, of: Duration, now: Time) -> f64 {
        self.set(self.since.is_some(), now);
        std::mem::take(&mut self.total).div_duration_f64(of)
    }
}

/// Transfers that wait for their sockets, and the time in which any has.
#[derive(Default)]
struct Waiters {
    count: usize,
    time: Stopwatch,
}

impl Waiters {
    fn note(&mut self, is_waiting: bool, now: Time) {
        self.count = if is_waiting {
            self.count + 1
        } else {
            self.count - 1
        };
        self.time.set(self.count > 0, now);
    }
}

/// What is believed while the link seems to carry less than its set rate.
struct CapacityEstimate {
    estimate: Rate,
    pace: Rate,
    /// By what share the pace rises with the next sample that it limits.
    rise: f64,
    confirmed_at: Time,
}

pub struct LinkMonitor {
    ceiling: Option<Rate>,
    reduced: Option<CapacityEstimate>,
    sample_start: Time,
    bytes: u64,
    transfers: Waiters,
    streams: Waiters,
    backlogged: Stopwatch,
    /// The rates of the latest samples, as long as all were starved.
    run: VecDeque<Rate>,
    round_trip: Option<Duration>,
}

impl LinkMonitor {
    pub fn new(ceiling: Option<Rate>, now: Time) -> Self {
        let (transfers, streams, backlogged, run) = Default::default();
        Self {
            ceiling,
            reduced: None,
            sample_start: now,
            bytes: 0,
            transfers,
            streams,
            backlogged,
            run,
            round_trip: None,
        }
    }

    /// What was found under another rate no longer counts.
    pub fn set_ceiling(&mut self, ceiling: Option<Rate>) {
        if std::mem::replace(&mut self.ceiling, ceiling) != ceiling {
            self.reduced = None;
        }
    }

    pub fn ceiling(&self) -> Option<Rate> {
        self.ceiling
    }

    pub fn estimate(&self) -> Option<Rate> {
        self.reduced.as_ref().map(|reduced| reduced.estimate)
    }

    /// What admission may count on.
    pub fn capacity(&self) -> Option<Rate> {
        self.estimate().or(self.ceiling)
    }

    /// What the scheduler should let through.
    pub fn pace(&self) -> Option<Rate> {
        self.reduced
            .as_ref()
            .map(|reduced| reduced.pace)
            .or(self.ceiling)
    }

    pub fn round_trip(&self) -> Duration {
        self.round_trip.unwrap_or_default()
    }

    /// A reply's head took `time`. Slow replies are mostly the origin's doing, so they count less.
    pub fn note_round_trip(&mut self, time: Duration) {
        let known = self.round_trip.unwrap_or(time);
        self.round_trip = Some(if time < known {
            (known + time) / 2
        } else {
            known + (time - known) / 16
        });
    }

    /// A transfer starts or stops waiting for its socket.
    pub fn note_socket_wait(&mut self, is_waiting: bool, is_stream: bool, now: Time) {
        self.transfers.note(is_waiting, now);
        if is_stream {
            self.streams.note(is_waiting, now);
        }
    }

    pub fn note_grants(&mut self, bytes: usize, is_backlogged: bool, now: Time) {
        self.bytes += bytes as u64;
        self.backlogged.set(is_backlogged, now);
    }

    pub fn tick(&mut self, has_reservations: bool, now: Time) {
        let elapsed = now - self.sample_start;
        if elapsed < SAMPLE {
            return;
        }
        self.sample_start = now;
        let rate = Rate::of(std::mem::take(&mut self.bytes), elapsed);
        let (starved, backlogged) = (
            self.transfers.time.take_share(elapsed, now),
            self.backlogged.take_share(elapsed, now),
        );
        let is_telling =
            self.streams.time.take_share(elapsed, now) >= STREAMS_STARVED || !has_reservations;
        let is_at_pace = |rate| self.pace().is_some_and(|pace| rate >= pace.scaled(0.97));
        // A link that rests now and then carries more than its mean.
        let rate_when_busy = rate.scaled(1.0 / starved.max(STARVED));
        if is_telling
            && starved >= STARVED
            && backlogged <= BACKLOGGED
            && !is_at_pace(rate_when_busy)
        {
            self.note_starved(rate_when_busy, now);
        } else {
            self.relax(rate, is_at_pace(rate), now);
            self.run.clear();
        }
        if self
            .ceiling
            .is_some_and(|ceiling| self.estimate() >= Some(ceiling.scaled(UNDERSHOOT)))
        {
            self.reduced = None;
        }
        if let (Some(reduced), Some(ceiling)) = (&mut self.reduced, self.ceiling) {
            reduced.pace = reduced.pace.min(ceiling);
        }
    }

    fn note_starved(&mut self, rate: Rate, now: Time) {
        self.run.push_back(rate);
        if self.run.len() < SAMPLES {
            return;
        }
        let mean = self
            .run
            .drain(..)
            .sum::<Rate>()
            .scaled(1.0 / SAMPLES as f64);
        // An origin that hangs says nothing of the link.
        if mean > Rate(0) {
            let estimate = mean.max(LOWEST);
            self.reduced = Some(CapacityEstimate {
                estimate,
                pace: estimate.scaled(UNDERSHOOT),
                rise: SLOWEST_RISE,
                confirmed_at: now,
            });
        }
    }

    fn relax(&mut self, rate: Rate, is_at_pace: bool, now: Time) {
        let Some(reduced) = &mut self.reduced else {
            return;
        };
        if is_at_pace {
            reduced.pace = reduced.pace.scaled(1.0 + reduced.rise);
            // Once past the estimate, each success doubles the step.
            reduced.rise = if reduced.pace > reduced.estimate {
                (reduced.rise * 2.0).min(1.0)
            } else {
                SLOWEST_RISE
            };
            reduced.confirmed_at = now;
        } else if now - reduced.confirmed_at > MEMORY && self.ceiling.is_some() {
            reduced.estimate = reduced.estimate.scaled(1.05);
        }
        reduced.estimate = reduced.estimate.max(rate);
        reduced.pace = reduced.pace.max(reduced.estimate.scaled(UNDERSHOOT));
    }
}
