//! An MP4 file or fragment, as generated boxes followed by slices of the layers. Nothing is decoded.
//!
//! Each chunk of the output holds its audio, then its frames, then for FGS its JPEG pictures.

use std::ops::Range;

use bytes::Bytes;

use super::cut::CutSelection;
use super::{Cut, Mode, PackedTitle};
use crate::media::mp4::{self, Sample, SampleTable, TrackFormat};

pub const END_OF_IMAGE: &[u8] = &[0xff, 0xd9];

/// The next bytes of a chunk of the output.
#[derive(Debug, PartialEq, Eq)]
pub enum Slice {
    /// Of a layer's file, counted from where the chunk starts in it.
    Layer(usize, Range<usize>),
    Generated(Bytes),
}

pub struct Assembly {
    pub header: Bytes,
    pub cut: Cut,
    /// Which of the title's chunks it has.
    pub chunks: Range<usize>,
    /// Where each of them starts after the header, and where the last ends.
    offsets: Vec<u64>,
    selection: CutSelection,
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

impl PackedTitle {
    /// How many layers make up the first track's frames.
    fn frame_layers(&self, cut: Cut) -> usize {
        if self.manifest.mode == Mode::Fgs {
            1
        } else {
            cut.layers
        }
    }

    /// The layers that make up a frame's JPEG picture.
    fn picture_layers(&self, cut: Cut, selection: CutSelection, frame: usize) -> Range<usize> {
        self.frame_layers(cut)..cut.layers + usize::from(selection.has(frame))
    }

    fn pieces(&self, layers: Range<usize>, frame: usize) -> impl ExactSizeIterator<Item = u32> {
        self.index.pieces[layers]
            .iter()
            .map(move |pieces| pieces[frame])
    }

    /// The tracks of a stream: video, any FGS pictures, and any audio.
    pub(super) fn formats(&self, cut: Cut) -> Vec<&TrackFormat> {
        let (layers, own) = (&self.manifest.layers, self.frame_layers(cut));
        let pictures = (cut.layers > own).then(|| &layers[own].format);
        [&layers[own - 1].format]
            .into_iter()
            .chain(pictures)
            .chain(self.manifest.audio.as_ref().map(|audio| &audio.format))
            .collect()
    }

    /// The samples of each track, and the offsets of the chunks.
    fn tables(
        &self,
        cut: Cut,
        selection: CutSelection,
        chunks: Range<usize>,
    ) -> (Vec<SampleTable<'_>>, Vec<u64>) {
        let own = self.frame_layers(cut);
        let (first, last) = (self.starts[chunks.start], self.starts[chunks.end]);
        let has_pictures = cut.layers > own;
        let trailer = match self.manifest.mode {
            Mode::Spatial => superframe_end(self.pieces(0..own, 0)).len() as u32,
            _ => 0,
        };
        let frames = last.frame - first.frame;
        let mut video: Vec<Sample> = Vec::with_capacity(frames);
        let mut pictures = Vec::with_capacity(if has_pictures { frames } else { 0 });
        let [mut video_runs, mut picture_runs, mut audio_runs] = [const { Vec::new() }; 3];
        let (mut offsets, mut end) = (vec![0], 0);
        for chunk in chunks {
            let (from, to) = (self.starts[chunk], self.starts[chunk + 1]);
            let mut place = |runs: &mut Vec<(u64, u32)>, samples: &[Sample]| {
                runs.extend((!samples.is_empty()).then_some((end, samples.len() as u32)));
                end += samples
                    .iter()
                    .map(|sample| u64::from(sample.size))
                    .sum::<u64>();
            };
            place(&mut audio_runs, &self.index.audio[from.audio..to.audio]);

            let before = video.len();
            for frame in from.frame..to.frame {
                let size = self.pieces(0..own, frame).sum::<u32>() + trailer;
                let sample = Sample {
                    size,
                    ..self.index.frames[frame]
                };
                match video.last_mut() {
                    // A frame that is left out lengthens the one before it.
                    Some(last) if size == 0 => {
                        last.duration = last.duration.saturating_add(sample.duration)
                    }
                    _ => video.push(sample),
                }
            }
            place(&mut video_runs, &video[before..]);

            if has_pictures {
                pictures.extend((from.frame..to.frame).map(|frame| {
                    let pieces = self.pieces(self.picture_layers(cut, selection, frame), frame);
                    let size = pieces.sum::<u32>() + END_OF_IMAGE.len() as u32;
                    Sample {
                        size,
                        is_key: true,
                        ..self.index.frames[frame]
                    }
                }));
                place(&mut picture_runs, &pictures[from.frame - first.frame..]);
            }
            offsets.push(end);
        }
        let audio = &self.index.audio[first.audio..last.audio];
        let tracks = [(video.into(), video_runs, true)]
            .into_iter()
            .chain(has_pictures.then(|| (pictures.into(), picture_runs, false)))
            .chain([(audio.into(), audio_runs, true)]);
        let table = |(format, (samples, chunks, is_default))| SampleTable {
            format,
            is_default,
            samples,
            chunks,
        };
        (
            self.formats(cut)
                .into_iter()
                .zip(tracks)
                .map(table)
                .collect(),
            offsets,
        )
    }

    /// A seekable MP4 of the whole title.
    pub fn assemble(&self, cut: Cut) -> Assembly {
        let (selection, chunks) = (self.select(cut), 0..self.chunks());
        let (tables, offsets) = self.tables(cut, selection, chunks.clone());
        let header = mp4::file_header(&tables, offsets[chunks.len()]).into();
        Assembly {
            header,
            cut,
            chunks,
            offsets,
            selection,
        }
    }

    /// A fragment with `chunks`, and whole `layers`.
    pub(super) fn assemble_fragment(
        &self,
        layers: usize,
        number: u32,
        chunks: Range<usize>,
    ) -> Assembly {
        let (cut, start) = (Cut::whole(layers), self.starts[chunks.start]);
        let selection = self.select(cut);
        let (tables, offsets) = self.tables(cut, selection, chunks.clone());
        // Players ignore edit lists in fragments, so each track is moved by its own edit instead,
        // and all by as much as keeps their times positive.
        let seconds = |format: &TrackFormat, ticks: u64| ticks as f64 / f64::from(format.timescale);
        let lead = tables
            .iter()
            .map(|table| seconds(table.format, table.format.edit.skip))
            .fold(0.0, f64::max);
        let starts = tables
            .iter()
            .zip([start.video_ticks, start.audio_ticks])
            .map(|(table, ticks)| {
                let (edit, lead) = (
                    table.format.edit,
                    (lead * f64::from(table.format.timescale)).round() as u64,
                );
                (ticks + edit.delay)
                    .saturating_add(lead)
                    .saturating_sub(edit.skip)
            });
        let header = mp4::fragment_header(
            number,
            &tables,
            &starts.collect::<Vec<_>>(),
            offsets[chunks.len()],
        )
        .into();
        Assembly {
            header,
            cut,
            chunks,
            offsets,
            selection,
        }
    }

    /// The size of the stream for each number of layers.
    pub(super) fn stream_sizes(&self) -> Vec<u64> {
        let mut sizes: Vec<u64> = Vec::new();
        for (index, layer) in self.manifest.layers.iter().enumerate() {
            // From the second slice on, the boxes keep their length.
            let is_more_of_the_same = self.manifest.mode == Mode::Fgs && index >= 2;
            sizes.push(if is_more_of_the_same {
                sizes[index - 1] + layer.file.size
            } else {
                let cut = Cut::whole(index + 1);
                let (tables, offsets) = self.tables(cut, self.select(cut), 0..self.chunks());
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

    /// What a chunk of the output consists of.
    pub fn slices(&self, title: &PackedTitle, chunk: usize) -> Vec<Slice> {
        let (from, to) = (title.starts[chunk], title.starts[chunk + 1]);
        let mut slices = Slicer {
            slices: Vec::with_capacity((to.frame - from.frame) * (self.cut.files() + 1) + 1),
            positions: vec![0; self.cut.files()],
        };
        slices.take(
            0,
            title.index.audio[from.audio..to.audio]
                .iter()
                .map(|sample| sample.size)
                .sum(),
        );
        let own = title.frame_layers(self.cut);
        for frame in from.frame..to.frame {
            title
                .pieces(0..own, frame)
                .enumerate()
                .for_each(|(layer, size)| slices.take(layer, size));
            if title.manifest.mode == Mode::Spatial {
                slices.slices.push(Slice::Generated(superframe_end(
                    title.pieces(0..own, frame),
                )));
            }
        }
        if self.cut.layers <= own {
            return slices.slices;
        }
        for frame in from.frame..to.frame {
            let taken = title.picture_layers(self.cut, self.selection, frame);
            for (layer, size) in (own..).zip(title.pieces(own..self.cut.files(), frame)) {
                if taken.contains(&layer) {
                    slices.take(layer, size)
                } else {
                    slices.positions[layer] += size as usize
                }
            }
            slices
                .slices
                .push(Slice::Generated(Bytes::from_static(END_OF_IMAGE)));
        }
        slices.slices
    }

    /// A chunk of the output, from its `slices` and its bytes in each layer.
    pub fn join(&self, chunk: usize, slices: &[Slice], layers: &[impl AsRef<[u8]>]) -> Vec<u8> {
        let mut output = Vec::with_capacity((self.offset(chunk + 1) - self.offset(chunk)) as usize);
        for slice in slices {
            output.extend_from_slice(match slice {
                Slice::Layer(layer, range) => &layers[*layer].as_ref()[range.clone()],
                Slice::Generated(bytes) => bytes,
            });
        }
        output
    }
}

/// Walks through the layers' bytes, and merges slices that follow each other.
struct Slicer {
    slices: Vec<Slice>,
    positions: Vec<usize>,
}

impl Slicer {
    fn take(&mut self, layer: usize, size: u32) {
        let range = self.positions[layer]..self.positions[layer] + size as usize;
        self.positions[layer] = range.end;
        match self.slices.last_mut() {
            _ if size == 0 => {}
            Some(Slice::Layer(last, before)) if *last == layer && before.end == range.start => {
                before.end = range.end
            }
            _ => self.slices.push(Slice::Layer(layer, range)),
        }
    }
}
