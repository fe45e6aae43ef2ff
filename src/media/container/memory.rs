//! Probes a file in memory, for the tests and the fuzzer, and checks what holds for any input.

use std::cell::Cell;
use std::ops::Range;
use std::pin::pin;
use std::task::{Context, Waker};
use std::time::Duration;

use bytes::Bytes;

use super::mean::{BITRATES, MAX_SECONDS, MIN_SECONDS};
use crate::media::mp4::ByteSource;
use crate::media::{Finding, ProbeStop, ProbedFile, Timing};
use crate::units::Rate;

const MAX_READS: usize = 20;

pub struct MemoryFile<'a> {
    /// Repeated up to `length`, so that a short input can stand for a long file.
    bytes: &'a [u8],
    length: u64,
    /// What lies beyond this is unreachable, as at an origin without ranges.
    reach: u64,
    reads: usize,
    pub timing: Cell<Option<Timing>>,
    pub is_audio_only: Cell<bool>,
}

impl<'a> MemoryFile<'a> {
    pub fn probed(bytes: &'a [u8], length: u64, reach: u64) -> Self {
        let mut file = Self {
            bytes,
            length: if bytes.is_empty() { 0 } else { length },
            reach,
            reads: 0,
            timing: Cell::default(),
            is_audio_only: Cell::default(),
        };
        let mut context = Context::from_waker(Waker::noop());
        assert!(pin!(super::probe(&mut file)).poll(&mut context).is_ready());
        let start: Vec<u8> = bytes.iter().copied().cycle().take(16).collect();
        if !super::is_mp4(&start, length) {
            assert!(file.reads <= MAX_READS, "{} reads", file.reads);
            file.timing.get().inspect(assert_plausible);
        }
        file
    }
}

fn assert_plausible(timing: &Timing) {
    let (seconds, bitrate) = (timing.duration.as_secs_f64(), timing.rate.0 as f64);
    assert!((MIN_SECONDS..=MAX_SECONDS).contains(&seconds), "{timing:?}");
    let bitrates = *BITRATES.start()..2.0 * BITRATES.end();
    assert!(bitrates.contains(&bitrate), "{timing:?}");
}

impl ByteSource for MemoryFile<'_> {
    type Error = ProbeStop;

    fn length(&self) -> u64 {
        self.length
    }

    async fn read(&mut self, range: Range<u64>) -> Result<Bytes, ProbeStop> {
        assert!(range.start <= range.end && range.end <= self.length);
        self.reads += 1;
        if range.end > self.reach {
            return Err(ProbeStop::Unreachable);
        }
        let byte = |offset| self.bytes[(offset % self.bytes.len() as u64) as usize];
        Ok(range.map(byte).collect())
    }
}

impl ProbedFile for MemoryFile<'_> {
    fn is_available(&self, _: &Range<u64>) -> bool {
        false
    }

    fn effective_rate(&self, _: &[(u64, Duration)]) -> Option<Rate> {
        None
    }

    fn report(&self, finding: Finding) {
        match finding {
            Finding::TrailingIndex(_) => {}
            Finding::AudioOnly => self.is_audio_only.set(true),
            Finding::Timing(timing) => self.timing.set(Some(timing)),
        }
    }
}
