//! The parts of a track, as one version of a manifest lists them.

use std::ops::Range;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::ids::ObjectId;
use crate::link::effective_rate;
use crate::media::ContentKind;
use crate::units::Rate;

/// One file of an HLS or DASH track, which the specifications call a media segment.
pub struct Part {
    pub id: ObjectId,
    pub target: Box<str>,
    pub time: Range<Duration>,
    /// Zero until it is known.
    size: AtomicU64,
    cache_memo: AtomicU32,
}

impl Part {
    pub(super) fn new(id: ObjectId, target: String, time: Range<Duration>) -> Self {
        Self {
            id,
            target: target.into(),
            time,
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

pub struct PartList {
    parts: Vec<Part>,
    is_live: bool,
    lists_future_parts: bool,
    /// The effective bitrate of the parts whose sizes are known, or zero.
    measured: AtomicU64,
    /// Whether the manifest gave every size, as it does with byte ranges.
    is_measured_in_full: bool,
    sized_parts: AtomicU32,
    /// The `admission.loss` setting.
    loss: f64,
}

impl PartList {
    /// `intervals` are the sizes and durations that the manifest itself gives.
    pub(super) fn new(
        kind: ContentKind,
        is_live: bool,
        parts: Vec<Part>,
        intervals: &[(u64, Duration)],
        loss: f64,
    ) -> Self {
        let measured = effective_rate(intervals, loss);
        Self {
            parts,
            is_live,
            lists_future_parts: is_live && kind != ContentKind::Hls,
            measured: AtomicU64::new(measured.unwrap_or_default().0),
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

    /// True for a live DASH template, whose later parts do not exist yet.
    pub fn lists_future_parts(&self) -> bool {
        self.lists_future_parts
    }

    pub fn duration(&self) -> Duration {
        self.parts
            .last()
            .map_or(Duration::ZERO, |part| part.time.end)
    }

    pub(super) fn measured_rate(&self) -> Option<Rate> {
        Some(Rate(self.measured.load(Relaxed))).filter(|rate| rate.0 > 0)
    }

    pub(super) fn is_measured_in_full(&self) -> bool {
        self.is_measured_in_full
    }

    /// Takes over the bitrate that was measured for an `earlier` list, unless it has its own.
    pub(super) fn inherit(&self, earlier: &Self) {
        let rate = earlier.measured.load(Relaxed);
        let _has_its_own = self.measured.compare_exchange(0, rate, Relaxed, Relaxed);
    }

    pub fn note_size(&self, index: usize, size: u64) {
        let part = &self.parts[index];
        if part.size().is_some() || part.size.swap(size, Relaxed) > 0 || self.is_measured_in_full {
            return;
        }
        // Measuring takes a pass over all parts, and each further size changes the result less.
        let count = self.sized_parts.fetch_add(1, Relaxed) + 1;
        if count <= 16 || count.is_multiple_of(count.next_power_of_two() / 16) {
            let sized = self
                .parts
                .iter()
                .filter_map(|part| Some((part.size()?, part.duration())));
            let rate = effective_rate(&sized.collect::<Vec<_>>(), self.loss);
            self.measured.store(rate.unwrap_or_default().0, Relaxed);
        }
    }
}
