//! Packed titles: a static folder of layers, and the streams that can be assembled from it.
//! `docs/formats.md` describes the folder.

mod assembly;
mod cut;
mod frames;
mod index;
mod info;
mod ladder;
mod manifest;
mod name;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::time::Duration;

pub use assembly::{Assembly, END_OF_IMAGE, Slice, superframe_end};
pub use cut::Cut;
pub use index::{FrameIndex, IndexChunk, MAX_INDEX_SIZE};
pub use info::PackedInfo;
pub use manifest::{
    AudioEntry, FORMAT, LayerEntry, MAX_MANIFEST_SIZE, Mode, PackedFile, PackedManifest,
    VersionEntry,
};
pub use name::{MANIFEST_NAME, PackedResource, QualitySelector, folder_as_stream, split_target};

/// What is wrong with a manifest or an index.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct FormatError(pub String);

fn ensure(holds: bool, fault: &str) -> Result<(), FormatError> {
    if holds {
        Ok(())
    } else {
        Err(FormatError(fault.into()))
    }
}

/// Where a chunk starts: in decoding time, and among the frames and the samples of audio.
#[derive(Clone, Copy, Default)]
struct ChunkStart {
    frame: usize,
    audio: usize,
    video_ticks: u64,
    audio_ticks: u64,
}

/// A manifest and an index that agree with each other.
pub struct PackedTitle {
    pub manifest: PackedManifest,
    index: FrameIndex,
    /// For each chunk, and for the end.
    starts: Vec<ChunkStart>,
    /// The same for each layer's file.
    offsets: Vec<Vec<u64>>,
    /// The size of the stream with one layer, two layers, and so on.
    sizes: Vec<u64>,
    /// The first chunk of each HLS part, and the end.
    parts: Vec<usize>,
}

impl PackedTitle {
    /// `index` is the index file as it was read.
    pub fn open(manifest: PackedManifest, index: &[u8]) -> Result<Self, FormatError> {
        ensure(
            crc32fast::hash(index) == manifest.index_crc32,
            "the index fails its checksum",
        )?;
        Self::new(manifest, FrameIndex::decode(index)?)
    }

    pub fn new(manifest: PackedManifest, index: FrameIndex) -> Result<Self, FormatError> {
        ensure(
            index.pieces.len() == manifest.layers.len(),
            "the index and the manifest disagree on the number of layers",
        )?;
        ensure(
            index.audio.is_empty() == manifest.audio.is_none(),
            "the index and the manifest disagree on whether there is sound",
        )?;
        let (starts, offsets) = index.lay_out()?;
        let ends = offsets.iter().map(|offsets| offsets[starts.len() - 1]);
        ensure(
            ends.eq(manifest.layers.iter().map(|layer| layer.file.size)),
            "the index does not add up to the sizes of the layers",
        )?;
        // Only a temporal layer may have nothing for a frame that the stream has.
        let required = if manifest.mode == Mode::Temporal {
            0
        } else {
            index.pieces.len()
        };
        let is_complete = index.pieces[..required]
            .iter()
            .all(|sizes| !sizes.contains(&0));
        ensure(
            is_complete && index.pieces[0][0] > 0 && index.frames[0].is_key,
            "the index lacks pieces of frames, or a first keyframe",
        )?;
        let mut title = Self {
            manifest,
            index,
            starts,
            offsets,
            sizes: Vec::new(),
            parts: Vec::new(),
        };
        ensure(
            (Duration::from_millis(1)..=Duration::from_secs(48 * 3600)).contains(&title.duration()),
            "the index gives an impossible duration",
        )?;
        title.sizes = title.stream_sizes();
        title.parts = title.part_starts();
        Ok(title)
    }

    pub fn layers(&self) -> usize {
        self.manifest.layers.len()
    }

    pub fn frames(&self) -> usize {
        self.index.frames.len()
    }

    pub fn chunks(&self) -> usize {
        self.starts.len() - 1
    }

    /// When a chunk is played.
    pub fn time(&self, chunk: usize) -> Duration {
        let start = self.starts[chunk];
        let audio = match &self.manifest.audio {
            Some(audio) if start.frame == self.frames() => {
                start.audio_ticks as f64 / f64::from(audio.format.timescale)
            }
            _ => 0.0,
        };
        let video = start.video_ticks as f64 / f64::from(self.manifest.layers[0].format.timescale);
        // Audio that outlasts the picture by a hair does not make the title longer.
        Duration::try_from_secs_f64(if audio > video * 1.01 { audio } else { video })
            .unwrap_or(Duration::MAX)
    }

    pub fn duration(&self) -> Duration {
        self.time(self.chunks())
    }

    /// Where a chunk starts in a layer's file.
    pub fn offset(&self, layer: usize, chunk: usize) -> u64 {
        self.offsets[layer][chunk]
    }

    /// The bytes of a layer's file that `chunks` take.
    pub fn layer_range(&self, layer: usize, chunks: &Range<usize>) -> Range<u64> {
        self.offset(layer, chunks.start)..self.offset(layer, chunks.end)
    }

    /// For each layer, its sizes and durations chunk by chunk.
    pub fn intervals(&self) -> impl Iterator<Item = Vec<(u64, Duration)>> {
        let times: Vec<_> = (0..=self.chunks()).map(|chunk| self.time(chunk)).collect();
        self.offsets.iter().map(move |offsets| {
            let pairs = offsets.windows(2).zip(times.windows(2));
            pairs
                .map(|(bytes, time)| (bytes[1] - bytes[0], time[1].saturating_sub(time[0])))
                .collect()
        })
    }

    /// About how much memory it takes.
    pub fn weight(&self) -> u64 {
        let per_layer = 4 * self.frames() + 8 * self.chunks();
        let formats = self.manifest.layers.iter().map(|layer| &layer.format);
        let formats = formats.chain(self.manifest.audio.iter().map(|audio| &audio.format));
        (formats.map(|format| format.entry.len()).sum::<usize>()
            + 16 * (self.frames() + self.index.audio.len())
            + 48 * self.chunks()
            + self.layers() * per_layer
            + 4096) as u64
    }
}
