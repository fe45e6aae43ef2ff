//! Packed titles: a static folder of layers, and the streams that can be assembled from it.
//! `docs/formats.md` describes the folder.

mod assembly;
mod cut;
mod frames;
mod index;
mod info;
mod ladder;
mod layout;
mod manifest;
mod name;
mod renditions;
mod slices;
mod subtitles;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::time::Duration;

use crate::media::mp4::Sample;
use layout::ChunkStart;

pub use assembly::{Assembly, END_OF_IMAGE, superframe_end};
pub use cut::Cut;
pub use index::{AudioIndex, FrameIndex, MAX_CUES, MAX_INDEX_SIZE};
pub use info::PackedInfo;
pub use manifest::{
    AudioEntry, LayerEntry, MAX_AUDIO_TRACKS, MAX_MANIFEST_SIZE, MAX_SUBTITLE_TRACKS, Mode,
    PackedFile, PackedManifest, SubtitleEntry, TrackLabel, VersionEntry,
};
pub use name::{
    HlsRendition, MANIFEST_NAME, PackedResource, QualitySelector, folder_as_stream, split_target,
};
pub use slices::Slice;
pub use subtitles::{Cue, MAX_SUBTITLE_SIZE, TextTrack};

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

/// A manifest and an index that agree with each other.
pub struct PackedTitle {
    pub manifest: PackedManifest,
    index: FrameIndex,
    /// In the video, for each chunk and for the end.
    starts: Vec<ChunkStart>,
    /// The same for each audio track.
    audio_starts: Vec<Vec<ChunkStart>>,
    /// The same for each layer's file.
    offsets: Vec<Vec<u64>>,
    /// The size of the stream with one layer, two layers, and so on.
    sizes: Vec<u64>,
    /// The first chunk of each HLS part, and the end.
    parts: Vec<usize>,
    subtitles: Vec<TextTrack>,
}

impl PackedTitle {
    /// `index` is the index file as it was read.
    pub fn open(manifest: PackedManifest, index: &[u8]) -> Result<Self, FormatError> {
        ensure(
            crc32fast::hash(index) == manifest.index_crc32,
            "the index fails its checksum",
        )?;
        let index = FrameIndex::decode(index, manifest.format)?;
        Self::new(manifest, index)
    }

    pub fn new(manifest: PackedManifest, index: FrameIndex) -> Result<Self, FormatError> {
        ensure(
            index.pieces.len() == manifest.layers.len(),
            "the index and the manifest disagree on the number of layers",
        )?;
        ensure(
            index.audio.is_empty() == manifest.audio.is_none(),
            "the index and the manifest disagree on whether there is audio",
        )?;
        ensure(
            index.audio.len() == manifest.audio_tracks().count()
                && index.subtitles.len() == manifest.subtitles.len(),
            "the index and the manifest disagree on the number of audio or subtitle tracks",
        )?;
        let starts = layout::chunk_starts(&index.frames, &index.chunks)?;
        let mut audio_starts = Vec::new();
        for audio in &index.audio {
            ensure(
                !audio.samples.is_empty(),
                "the index has an empty audio track",
            )?;
            audio_starts.push(layout::chunk_starts(&audio.samples, &audio.chunks)?);
        }
        let offsets = layout::file_offsets(&index, &starts, &audio_starts)?;
        let ends = offsets.iter().map(|offsets| offsets[starts.len() - 1]);
        ensure(
            ends.eq(manifest.layers.iter().map(|layer| layer.file.size)),
            "the index does not add up to the sizes of the layers",
        )?;
        let is_complete = layout::has_its_pieces(&index, &starts, manifest.mode);
        ensure(
            is_complete && index.pieces[0][0] > 0 && index.frames[0].is_key,
            "the index lacks pieces of frames, or a first keyframe",
        )?;
        let (mut subtitles, mut room) = (Vec::new(), MAX_SUBTITLE_SIZE);
        for (cues, entry) in index.subtitles.iter().zip(&manifest.subtitles) {
            let track = TextTrack::new(cues, entry.is_forced, room)?;
            room -= track.size();
            subtitles.push(track);
        }
        let mut title = Self {
            manifest,
            index,
            starts,
            audio_starts,
            subtitles,
            offsets,
            sizes: Vec::new(),
            parts: Vec::new(),
        };
        ensure(
            (Duration::from_millis(1)..=Duration::from_secs(48 * 3600)).contains(&title.duration()),
            "the index has an invalid duration",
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
        let mut audio = 0.0;
        if start.sample == self.frames() {
            for (entry, starts) in self.manifest.audio_tracks().zip(&self.audio_starts) {
                audio = f64::max(
                    audio,
                    starts[chunk].ticks as f64 / f64::from(entry.format.timescale),
                );
            }
        }
        let video = start.ticks as f64 / f64::from(self.manifest.layers[0].format.timescale);
        // Audio that outlasts the picture by a hair does not make the title longer.
        Duration::try_from_secs_f64(if audio > video * 1.01 { audio } else { video })
            .unwrap_or(Duration::MAX)
    }

    pub fn duration(&self) -> Duration {
        self.time(self.chunks())
    }

    /// The frames that `chunks` have.
    fn frames_in(&self, chunks: Range<usize>) -> Range<usize> {
        self.starts[chunks.start].sample..self.starts[chunks.end].sample
    }

    /// The samples that `chunks` have of an audio track.
    fn audio_in(&self, track: usize, chunks: Range<usize>) -> &[Sample] {
        let starts = &self.audio_starts[track];
        &self.index.audio[track].samples[starts[chunks.start].sample..starts[chunks.end].sample]
    }

    /// The milliseconds in which the subtitles that go with a chunk start. The last takes the rest.
    fn subtitle_span(&self, chunk: usize) -> Range<u64> {
        let video = &self.manifest.layers[0].format;
        let delay =
            video.edit.delay.saturating_sub(video.edit.skip) * 1000 / u64::from(video.timescale);
        let start = |chunk| match chunk {
            0 => 0,
            _ if chunk == self.chunks() => u64::MAX,
            _ => self.time(chunk).as_millis() as u64 + delay,
        };
        start(chunk)..start(chunk + 1)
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
        let formats = formats.chain(self.manifest.audio_tracks().map(|audio| &audio.format));
        let audio = self
            .index
            .audio
            .iter()
            .map(|audio| 16 * audio.samples.len() + 20 * self.chunks());
        // The text is there twice: in the cues and in the samples.
        let subtitles = self
            .subtitles
            .iter()
            .map(|track| 2 * track.size() + 64 * track.samples.len());
        (formats.map(|format| format.entry.len()).sum::<usize>()
            + audio.chain(subtitles).sum::<usize>()
            + 16 * self.frames()
            + 28 * self.chunks()
            + self.layers() * per_layer
            + 4096) as u64
    }
}
