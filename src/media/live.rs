//! Tells a broadcast without end from a file that is sent without its length, by how its bytes arrive.

use std::ops::RangeInclusive;
use std::time::Duration;

use http::HeaderMap;

use super::container::{PacketClock, packet_grid};
use super::has_extension;
use super::kind::declared_type;
use crate::time::Time;

/// How long a stream is watched before it may count as live.
pub const OBSERVATION: Duration = Duration::from_secs(1);

/// A server starts a newcomer with what it has buffered, which says nothing of its pace.
const FIRST_BURST: Duration = Duration::from_millis(300);

/// Seconds of a broadcast that arrive in a second.
const REAL_TIME: RangeInclusive<f64> = 0.7..=1.4;

/// A source sets the pace if at least this share of the time is spent waiting for it.
const LEAST_WAITING: f64 = 0.7;

pub struct LiveDetector {
    began: Time,
    /// Whether a player can start anywhere in it.
    is_joinable: bool,
    /// For a transport stream: the offset of a packet, and the distance between packets.
    grid: Option<(u64, u64)>,
    /// Its first timestamp after the burst and its latest, each with its time of arrival.
    timestamps: Option<[(PacketClock, Time); 2]>,
    is_paced: bool,
    is_live: bool,
}

impl LiveDetector {
    pub fn new(path: &str, headers: &HeaderMap, now: Time) -> Self {
        let declared = declared_type(headers).to_ascii_lowercase();
        let types = ["video/mp2t", "audio/mpeg", "audio/aac"];
        let has_frames = types.iter().any(|own| declared.starts_with(own))
            || has_extension(path, &["ts", "mp3", "aac"]);
        Self {
            began: now,
            // ICY metadata stands at fixed distances from the start of a response.
            is_joinable: has_frames && !headers.contains_key("icy-metaint"),
            grid: None,
            timestamps: None,
            is_paced: false,
            is_live: false,
        }
    }

    /// `bytes` have come at `offset`, and so far the reader has `waited` this long for the source.
    pub fn note(&mut self, bytes: &[u8], offset: u64, waited: Duration, now: Time) {
        if offset == 0 && bytes.starts_with(b"ID3") {
            self.is_joinable = false;
        }
        if self.grid.is_none()
            && let Some((first, stride)) = packet_grid(bytes)
        {
            self.grid = Some((offset + first as u64, stride as u64));
            self.is_joinable = true;
        }
        if self.is_live || self.age(now) < FIRST_BURST {
            return;
        }
        let first = self.timestamps.map(|[first, _]| first);
        if let Some(clock) = PacketClock::find(bytes, first.map(|(clock, _)| clock)) {
            self.timestamps = Some([first.unwrap_or((clock, now)), (clock, now)]);
        }
        self.is_paced = waited >= self.age(now).mul_f64(LEAST_WAITING);
        let keeps_time = self
            .timestamps
            .is_none_or(|[(first, since), (latest, at)]| {
                REAL_TIME.contains(&(latest.seconds_since(first) / (at - since).as_secs_f64()))
            });
        self.is_live =
            self.is_joinable && self.is_paced && keeps_time && self.age(now) >= OBSERVATION;
    }

    pub fn age(&self, now: Time) -> Duration {
        now - self.began
    }

    pub fn is_joinable(&self) -> bool {
        self.is_joinable
    }

    /// Whether its source sends more slowly than it is read.
    pub fn is_paced(&self) -> bool {
        self.is_paced
    }

    /// Whether it is a broadcast that a player can join. Once true, it stays so.
    pub fn is_live(&self) -> bool {
        self.is_live
    }

    /// Where a newcomer starts, when `arrived` bytes have come.
    pub fn entry_point(&self, arrived: u64) -> u64 {
        match self.grid {
            Some((first, stride)) => first + arrived.saturating_sub(first).next_multiple_of(stride),
            None => arrived,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Seven packets, of which the first has a program clock reference.
    fn packets(seconds: f64) -> Vec<u8> {
        let mut packet = [0xff; 188];
        packet[..4].copy_from_slice(&[0x47, 1, 0, 0x10]);
        let mut bytes = packet.repeat(7);
        bytes[3..6].copy_from_slice(&[0x30, 7, 0x10]);
        let ticks = (seconds * 90_000.0) as u64;
        bytes[6..11].copy_from_slice(&(ticks << 7).to_be_bytes()[3..]);
        bytes
    }

    /// Watches three seconds of a stream that arrives at `speed` times real time.
    fn watch(speed: f64, waiting: f64) -> LiveDetector {
        let mut detector = LiveDetector::new("/stream", &HeaderMap::new(), Time(0));
        for step in 0..30 {
            let elapsed = Duration::from_millis(100 * step);
            let bytes = packets(elapsed.as_secs_f64() * speed);
            let offset = step * bytes.len() as u64;
            detector.note(&bytes, offset, elapsed.mul_f64(waiting), Time(0) + elapsed);
        }
        detector
    }

    #[test]
    fn a_transport_stream_is_live_if_its_source_sends_it_in_real_time() {
        assert!(watch(1.0, 0.99).is_live());
        assert!(!watch(3.0, 0.99).is_live(), "a transcoder that runs ahead");
        assert!(!watch(0.4, 0.99).is_live(), "a file behind a slow link");
        assert!(!watch(1.0, 0.1).is_live(), "a file at its viewer's pace");
    }

    #[test]
    fn a_newcomer_starts_with_a_whole_packet() {
        assert_eq!(watch(1.0, 0.99).entry_point(1000), 6 * 188);
    }
}
