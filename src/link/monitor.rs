//! Estimates what the link really carries, and its round-trip time.
//!
//! Throughput says something about the link only while the link is the bottleneck: transfers wait
//! for their sockets, and the scheduler has turns to spare. After such a stretch the pace is set just
//! under the estimate, which hands control back to the scheduler, and then rises to test it.
//!
//! Three things look like a slow link and are not. One title may be slow at its origin, so the
//! transfers of two must wait at once. A download may trickle, so while anything is reserved,
//! streams must wait too. And this process may lack CPU time, which its timers show by being late.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use crate::time::Time;
use crate::units::Rate;

const SAMPLE: Duration = Duration::from_millis(500);

/// So many samples are averaged for an estimate.
const SAMPLES: usize = 4;

/// TCP's slow start may take this many round trips, and must not pass for the link's rate.
const SLOW_START: u32 = 6;

/// So many starved samples in a row make an estimate, whatever the round trip.
const LONGEST_RUN: usize = 8;

/// An estimate that nothing has confirmed for this long starts to rise again.
const MEMORY: Duration = Duration::from_secs(20);

/// Admission goes by the best that the link has carried within this time, so that a dip refuses nobody.
const ADMISSION_MEMORY: Duration = Duration::from_secs(60);

/// After a dip to this share of its best, the link counts as unsteady for that long.
const DIP: f64 = 0.7;
const UNSTEADY: Duration = Duration::from_secs(600);

/// Throughput within this share of a known rate is that rate, less the headers of its packets.
const NEARLY: f64 = 0.88;

/// A sample is starved if transfers waited for their sockets for at least this share of it, and
/// for the scheduler for at most that.
const STARVED: f64 = 0.8;
const BACKLOGGED: f64 = 0.9;

/// The share of a sample for which two titles, or streams, must have waited.
const TELLING: f64 = 0.25;

/// A sample in which timers were late for this share of the time says nothing of the link.
const LATE: f64 = 0.2;

/// How much of the way to each sample's rate the estimate goes.
const GAIN: f64 = 0.1;

/// So many streams that wait for the network keep it busy, and one more for each [`CONNECTION_WINDOW`]
/// bytes that it holds in a round trip.
const BUSY_STREAMS: u64 = 3;
const CONNECTION_WINDOW: u64 = 128 << 10;

const LOWEST: Rate = Rate(64_000);
const UNDERSHOOT: f64 = 0.95;
const SLOWEST_RISE: f64 = 0.01;

/// How the pace rises with each sample, up to what the link has carried lately.
const RECOVERY: f64 = 1.5;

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

/// A transfer that waits for its socket.
#[derive(Clone, Copy)]
pub struct Waiter {
    /// The same for all transfers of one title.
    pub subject: u64,
    pub is_stream: bool,
}

/// Transfers that wait for their sockets, and the time in which they have.
#[derive(Default)]
struct Waiters {
    by_subject: HashMap<u64, usize>,
    stream_count: usize,
    any: Stopwatch,
    several: Stopwatch,
    streams: Stopwatch,
}

impl Waiters {
    fn note(&mut self, waiter: Waiter, is_waiting: bool, now: Time) {
        let count = self.by_subject.entry(waiter.subject).or_default();
        if is_waiting {
            *count += 1;
            self.stream_count += usize::from(waiter.is_stream);
        } else {
            *count -= 1;
            self.stream_count -= usize::from(waiter.is_stream);
        }
        if *count == 0 {
            self.by_subject.remove(&waiter.subject);
        }
        self.any.set(!self.by_subject.is_empty(), now);
        self.several.set(self.by_subject.len() > 1, now);
        self.streams.set(self.stream_count > 0, now);
    }
}

/// What is believed while the link seems to carry less than its set rate.
struct CapacityEstimate {
    estimate: Rate,
    pace: Rate,
    /// By what share the pace rises with the next sample that it limits.
    rise: f64,
    confirmed_at: Time,
    /// It comes from an earlier run, and the first measurement replaces it.
    is_remembered: bool,
}

impl CapacityEstimate {
    fn new(estimate: Rate, now: Time) -> Self {
        Self {
            estimate,
            pace: estimate.scaled(UNDERSHOOT),
            rise: SLOWEST_RISE,
            confirmed_at: now,
            is_remembered: false,
        }
    }

    fn approach(&mut self, rate: Rate, gain: f64) {
        self.estimate = (self.estimate.scaled(1.0 - gain) + rate.scaled(gain)).max(LOWEST);
    }
}

#[derive(Default)]
pub struct LinkMonitor {
    ceiling: Option<Rate>,
    reduced: Option<CapacityEstimate>,
    sample_start: Time,
    bytes: u64,
    lateness: Duration,
    waiters: Waiters,
    backlogged: Stopwatch,
    /// The rates of the latest samples, as long as all were starved, the latest first.
    run: Vec<Rate>,
    /// The rates of all samples within [`ADMISSION_MEMORY`].
    history: VecDeque<Rate>,
    /// The highest mean of consecutive samples in the history.
    best: Rate,
    unsteady_until: Time,
    round_trip: Option<Duration>,
}

impl LinkMonitor {
    pub fn new(ceiling: Option<Rate>, now: Time) -> Self {
        Self {
            ceiling,
            sample_start: now,
            unsteady_until: ceiling.map_or(now + UNSTEADY, |_| Time(0)),
            ..Self::default()
        }
    }

    /// What was found under another rate no longer counts.
    pub fn set_ceiling(&mut self, ceiling: Option<Rate>) {
        if std::mem::replace(&mut self.ceiling, ceiling) != ceiling {
            self.reduced = None;
        }
    }

    /// Starts `auto` from what an earlier run had found.
    pub fn remember(&mut self, rate: Rate, now: Time) {
        if self.ceiling.is_none() && self.reduced.is_none() {
            self.reduced = Some(CapacityEstimate {
                is_remembered: true,
                ..CapacityEstimate::new(rate.max(LOWEST), now)
            });
        }
    }

    pub fn ceiling(&self) -> Option<Rate> {
        self.ceiling
    }

    /// What the link has carried over the last seconds in which it was the bottleneck.
    pub fn estimate(&self) -> Option<Rate> {
        self.reduced.as_ref().map(|reduced| reduced.estimate)
    }

    /// What admission may count on.
    pub fn capacity(&self) -> Option<Rate> {
        let Some(estimate) = self.estimate() else {
            return self.ceiling;
        };
        let is_dip = estimate < self.best.scaled(NEARLY);
        let capacity = if is_dip { self.best } else { estimate };
        Some(match self.ceiling {
            Some(ceiling) if capacity >= ceiling.scaled(NEARLY) => ceiling,
            _ => capacity,
        })
    }

    /// The link carries at least this, by even a single sample.
    pub fn best_seen(&self) -> Rate {
        self.history.iter().copied().max().unwrap_or_default()
    }

    /// Whether it is the bottleneck at the moment.
    pub fn is_busy(&self) -> bool {
        !self.run.is_empty()
    }

    /// Whether one more transfer would only slow down those that are under way.
    pub fn is_congested(&self) -> bool {
        let rate = self.estimate().or(self.ceiling).unwrap_or(self.best);
        let enough = BUSY_STREAMS + rate.bytes_in(self.round_trip()) / CONNECTION_WINDOW;
        self.waiters.by_subject.len() > 1 && self.waiters.stream_count as u64 >= enough
    }

    /// Whether a transfer of `subject` waits for the network.
    pub fn is_waiting(&self, subject: u64) -> bool {
        self.waiters.by_subject.contains_key(&subject)
    }

    pub fn is_unsteady(&self, now: Time) -> bool {
        now < self.unsteady_until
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
    pub fn note_socket_wait(&mut self, waiter: Waiter, is_waiting: bool, now: Time) {
        self.waiters.note(waiter, is_waiting, now);
    }

    /// Whether transfers wait for the scheduler from now on.
    pub fn note_backlog(&mut self, is_backlogged: bool, now: Time) {
        self.backlogged.set(is_backlogged, now);
    }

    /// So many bytes have come from origins.
    pub fn note_bytes(&mut self, bytes: u64) {
        self.bytes += bytes;
    }

    /// A timer has fired so much after its time.
    pub fn note_lateness(&mut self, lateness: Duration) {
        self.lateness += lateness;
    }

    pub fn tick(&mut self, has_reservations: bool, now: Time) {
        let elapsed = now - self.sample_start;
        if elapsed < SAMPLE {
            return;
        }
        self.sample_start = now;
        let rate = Rate::of(std::mem::take(&mut self.bytes), elapsed);
        let Waiters {
            any,
            several,
            streams,
            ..
        } = &mut self.waiters;
        let [starved, several, streams, backlogged] =
            [any, several, streams, &mut self.backlogged].map(|own| own.take_share(elapsed, now));
        if std::mem::take(&mut self.lateness) > elapsed.mul_f64(LATE) {
            self.run.clear();
            return;
        }
        self.note_history(rate);

        let is_telling = several >= TELLING && (streams >= TELLING || !has_reservations);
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
            self.relax(rate, is_at_pace(rate) || backlogged > BACKLOGGED, now);
            self.run.clear();
        }
        if let (Some(reduced), Some(ceiling)) = (&mut self.reduced, self.ceiling) {
            reduced.pace = reduced.pace.min(ceiling);
            if reduced.estimate >= ceiling.scaled(UNDERSHOOT) {
                self.reduced = None;
            }
        }
    }

    fn note_history(&mut self, rate: Rate) {
        if self.history.len() as f64 >= ADMISSION_MEMORY.div_duration_f64(SAMPLE) {
            self.history.pop_front();
        }
        self.history.push_back(rate);
        let means = self.history.make_contiguous().windows(SAMPLES).map(mean);
        self.best = means.max().unwrap_or_default();
    }

    fn note_starved(&mut self, rate: Rate, now: Time) {
        self.run.truncate(LONGEST_RUN - 1);
        self.run.insert(0, rate);
        let latest = mean(&self.run[..self.run.len().min(SAMPLES)]);
        // An origin that hangs says nothing of the link.
        if latest == Rate(0) {
            return;
        }
        let is_long = self.run.len() >= SAMPLES
            && (self.run.len() == LONGEST_RUN
                || SAMPLE * self.run.len() as u32 >= self.round_trip() * SLOW_START);
        match &mut self.reduced {
            Some(reduced) if !reduced.is_remembered => {
                reduced.approach(rate, GAIN);
                reduced.confirmed_at = now;
                if self.run.len() >= SAMPLES {
                    // A link that has dropped far may be back within a second.
                    reduced.pace = latest.max(self.best.scaled(0.4)).scaled(UNDERSHOOT);
                    reduced.rise = SLOWEST_RISE;
                }
            }
            _ if is_long => self.reduced = Some(CapacityEstimate::new(latest.max(LOWEST), now)),
            _ => {}
        }
        if is_long && latest < self.best.max(self.ceiling.unwrap_or_default()).scaled(DIP) {
            self.unsteady_until = now + UNSTEADY;
        }
    }

    fn relax(&mut self, rate: Rate, is_at_pace: bool, now: Time) {
        let Some(reduced) = &mut self.reduced else {
            return;
        };
        let has_demand = rate > reduced.estimate.scaled(0.3);
        if is_at_pace {
            let recovered = reduced.pace.scaled(RECOVERY).min(self.best.scaled(NEARLY));
            reduced.pace = reduced.pace.scaled(1.0 + reduced.rise).max(recovered);
            // Once past the estimate, each success doubles the step.
            reduced.rise = if reduced.pace > reduced.estimate {
                (reduced.rise * 2.0).min(1.0)
            } else {
                SLOWEST_RISE
            };
            reduced.confirmed_at = now;
        } else if now - reduced.confirmed_at > MEMORY {
            // Viewers are held below the estimate, so only a higher one can show that it is too low.
            if self.ceiling.is_some() {
                reduced.estimate = reduced.estimate.scaled(1.05);
            } else if has_demand {
                reduced.estimate = reduced.estimate.scaled(1.0 + SLOWEST_RISE);
            }
            reduced.pace = reduced.pace.max(reduced.estimate.scaled(UNDERSHOOT));
        }
        if rate > reduced.estimate {
            reduced.approach(rate, 2.0 * GAIN);
            reduced.pace = reduced.pace.max(reduced.estimate.scaled(UNDERSHOOT));
        }
    }
}

fn mean(rates: &[Rate]) -> Rate {
    let sum: Rate = rates.iter().copied().sum();
    sum.scaled(1.0 / rates.len() as f64)
}
