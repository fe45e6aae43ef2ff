//! An MP4 file or fragment, as generated boxes followed by slices of the layers. Nothing is decoded.
//!
//! Each chunk of the output holds its audio, its subtitles, its frames, and for FGS their bitplanes.

use std::ops::Range;

use bytes::Bytes;

use super::cut::CutSelection;
use super::layout::size_of;
use super::{Cut, HlsRendition, Mode, PackedTitle, TrackLabel};
use crate::media::mp4::{self, Sample, SampleTable, TrackChoice, TrackFormat};

pub const END_OF_IMAGE: &[u8] = &[0xff, 0xd9];

const AUDIO_GROUP: u16 = 1;
const SUBTITLE_GROUP: u16 = 2;

/// Which of a title's tracks an output has.
pub(super) struct TrackSet {
    pub has_video: bool,
    pub audio: Range<usize>,
    /// How many: all or none.
    pub subtitles: usize,
}

pub struct Assembly {
    pub header: Bytes,
    pub cut: Cut,
    /// What it is a part of, and which. `None` for a whole stream.
    pub part: Option<(HlsRendition, usize)>,
    pub(super) tracks: TrackSet,
    /// Which of the title's chunks it has.
    pub chunks: Range<usize>,
    /// Where each of them starts after the header, and where the last ends.
    offsets: Vec<u64>,
    pub(super) selection: CutSelection,
}

/// What ends a VP9 sample whose layers are all hidden: a frame that shows the top one, and the
/// superframe index (VP9 specification, annex B).
pub fn superframe_end(sizes: impl ExactSizeIterator<Item = u32>) -> Bytes {
    let layers = sizes.len() as u8;
    let marker = 0b1101_1000 | layers;
    let index = sizes.chain([1]).flat_map(u32::to_le_bytes);
    [0x88 | (layers - 1), marker]
        .into_iter()
        .chain(index)
        .chain([marker])
        .collect()
}

/// A track without samples yet.
fn table<'a>(format: &'a TrackFormat, choice: TrackChoice<'a>) -> SampleTable<'a> {
    SampleTable {
        format,
        choice,
        samples: Vec::new().into(),
        chunks: Vec::new(),
    }
}

fn labelled(label: &TrackLabel) -> TrackChoice<'_> {
    TrackChoice {
        language: label.language.as_ref(),
        name: label.name.as_deref(),
        ..TrackChoice::ALWAYS
    }
}

impl PackedTitle {
    /// How many layers make up the first track's frames.
    pub(super) fn frame_layers(&self, cut: Cut) -> usize {
        if self.manifest.mode.has_bitplanes() {
            1
        } else {
            cut.layers
        }
    }

    pub(super) fn pieces(
        &self,
        layers: Range<usize>,
        frame: usize,
    ) -> impl ExactSizeIterator<Item = u32> {
        self.index.pieces[layers]
            .iter()
            .map(move |pieces| pieces[frame])
    }

    fn all_tracks(&self) -> TrackSet {
        TrackSet {
            has_video: true,
            audio: 0..self.index.audio.len(),
            subtitles: self.subtitles.len(),
        }
    }

    /// The formats of the video, of any FGS bitplanes, and of the audio.
    pub(super) fn formats(&self, cut: Cut, tracks: &TrackSet) -> Vec<&TrackFormat> {
        let tables = self.empty_tables(cut, tracks).into_iter().flatten();
        tables.map(|table| table.format).collect()
    }

    /// The video with any FGS bitplanes, the audio, and the subtitles.
    fn empty_tables(&self, cut: Cut, tracks: &TrackSet) -> [Vec<SampleTable<'_>>; 3] {
        let (manifest, own) = (&self.manifest, self.frame_layers(cut));
        let [mut video, mut audio, mut subtitles] = [const { Vec::new() }; 3];
        if tracks.has_video {
            video.push(table(&manifest.layers[own - 1].format, TrackChoice::ALWAYS));
        }
        if cut.layers > own {
            let hidden = TrackChoice {
                is_default: false,
                ..TrackChoice::ALWAYS
            };
            video.push(table(&manifest.layers[own].format, hidden));
        }
        for entry in manifest
            .audio_tracks()
            .take(tracks.audio.end)
            .skip(tracks.audio.start)
        {
            let choice = TrackChoice {
                is_default: audio.is_empty(),
                alternate_group: if tracks.audio.len() > 1 {
                    AUDIO_GROUP
                } else {
                    0
                },
                ..labelled(&entry.label)
            };
            audio.push(table(&entry.format, choice));
        }
        for (entry, track) in manifest.subtitles[..tracks.subtitles]
            .iter()
            .zip(&self.subtitles)
        {
            let choice = TrackChoice {
                is_default: entry.is_default,
                is_forced: entry.is_forced,
                alternate_group: SUBTITLE_GROUP,
                ..labelled(&entry.label)
            };
            subtitles.push(table(&track.format, choice));
        }
        [video, audio, subtitles]
    }

    /// Appends the samples that `frames` make in the first track.
    fn add_frames(&self, samples: &mut Vec<Sample>, cut: Cut, frames: Range<usize>) {
        let own = self.frame_layers(cut);
        let trailer = match self.manifest.mode {
            Mode::Spatial => superframe_end(self.pieces(0..own, 0)).len() as u32,
            _ => 0,
        };
        for frame in frames {
            let size = self.pieces(0..own, frame).sum::<u32>() + trailer;
            let sample = Sample {
                size,
                ..self.index.frames[frame]
            };
            match samples.last_mut() {
                // A frame that is left out lengthens the one before it.
                Some(last) if size == 0 => {
                    last.duration = last.duration.saturating_add(sample.duration)
                }
                _ => samples.push(sample),
            }
        }
    }

    /// Appends the samples that `frames` make in the track of bitplanes: a JPEG picture for each
    /// frame, or for MC-FGS one sample for each group.
    fn add_bitplanes(
        &self,
        samples: &mut Vec<Sample>,
        cut: Cut,
        selection: CutSelection,
        frames: Range<usize>,
    ) {
        for frame in frames {
            let partial = self.pieces(cut.layers..cut.files(), frame);
            let partial = partial.map(|size| selection.share(frame, size));
            let size = self
                .pieces(1..cut.layers, frame)
                .chain(partial)
                .sum::<u32>();
            let own = self.index.frames[frame];
            match (self.manifest.mode, samples.last_mut()) {
                (Mode::McFgs, Some(group)) if !own.is_key => {
                    group.duration = group.duration.saturating_add(own.duration)
                }
                (Mode::McFgs, _) => samples.push(Sample {
                    size,
                    offset: 0,
                    ..own
                }),
                _ => samples.push(Sample {
                    size: size + END_OF_IMAGE.len() as u32,
                    is_key: true,
                    ..own
                }),
            }
        }
    }

    /// The samples of each track, and the offsets of the chunks.
    fn tables(
        &self,
        cut: Cut,
        selection: CutSelection,
        tracks: &TrackSet,
        chunks: Range<usize>,
    ) -> (Vec<SampleTable<'_>>, Vec<u64>) {
        let [mut video, mut audio, mut subtitles] = self.empty_tables(cut, tracks);
        for table in &mut video {
            let frames = self.frames_in(chunks.clone()).len();
            table.samples.to_mut().reserve_exact(frames);
        }
        for (table, track) in audio.iter_mut().zip(tracks.audio.clone()) {
            table.samples = self.audio_in(track, chunks.clone()).into();
        }
        for (table, track) in subtitles.iter_mut().zip(&self.subtitles) {
            table.samples = track.samples[..].into();
        }
        let (mut offsets, mut end) = (vec![0], 0);
        for chunk in chunks {
            let mut place = |runs: &mut Vec<(u64, u32)>, samples: &[Sample]| {
                runs.extend((!samples.is_empty()).then_some((end, samples.len() as u32)));
                end += size_of(samples);
            };
            for (table, track) in audio.iter_mut().zip(tracks.audio.clone()) {
                place(&mut table.chunks, self.audio_in(track, chunk..chunk + 1));
            }
            let span = self.subtitle_span(chunk);
            for (table, track) in subtitles.iter_mut().zip(&self.subtitles) {
                let samples = track.starting_in(&span);
                place(&mut table.chunks, &track.samples[samples]);
            }
            for (number, table) in video.iter_mut().enumerate() {
                let (samples, frames) = (table.samples.to_mut(), self.frames_in(chunk..chunk + 1));
                let before = samples.len();
                if number == 0 {
                    self.add_frames(samples, cut, frames);
                } else {
                    self.add_bitplanes(samples, cut, selection, frames);
                }
                place(&mut table.chunks, &samples[before..]);
            }
            offsets.push(end);
        }
        (
            [video, audio, subtitles].into_iter().flatten().collect(),
            offsets,
        )
    }

    /// A seekable MP4 of the whole title.
    pub fn assemble(&self, cut: Cut) -> Assembly {
        let (selection, tracks, chunks) = (self.select(cut), self.all_tracks(), 0..self.chunks());
        let (tables, offsets) = self.tables(cut, selection, &tracks, chunks.clone());
        let header = mp4::file_header(&tables, offsets[chunks.len()]).into();
        Assembly {
            header,
            cut,
            part: None,
            tracks,
            chunks,
            offsets,
            selection,
        }
    }

    /// The fragment that is one `part` of a rung or of an audio rendition.
    pub fn assemble_part(&self, rendition: HlsRendition, part: usize) -> Assembly {
        let (cut, tracks) = self.contents(rendition);
        let (selection, chunks) = (self.select(cut), self.part_chunks(part));
        let (tables, offsets) = self.tables(cut, selection, &tracks, chunks.clone());
        let video = tracks.has_video.then_some(&self.starts);
        let starts = video
            .into_iter()
            .chain(&self.audio_starts[tracks.audio.clone()]);
        let starts = tables.iter().zip(starts).map(|(table, starts)| {
            let TrackFormat {
                edit, timescale, ..
            } = *table.format;
            let lead = (self.fragment_lead() * f64::from(timescale)).round() as u64;
            (starts[chunks.start].ticks + edit.delay)
                .saturating_add(lead)
                .saturating_sub(edit.skip)
        });
        let header = mp4::fragment_header(
            part as u32 + 1,
            &tables,
            &starts.collect::<Vec<_>>(),
            offsets[chunks.len()],
        )
        .into();
        Assembly {
            header,
            cut,
            part: Some((rendition, part)),
            tracks,
            chunks,
            offsets,
            selection,
        }
    }

    /// Players ignore edit lists in fragments, so each track is moved by its own edit instead, and
    /// all by so many seconds as keep their times positive.
    pub(super) fn fragment_lead(&self) -> f64 {
        let audio = self.manifest.audio_tracks().map(|audio| &audio.format);
        audio
            .chain([&self.manifest.layers[0].format])
            .map(|format| format.edit.skip as f64 / f64::from(format.timescale))
            .fold(0.0, f64::max)
    }

    /// The size of the stream for each number of layers.
    pub(super) fn stream_sizes(&self) -> Vec<u64> {
        let mut sizes: Vec<u64> = Vec::new();
        for (index, layer) in self.manifest.layers.iter().enumerate() {
            // From the second slice on, the boxes keep their length.
            let is_more_of_the_same = self.manifest.mode.has_bitplanes() && index >= 2;
            sizes.push(if is_more_of_the_same {
                sizes[index - 1] + layer.file.size
            } else {
                let cut = Cut::whole(index + 1);
                let (tables, offsets) =
                    self.tables(cut, self.select(cut), &self.all_tracks(), 0..self.chunks());
                mp4::file_header_length(&tables) + offsets[self.chunks()]
            });
        }
        sizes
    }
}

impl Assembly {
    pub fn length(&self) -> u64 {
        self.offset(self.chunks.end)
    }

    /// Where a chunk starts in the output.
    pub fn offset(&self, chunk: usize) -> u64 {
        self.header.len() as u64 + self.offsets[chunk - self.chunks.start]
    }

    /// The chunks that `range` of the output needs.
    pub fn chunks_in(&self, range: &Range<u64>) -> Range<usize> {
        let [start, end] =
            [range.start, range.end].map(|offset| offset.saturating_sub(self.header.len() as u64));
        let first = self.offsets[1..].partition_point(|next| *next <= start);
        let last = self.offsets[..self.chunks.len()]
            .partition_point(|offset| *offset < end)
            .max(first);
        self.chunks.start + first..self.chunks.start + last
    }

    pub fn weight(&self) -> u64 {
        (self.header.len() + 8 * self.offsets.len() + 256) as u64
    }
}
