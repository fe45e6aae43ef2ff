//! The parts of a track, as one version of a manifest lists them.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwapOption;

use super::bitrate::Measurement;
use crate::ids::ObjectId;
use crate::media::ContentKind;
use crate::media::manifest::Manifest;
use crate::time::Time;

/// A longer part, or a longer range of one, is read as a file is.
pub const LONGEST_PART: Duration = Duration::from_secs(30);

/// One file of an HLS or DASH track, which the specifications call a media segment.
pub struct Part {
    pub id: ObjectId,
    /// As in its cache key, and so without the parameters that may be one viewer's.
    pub target: Box<str>,
    pub time: Range<Duration>,
    /// These two are for live streams: its place in the stream, and when it was first listed there.
    pub(super) number: u64,
    pub(super) listed_at: Time,
    /// Zero until it is known.
    size: AtomicU64,
    cache_memo: AtomicU32,
}

impl Part {
    pub(super) fn new(id: ObjectId, target: String, time: Range<Duration>, number: u64) -> Self {
        Self {
            id,
            target: target.into(),
            time,
            number,
            listed_at: Time(0),
            size: AtomicU64::new(0),
            cache_memo: AtomicU32::new(0),
        }
    }

    pub fn duration(&self) -> Duration {
        self.time.end - self.time.start
    }

    pub fn size(&self) -> Option<u64> {
        Some(self.size.load(Relaxed)).filter(|size| *size > 0)
    }

    /// Where the cache may note that it has the whole part, to spare itself the next lookup.
    pub fn cache_memo(&self) -> &AtomicU32 {
        &self.cache_memo
    }
}

/// The circumstances in which a manifest was read.
#[derive(Clone, Copy, Default)]
pub struct ManifestReading {
    pub asked_at: Time,
    pub modified_at: Option<Time>,
    /// It differs from its last version in a way that its parts do not show.
    pub has_changed: bool,
    /// It may have been written for one viewer.
    pub is_personal: bool,
}

pub struct PartList {
    parts: Vec<Part>,
    is_live: bool,
    is_event: bool,
    reading: ManifestReading,
    lists_future_parts: bool,
    /// Of the parts whose sizes are known.
    measured: ArcSwapOption<Measurement>,
    /// Whether somebody has set out to learn sizes from all over the list.
    is_sampled: AtomicBool,
    /// Whether the manifest gave every size, as it does with byte ranges.
    is_measured_in_full: bool,
    sized_parts: AtomicU32,
    /// The `admission.loss` setting.
    loss: f64,
}

impl PartList {
    /// `intervals` are the sizes and durations that the manifest itself gives.
    pub(super) fn new(
        (manifest, kind): (&Manifest, ContentKind),
        reading: ManifestReading,
        parts: Vec<Part>,
        intervals: &[(u64, Duration)],
        loss: f64,
    ) -> Self {
        let measured = Measurement::of_all(intervals, loss);
        Self {
            parts,
            is_live: manifest.is_live,
            is_event: manifest.is_event,
            reading,
            lists_future_parts: manifest.is_live && kind != ContentKind::Hls,
            measured: ArcSwapOption::from_pointee(measured),
            is_sampled: AtomicBool::new(false),
            is_measured_in_full: measured.is_some(),
            sized_parts: AtomicU32::new(0),
            loss,
        }
    }

    pub fn parts(&self) -> &[Part] {
        &self.parts
    }

    pub fn is_live(&self) -> bool {
        self.is_live
    }

    /// Whether it is live, but never drops a part.
    pub fn is_event(&self) -> bool {
        self.is_event
    }

    pub(super) fn asked_at(&self) -> Time {
        self.reading.asked_at
    }

    pub(super) fn is_personal(&self) -> bool {
        self.reading.is_personal
    }

    /// True for a live DASH template, whose later parts do not exist yet.
    pub fn lists_future_parts(&self) -> bool {
        self.lists_future_parts
    }

    pub fn duration(&self) -> Duration {
        self.parts
            .last()
            .map_or(Duration::ZERO, |part| part.time.end)
    }

    pub(super) fn measured(&self) -> Option<Measurement> {
        self.measured.load().as_deref().copied()
    }

    /// Takes over what was measured of an `earlier` list, unless it has its own.
    pub(super) fn inherit(&self, earlier: &Self) {
        if self.measured().is_none() {
            self.measured.store(earlier.measured.load_full());
        }
    }

    pub(super) fn is_sampled(&self) -> bool {
        self.is_sampled.load(Relaxed)
    }

    /// True for the one caller who is to learn sizes from all over the list.
    pub fn start_sampling(&self) -> bool {
        !self.is_sampled.swap(true, Relaxed)
    }

    pub fn note_size(&self, index: usize, size: u64) {
        let part = &self.parts[index];
        if part.size().is_some() || part.size.swap(size, Relaxed) > 0 || self.is_measured_in_full {
            return;
        }
        // Measuring takes a pass over all parts, and each further size changes the result less.
        let count = self.sized_parts.fetch_add(1, Relaxed) + 1;
        if count <= 16 || count.is_multiple_of(count.next_power_of_two() / 16) {
            self.measure();
        }
    }

    /// Takes every size that is known into account.
    pub fn measure(&self) {
        let parts = self.parts.iter();
        let sized = parts.filter_map(|part| Some((part.size()?, part.time.clone())));
        let measured = Measurement::of_some(&Vec::from_iter(sized), self.duration(), self.loss);
        if let Some(measured) = measured
            && !self.is_measured_in_full
        {
            self.measured.store(Some(Arc::new(measured)));
        }
    }
}
