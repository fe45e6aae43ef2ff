//! Which bytes of the layers, and which generated ones, make up each chunk of an [`Assembly`].

use std::ops::Range;

use bytes::Bytes;

use super::layout::size_of;
use super::{Assembly, END_OF_IMAGE, Mode, PackedTitle, superframe_end};

/// The next bytes of a chunk of the output.
#[derive(Debug, PartialEq, Eq)]
pub enum Slice {
    /// Of a layer's file, counted from where the chunk starts in it.
    Layer(usize, Range<usize>),
    Generated(Bytes),
}

impl Assembly {
    /// Whether its media data is the base layer's file, byte for byte.
    pub fn is_base_file(&self, title: &PackedTitle) -> bool {
        self.cut.files() == 1
            && title.manifest.mode != Mode::Spatial
            && self.tracks.has_video
            && self.tracks.audio.len() == title.index.audio.len()
            && self.tracks.subtitles == 0
    }

    /// What a chunk of the output consists of.
    pub fn slices(&self, title: &PackedTitle, chunk: usize) -> Vec<Slice> {
        let frames = title.frames_in(chunk..chunk + 1);
        let mut slices = Slicer {
            slices: Vec::with_capacity(frames.len() * (self.cut.files() + 1) + 1),
            positions: vec![0; self.cut.files()],
        };
        for track in 0..title.index.audio.len() {
            let size = size_of(title.audio_in(track, chunk..chunk + 1));
            if self.tracks.audio.contains(&track) {
                slices.take(0, size as u32)
            } else {
                slices.positions[0] += size as usize
            }
        }
        for track in &title.subtitles[..self.tracks.subtitles] {
            let bytes = track.bytes(track.starting_in(&title.subtitle_span(chunk)));
            slices
                .slices
                .extend((!bytes.is_empty()).then_some(Slice::Generated(bytes)));
        }
        if !self.tracks.has_video {
            return slices.slices;
        }
        let own = title.frame_layers(self.cut);
        for frame in frames.clone() {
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
        let is_jpeg = title.manifest.mode == Mode::Fgs;
        // Of a group, only the keyframe has pieces.
        for frame in frames.take(if is_jpeg { usize::MAX } else { 1 }) {
            for (layer, size) in (own..).zip(title.pieces(own..self.cut.files(), frame)) {
                let taken = if layer < self.cut.layers {
                    size
                } else {
                    self.selection.share(frame, size)
                };
                slices.take(layer, taken);
                slices.positions[layer] += (size - taken) as usize;
            }
            let end = is_jpeg.then_some(Slice::Generated(Bytes::from_static(END_OF_IMAGE)));
            slices.slices.extend(end);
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
