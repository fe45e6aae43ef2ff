//! Finds the rate that one viewer's network carries: from receiver reports over UDP, and from the
//! socket's backlog over TCP. Pure: time is an argument. Rates are in bit/s.

use std::time::Duration;

use crate::media::rtp::MAX_PAYLOAD;
use crate::time::Time;

/// The least time between changes of the rate.
const PERIOD: Duration = Duration::from_millis(200);
const TCP_PERIOD: Duration = Duration::from_millis(500);

/// A careful start is no slower than this. TCP begins with ten packets a round trip (RFC 6928).
const SLOWEST_START: f64 = 400e3;

/// By what factor the rate climbs in a second: before the first congestion, just after one, and later.
const OPENING_CLIMB: f64 = 1.8;
const WARY_CLIMB: f64 = 1.1;
const WARY_TIME: Duration = Duration::from_secs(6);
const CLIMB: f64 = 1.25;

/// What is left of the rate that arrived, once that has proved too much.
const BACK_OFF: f64 = 0.85;

/// Signs of congestion: so many seconds in queues, or so much loss.
const QUEUEING: f64 = 0.05;
const HEAVY_LOSS: f64 = 0.12;

/// Less loss than this sets no bound on the rate.
const SLIGHT_LOSS: f64 = 0.001;

/// The loss is averaged over about so many packets, or seconds.
const MEMORY: f64 = 500.0;
const MEMORY_SECONDS: f64 = 20.0;

/// A careful start takes this for the loss, as if it had been seen over so many packets.
const FEARED_LOSS: f64 = 0.05;
const FIRST_MEMORY: f64 = 150.0;

/// Shorter round trips are mostly the receiver's own delay, and would let the equation allow anything.
const SHORTEST_ROUND_TRIP: f64 = 0.01;

/// What has happened since the last change.
#[derive(Default)]
struct IntervalStats {
    bytes: f64,
    /// Of media. Repair packets are not reported on, and are taken to fare the same.
    packets: f64,
    expected: f64,
    lost: f64,
    least_backlog: Option<usize>,
}

/// In seconds.
#[derive(Clone, Copy, Default)]
struct RoundTrip {
    latest: f64,
    least: f64,
    smoothed: f64,
}

pub struct BandwidthEstimator {
    rate: f64,
    /// So much is sent in any case, and at that nothing is held back.
    floor: f64,
    ceiling: f64,
    is_careful: bool,
    pub loss: f64,
    /// How many packets that stands for.
    memory: f64,
    round_trip: Option<RoundTrip>,
    /// What TCP would get. The rate is back at once when this lifts.
    bound: f64,
    received: Option<f64>,
    congested_at: Option<Time>,
    backlog: usize,
    since: Time,
    tally: IntervalStats,
}

/// What TCP would get (RFC 5348, section 3.1).
pub fn friendly_rate(loss: f64, round_trip: f64) -> f64 {
    let timeouts = 12.0 * (3.0 * loss / 8.0).sqrt() * loss * (1.0 + 32.0 * loss * loss);
    8.0 * MAX_PAYLOAD as f64 / (round_trip * ((2.0 * loss / 3.0).sqrt() + timeouts))
}

impl BandwidthEstimator {
    /// With `is_careful`, for a viewer who reports often, it begins just above `floor` and climbs.
    /// Others get all at once.
    pub fn new(floor: f64, ceiling: f64, is_careful: bool, now: Time) -> Self {
        let (rate, loss) = if is_careful {
            (ceiling.min(SLOWEST_START.max(2.5 * floor)), FEARED_LOSS)
        } else {
            (ceiling, 0.0)
        };
        Self {
            rate,
            floor,
            ceiling,
            is_careful,
            loss,
            memory: FIRST_MEMORY,
            round_trip: None,
            bound: f64::MAX,
            received: None,
            congested_at: None,
            backlog: 0,
            since: now,
            tally: IntervalStats::default(),
        }
    }

    /// `None` while the network has shown no limit.
    pub fn rate(&self) -> Option<f64> {
        Some(self.rate.min(self.bound).max(self.floor)).filter(|rate| *rate < self.ceiling)
    }

    /// A pause says nothing of the network.
    pub fn restart(&mut self, now: Time) {
        (self.since, self.tally) = (now, IntervalStats::default());
    }

    pub fn note_sent(&mut self, bytes: usize, is_media: bool) {
        self.tally.bytes += bytes as f64;
        self.tally.packets += f64::from(is_media);
    }

    /// The viewer has `lost` so many of the packets that it `expected` since its last report.
    pub fn note_report(&mut self, expected: u32, lost: u32, round_trip: Option<f64>, now: Time) {
        if let Some(latest) = round_trip {
            let own = self.round_trip.get_or_insert(RoundTrip {
                latest,
                least: latest,
                smoothed: latest,
            });
            // RFC 5348, section 4.3. Longer queues are dealt with as congestion.
            own.smoothed += 0.1 * (latest.min(own.least + QUEUEING) - own.smoothed);
            (own.latest, own.least) = (latest, own.least.min(latest));
        }
        (self.tally.expected, self.tally.lost) = (
            self.tally.expected + f64::from(expected),
            self.tally.lost + f64::from(lost),
        );
        let IntervalStats {
            bytes,
            packets,
            expected,
            lost,
            ..
        } = self.tally;
        if now - self.since < PERIOD || expected.min(packets) == 0.0 {
            return;
        }
        let (
            RoundTrip {
                latest,
                least,
                smoothed,
            },
            share,
        ) = (self.round_trip.unwrap_or_default(), lost / expected);
        // Without loss, a stock player's late report is as likely a sign that it is busy.
        let is_queueing =
            latest - least > QUEUEING && (self.is_careful || lost > 0.0 || self.loss > SLIGHT_LOSS);
        // What a full queue drops calls for a lower rate. More repairs would only add to it.
        let sample = if is_queueing {
            share.min(self.loss)
        } else {
            share
        };
        self.loss += (sample - self.loss)
            * (expected / (expected + self.memory))
                .max((now - self.since).as_secs_f64() / MEMORY_SECONDS)
                .min(1.0);
        self.memory = MEMORY.min(self.memory + expected);
        let (is_lossy, is_congested) = (
            self.loss > SLIGHT_LOSS,
            is_queueing || self.loss.min(share) > HEAVY_LOSS,
        );
        self.bound = if is_lossy {
            friendly_rate(self.loss, smoothed.max(SHORTEST_ROUND_TRIP))
        } else {
            f64::MAX
        };
        self.adjust(is_congested, (expected - lost) * bytes / packets, now);
    }

    /// So many bytes wait to be written to the viewer's connection.
    pub fn note_backlog(&mut self, backlog: usize, now: Time) {
        let least = backlog.min(self.tally.least_backlog.unwrap_or(backlog));
        self.tally.least_backlog = Some(least);
        if now - self.since >= TCP_PERIOD {
            let before = std::mem::replace(&mut self.backlog, backlog);
            let delivered = (self.tally.bytes + before as f64 - backlog as f64).max(0.0);
            // A queue that never empties is no burst of one large frame.
            self.adjust(least > 0, delivered, now);
        }
    }

    fn adjust(&mut self, is_congested: bool, arrived_bytes: f64, now: Time) {
        let seconds = (now - self.since).as_secs_f64();
        let latest = 8.0 * arrived_bytes / seconds;
        let received = *self.received.insert(
            self.received
                .map_or(latest, |before| f64::midpoint(before, latest)),
        );
        // Congestion while most of the rate lies unused says little about it (RFC 5348, section 4.3).
        let is_used = self
            .rate()
            .is_none_or(|rate| 8.0 * self.tally.bytes / seconds > rate / 2.0);
        if is_congested && is_used {
            self.congested_at = Some(now);
        }
        let rate = match self.congested_at {
            _ if is_congested && is_used => self.rate.min(BACK_OFF * received.max(latest)),
            _ if is_congested => self.rate * BACK_OFF,
            _ if self.rate > self.bound => self.rate.min(2.0 * self.bound),
            Some(at) if now - at < WARY_TIME => self.rate * WARY_CLIMB.powf(seconds.min(5.0)),
            Some(_) => self.rate * CLIMB.powf(seconds.min(2.0)),
            None => self.rate * OPENING_CLIMB.powf(seconds.min(1.0)),
        };
        self.rate = rate.max(self.floor).min(self.ceiling);
        self.restart(now);
    }
}
