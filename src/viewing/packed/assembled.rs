//! A stream that is put together from layers as it is read.

use std::ops::Range;
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use http::{HeaderMap, StatusCode};

use super::joiner;
use super::library::Packed;
use crate::cache::{ObjectHandle, ReadMode};
use crate::link::WINDOW;
use crate::media::packed::{Assembly, Mode};
use crate::source::{CacheStatus, Chunk, Chunks, Forward, Outcome, Source};
use crate::viewing::watched::Progress;

pub struct Assembled {
    pub packed: Arc<Packed>,
    pub assembly: Arc<Assembly>,
    /// The files that the cut reads. None are opened for a HEAD.
    pub layers: Vec<ObjectHandle>,
    pub headers: HeaderMap,
    /// How the manifest was found.
    pub cache_status: CacheStatus,
    pub progress: Option<Arc<Progress>>,
}

/// The bytes of a layer's file that `chunks` take.
pub fn layer_range(packed: &Packed, layer: usize, chunks: &Range<usize>) -> Range<u64> {
    packed.title.offset(layer, chunks.start)..packed.title.offset(layer, chunks.end)
}

impl Assembled {
    fn read_layer(&self, layer: usize, range: Range<u64>, reads_on: bool) -> Chunks {
        let ahead = if reads_on {
            self.packed.mean_rate(layer).bytes_in(WINDOW)
        } else {
            0
        };
        let prefetch_end = range.end.saturating_add(ahead);
        self.layers[layer].read_as(
            range,
            ReadMode::Viewer {
                prefetch_end,
                window: 0,
                watch_progress: self
                    .progress
                    .as_ref()
                    .map(|progress| progress.attendance.viewing.watch_progress.clone()),
            },
        )
    }

    /// The part of `range` that follows the header.
    fn read_data(&self, range: Range<u64>, reads_on: bool) -> Chunks {
        let (packed, assembly) = (self.packed.clone(), self.assembly.clone());
        let chunks = assembly.chunks_in(&range);
        // A base layer's file is its stream's media data, so that goes out straight from the map.
        if assembly.cut.files() == 1 && packed.title.manifest.mode != Mode::Spatial {
            let start = packed.title.offset(0, chunks.start)
                + (range.start - assembly.offset(chunks.start));
            return self.read_layer(0, start..start + (range.end - range.start), reads_on);
        }
        let read = |layer| self.read_layer(layer, layer_range(&packed, layer, &chunks), reads_on);
        let layers = (0..assembly.cut.files()).map(read).collect();
        joiner::join(packed, assembly, layers, range)
    }
}

impl Source for Assembled {
    fn status(&self) -> StatusCode {
        StatusCode::OK
    }

    fn headers(&self) -> HeaderMap {
        self.headers.clone()
    }

    fn length(&self) -> Option<u64> {
        Some(self.assembly.length())
    }

    fn cache_status(&self, ranges: &[Range<u64>]) -> CacheStatus {
        let chunks: Vec<_> = ranges
            .iter()
            .map(|range| self.assembly.chunks_in(range))
            .filter(|chunks| !chunks.is_empty())
            .collect();
        let outcomes = self
            .layers
            .iter()
            .enumerate()
            .filter(|_| !chunks.is_empty())
            .map(|(layer, found)| {
                let ranges: Vec<_> = chunks
                    .iter()
                    .map(|chunks| layer_range(&self.packed, layer, chunks))
                    .collect();
                found.cache_status(&ranges).outcome
            });
        let outcomes: Vec<Outcome> = outcomes.collect();
        if !outcomes
            .iter()
            .any(|outcome| matches!(outcome, Outcome::Miss | Outcome::Partial))
        {
            self.cache_status
        } else if outcomes.iter().all(|outcome| *outcome == Outcome::Miss) {
            CacheStatus::forwarded(Outcome::Miss, Forward::Miss, None)
        } else {
            CacheStatus::forwarded(Outcome::Partial, Forward::Partial, None)
        }
    }

    fn read(&self, range: Range<u64>) -> Chunks {
        let range = range.start..range.end.min(self.assembly.length());
        let reads_on = self
            .progress
            .as_ref()
            .is_some_and(|progress| progress.start_read(&self.layers, range.start));
        let header_length = self.assembly.header.len() as u64;
        let header = self
            .assembly
            .header
            .slice(range.start.min(header_length) as usize..range.end.min(header_length) as usize);
        let data = Some(range.start.max(header_length)..range.end).filter(|data| !data.is_empty());
        let data = stream::iter(data.map(|data| self.read_data(data, reads_on))).flatten();
        let chunks = stream::iter((!header.is_empty()).then_some(Ok(Chunk::Memory(header))))
            .chain(data)
            .boxed();
        match &self.progress {
            Some(progress) => progress.follow(chunks, range.start, self.length()),
            None => chunks,
        }
    }
}
