//! Content that is read as part of a viewing.

use std::ops::Range;
use std::sync::Arc;

use http::{HeaderMap, StatusCode};

use crate::cache::{ObjectHandle, ReadMode};
use crate::layered::AssembledStream;
use crate::link::WINDOW;
use crate::sessions::Meter;
use crate::source::{CacheStatus, Chunks, Source};
use crate::units::Rate;

/// Content that can fetch ahead for a viewer.
pub trait ViewerContent: Source {
    fn read_for_viewer(&self, range: Range<u64>, meter: &Meter) -> Chunks;
}

impl ViewerContent for ObjectHandle {
    /// A viewer who reads on from where they stopped gets the next segment prefetched, or the next
    /// seconds of play, as far as the window reaches. One who seeks gets only what they ask for.
    fn read_for_viewer(&self, range: Range<u64>, meter: &Meter) -> Chunks {
        let duration = meter.place().duration();
        let window = match self.length() {
            Some(length) if !duration.is_zero() => Rate::of(length, duration).bytes_in(WINDOW),
            _ => 0,
        };
        let mut prefetch_end = 0;
        if meter.start_read(std::slice::from_ref(self), range.start) {
            let geometry = self.geometry();
            let last = geometry.block(range.end.saturating_sub(1));
            let next = geometry.segment(last).saturating_add(1);
            prefetch_end = geometry.offset(geometry.segment_blocks(next).end).max(
                range
                    .end
                    .saturating_add(meter.watch_progress().deepen(window)),
            );
        }
        let mode = ReadMode::Viewer {
            prefetch_end,
            window,
            watch_progress: Some(meter.watch_progress().clone()),
        };
        self.read_as(range, mode)
    }
}

impl ViewerContent for AssembledStream {
    fn read_for_viewer(&self, range: Range<u64>, meter: &Meter) -> Chunks {
        let is_sequential = meter.start_read(self.layers(), range.start);
        self.read_for(range, is_sequential, Some(meter.watch_progress()))
    }
}

pub struct MeteredBody<C> {
    content: C,
    meter: Arc<Meter>,
    /// Headers for this viewer alone.
    cmsd: HeaderMap,
}

impl<C: ViewerContent + 'static> MeteredBody<C> {
    pub fn boxed(content: C, meter: Arc<Meter>, cmsd: HeaderMap) -> Box<dyn Source> {
        Box::new(Self {
            content,
            meter,
            cmsd,
        })
    }
}

impl<C: ViewerContent> Source for MeteredBody<C> {
    fn status(&self) -> StatusCode {
        self.content.status()
    }

    fn headers(&self) -> HeaderMap {
        let mut headers = self.content.headers();
        if !self.cmsd.is_empty() {
            headers.extend(self.cmsd.clone());
        }
        headers
    }

    fn length(&self) -> Option<u64> {
        self.content.length()
    }

    fn cache_status(&self, ranges: &[Range<u64>]) -> CacheStatus {
        self.content.cache_status(ranges)
    }

    fn read(&self, range: Range<u64>) -> Chunks {
        let start = range.start;
        let chunks = self.content.read_for_viewer(range, &self.meter);
        self.meter.count(chunks, start, self.length())
    }
}
