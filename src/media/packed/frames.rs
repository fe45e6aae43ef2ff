//! A packed title's chunks as frames.

use bytes::{Buf, Bytes};

use super::assembly::TrackSet;
use super::layout::size_of;
use super::{Cut, Mode, PackedTitle};
use crate::media::frames::{Batch, ElementaryStream, Frame, Stamp, StreamRole};

impl PackedTitle {
    /// Video, any FGS bitplanes, and any default audio.
    pub fn streams(&self, layers: usize) -> Vec<ElementaryStream> {
        let tracks = TrackSet {
            has_video: true,
            audio: 0..self.index.audio.len().min(1),
            subtitles: 0,
        };
        let formats = self
            .formats(Cut::whole(layers), &tracks)
            .into_iter()
            .enumerate();
        let role = |index, width| match (index, width) {
            (0, _) => StreamRole::Video,
            (_, 0) => StreamRole::Audio,
            _ => StreamRole::Bitplanes,
        };
        formats
            .map(|(index, format)| ElementaryStream {
                role: role(index, format.width),
                format: format.clone(),
            })
            .collect()
    }

    /// When a chunk's first frame is presented, if decoding can start there.
    pub fn key_time(&self, chunk: usize) -> Option<f64> {
        let (start, end) = (self.starts[chunk], self.starts.get(chunk + 1)?);
        let first = self.index.frames[start.sample..end.sample]
            .first()
            .filter(|frame| frame.is_key)?;
        Some(
            Stamp::new(
                &self.manifest.layers[0].format,
                start.ticks,
                first.offset,
                true,
            )
            .present,
        )
    }

    /// Splits a chunk, given its bytes in the first so many `layers`.
    pub fn batch(
        &self,
        streams: &[ElementaryStream],
        chunk: usize,
        mut layers: Vec<Bytes>,
    ) -> Batch {
        let (from, to, mut frames) = (self.starts[chunk], self.starts[chunk + 1], Vec::new());
        let find = |role| streams.iter().position(|stream| stream.role == role);
        if let Some(stream) = find(StreamRole::Audio) {
            let mut ticks = self.audio_starts[0][chunk].ticks;
            for sample in self.audio_in(0, chunk..chunk + 1) {
                frames.push(Frame {
                    stream,
                    stamp: Stamp::new(&streams[stream].format, ticks, 0, true),
                    pieces: vec![layers[0].split_to(sample.size as usize)],
                });
                ticks += u64::from(sample.duration);
            }
        }
        for alternate in 1..self.index.audio.len() {
            layers[0].advance(size_of(self.audio_in(alternate, chunk..chunk + 1)) as usize);
        }
        let mut ticks = from.ticks;
        for (number, sample) in self
            .index
            .frames
            .iter()
            .enumerate()
            .take(to.sample)
            .skip(from.sample)
        {
            let stamp = Stamp::new(&streams[0].format, ticks, sample.offset, sample.is_key);
            let mut pieces: Vec<Bytes> = layers
                .iter_mut()
                .zip(&self.index.pieces)
                .map(|(bytes, sizes)| bytes.split_to(sizes[number] as usize))
                .collect();
            let mode = self.manifest.mode;
            let base = mode.has_bitplanes().then(|| std::mem::take(&mut pieces[0]));
            frames.extend(base.clone().map(|base| Frame {
                stream: 0,
                stamp,
                pieces: vec![base],
            }));
            let stream = if base.is_some() {
                find(StreamRole::Bitplanes).filter(|_| mode == Mode::Fgs || sample.is_key)
            } else {
                Some(0)
            };
            frames.extend(stream.map(|stream| Frame {
                stream,
                stamp,
                pieces,
            }));
            ticks += u64::from(sample.duration);
        }
        Batch {
            frames,
            seconds: self
                .time(chunk + 1)
                .saturating_sub(self.time(chunk))
                .as_secs_f64(),
            layers: layers.len(),
        }
    }
}
