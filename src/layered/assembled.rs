//! A stream that is put together from layers as it is read.

use std::ops::Range;
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use http::{HeaderMap, StatusCode};

use super::joiner;
use super::opened::OpenedTitle;
use super::title::LayeredTitle;
use crate::cache::{ObjectHandle, ReadMode, WatchProgress};
use crate::link::WINDOW;
use crate::media::packed::Assembly;
use crate::source::{CacheStatus, Chunk, Chunks, Forward, Outcome, Source};

pub struct AssembledStream {
    title: Arc<LayeredTitle>,
    assembly: Arc<Assembly>,
    /// The files that the cut reads. None are opened for a HEAD.
    layers: Vec<ObjectHandle>,
    headers: HeaderMap,
    /// How the manifest was found.
    cache_status: CacheStatus,
}

impl AssembledStream {
    pub fn new(opened: &OpenedTitle, assembly: Arc<Assembly>, layers: Vec<ObjectHandle>) -> Self {
        let tag = match assembly.part {
            Some((rendition, part)) => format!("{rendition}-0-{part}"),
            None => format!("{}-{}", assembly.cut.layers, assembly.cut.extra),
        };
        let content_type = assembly
            .part
            .map_or("video/mp4", |(rendition, _)| rendition.content_type());
        Self {
            title: opened.title().clone(),
            headers: opened.headers(content_type, &tag),
            cache_status: opened.cache_status(),
            assembly,
            layers,
        }
    }

    pub fn layers(&self) -> &[ObjectHandle] {
        &self.layers
    }

    /// Reads for the viewer who has this `progress`. If they read sequentially, each layer is
    /// fetched some seconds beyond the range.
    pub fn read_for(
        &self,
        range: Range<u64>,
        is_sequential: bool,
        progress: Option<&Arc<WatchProgress>>,
    ) -> Chunks {
        let (assembly, packed) = (&self.assembly, self.title.packed());
        let read_layer = |layer: usize, range: Range<u64>| {
            let ahead = if is_sequential {
                self.title.mean_rate(layer).bytes_in(WINDOW)
            } else {
                0
            };
            let mode = ReadMode::Viewer {
                prefetch_end: range.end.saturating_add(ahead),
                window: 0,
                watch_progress: progress.cloned(),
            };
            self.layers[layer].read_as(range, mode)
        };

        let (end, header_end) = (
            range.end.min(assembly.length()),
            assembly.header.len() as u64,
        );
        let header = assembly
            .header
            .slice(range.start.min(header_end) as usize..end.min(header_end) as usize);
        let header = stream::iter((!header.is_empty()).then_some(Ok(Chunk::Memory(header))));
        let data = range.start.max(header_end)..end;
        if data.is_empty() {
            return header.boxed();
        }
        let (chunks, files) = (assembly.chunks_in(&data), assembly.cut.files());
        // What needs no interleaving goes out straight from the mmap.
        if assembly.is_base_file(packed) {
            let start =
                packed.offset(0, chunks.start) + (data.start - assembly.offset(chunks.start));
            return header
                .chain(read_layer(0, start..start + (data.end - data.start)))
                .boxed();
        }
        let layers = (0..files).map(|layer| read_layer(layer, packed.layer_range(layer, &chunks)));
        header
            .chain(joiner::join(
                self.title.clone(),
                assembly.clone(),
                layers,
                data,
            ))
            .boxed()
    }
}

impl Source for AssembledStream {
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
        if chunks.is_empty() {
            return self.cache_status;
        }
        let outcome_of = |(layer, object): (usize, &ObjectHandle)| {
            let in_layer = |chunks| self.title.packed().layer_range(layer, chunks);
            object
                .cache_status(&chunks.iter().map(in_layer).collect::<Vec<_>>())
                .outcome
        };
        let outcomes: Vec<_> = self.layers.iter().enumerate().map(outcome_of).collect();
        if !outcomes.contains(&Outcome::Miss) && !outcomes.contains(&Outcome::Partial) {
            self.cache_status
        } else if outcomes.iter().all(|outcome| *outcome == Outcome::Miss) {
            CacheStatus::forwarded(Outcome::Miss, Forward::Miss, None)
        } else {
            CacheStatus::forwarded(Outcome::Partial, Forward::Partial, None)
        }
    }

    fn read(&self, range: Range<u64>) -> Chunks {
        self.read_for(range, false, None)
    }
}
