//! Makes a timing of a mean bitrate, if that is believable and the file is a title by itself.

use std::ops::RangeInclusive;
use std::time::Duration;

use bytes::Bytes;

use crate::media::{Finding, ProbeStop, ProbedFile, Timing};
use crate::units::Rate;

/// A shorter file may be a part of a manifest that could not be read. With a timing, each such part
/// would be a viewing of its own, and could be refused in the middle of the film.
pub const MIN_SECONDS: f64 = 30.0;
pub const MAX_SECONDS: f64 = 7.0 * 24.0 * 3600.0;

/// In bit/s: from below the leanest speech to above Ultra HD Blu-ray.
pub const BITRATES: RangeInclusive<f64> = 4e3..=250e6;

/// What video reserves beyond its mean, for its busy scenes.
const VIDEO_MARGIN: f64 = 1.1;

/// So many bytes of media play for so long. Either may be nonsense from a damaged header.
#[derive(Clone, Copy)]
pub struct Mean {
    pub bytes: u64,
    pub seconds: f64,
}

impl Mean {
    /// In bit/s.
    pub fn bitrate(self) -> f64 {
        self.bytes as f64 * 8.0 / self.seconds
    }

    pub fn is_plausible(self) -> bool {
        BITRATES.contains(&self.bitrate())
    }

    /// Another number of `bytes` at the same bitrate.
    pub fn scaled_to(self, bytes: u64) -> Self {
        Self {
            bytes,
            seconds: bytes as f64 * 8.0 / self.bitrate(),
        }
    }

    /// Reports it as the timing of `file`. Unless it `is_final`, later probes may improve on it.
    pub fn report(
        self,
        file: &impl ProbedFile,
        is_audio_only: bool,
        is_final: bool,
    ) -> Result<(), ProbeStop> {
        if !self.is_plausible() || !(MIN_SECONDS..=MAX_SECONDS).contains(&self.seconds) {
            return Err(ProbeStop::GiveUp);
        }
        if is_audio_only {
            file.report(Finding::AudioOnly);
        }
        let duration = Duration::from_secs_f64(self.seconds);
        let margin = if is_audio_only { 1.0 } else { VIDEO_MARGIN };
        file.report(Finding::Timing(Timing {
            duration,
            rate: Rate::of(self.bytes, duration).scaled(margin),
            is_exact: is_final,
        }));
        Ok(())
    }
}

pub fn could_be_long_enough(bytes: u64) -> bool {
    bytes as f64 * 8.0 >= MIN_SECONDS * BITRATES.start()
}

/// The `count` bytes at `offset`, or as many of them as the file has.
pub async fn read_up_to(
    file: &mut impl ProbedFile,
    offset: u64,
    count: u64,
) -> Result<Bytes, ProbeStop> {
    let end = offset.saturating_add(count).min(file.length());
    file.read(offset.min(end)..end).await
}
