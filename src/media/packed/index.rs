//! The index: the timing of every frame, and the size of its piece in each layer.

use super::manifest::{FORMAT, MAX_LAYERS};
use super::{ChunkStart, FormatError, ensure};
use crate::media::mp4::Sample;

const MAGIC: &[u8; 8] = b"STRATAIX";

pub const MAX_INDEX_SIZE: u64 = 64 << 20;

/// With these, an index bounds the memory and the time that its title can take.
const MAX_SAMPLES: usize = 2_000_000;
const MAX_PIECES: usize = 16_000_000;
const MAX_CHUNKS: usize = 400_000;
const MAX_CHUNK_SIZE: u64 = 64 << 20;

/// About half a second of the title: the unit in which the files are interleaved and read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IndexChunk {
    pub frames: u32,
    pub audio: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FrameIndex {
    /// In decoding order. Their sizes are unused, since they depend on the layers.
    pub frames: Vec<Sample>,
    pub audio: Vec<Sample>,
    pub chunks: Vec<IndexChunk>,
    /// For each layer, the size of its piece of each frame.
    pub pieces: Vec<Vec<u32>>,
}

/// LEB128.
fn put(out: &mut Vec<u8>, mut number: u32) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

struct Numbers<'a>(&'a [u8]);

impl Numbers<'_> {
    fn next(&mut self) -> Option<u32> {
        // Nearly all numbers have one digit or two, and a film has millions.
        match *self.0 {
            [low @ ..0x80, ref rest @ ..] => {
                self.0 = rest;
                Some(low.into())
            }
            [low, high @ ..0x80, ref rest @ ..] => {
                self.0 = rest;
                Some(u32::from(high) << 7 | u32::from(low & 0x7f))
            }
            _ => self.next_long(),
        }
    }

    fn next_long(&mut self) -> Option<u32> {
        let length = self.0.iter().take(5).position(|byte| byte & 0x80 == 0)? + 1;
        let digits = self.0.split_off(..length)?;
        digits
            .iter()
            .rev()
            .fold(0, |number: u64, digit| {
                number << 7 | u64::from(digit & 0x7f)
            })
            .try_into()
            .ok()
    }

    /// Memory grows with the bytes that are really there, whatever `count` claims.
    fn list<T>(
        &mut self,
        count: usize,
        mut read: impl FnMut(&mut Self) -> Option<T>,
    ) -> Option<Vec<T>> {
        let mut list = Vec::with_capacity(count.min(self.0.len()));
        for _ in 0..count {
            list.push(read(self)?);
        }
        Some(list)
    }
}

impl FrameIndex {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = MAGIC.to_vec();
        let counts = [
            self.frames.len(),
            self.audio.len(),
            self.chunks.len(),
            self.pieces.len(),
        ]
        .map(|count| count as u32);
        let zigzag = |offset: i32| ((offset << 1) ^ (offset >> 31)) as u32;
        let frames = self
            .frames
            .iter()
            .flat_map(|frame| [frame.duration, zigzag(frame.offset), frame.is_key.into()]);
        let audio = self
            .audio
            .iter()
            .flat_map(|sample| [sample.duration, sample.size]);
        let chunks = self
            .chunks
            .iter()
            .flat_map(|chunk| [chunk.frames, chunk.audio]);
        let numbers = [FORMAT]
            .into_iter()
            .chain(counts)
            .chain(frames)
            .chain(audio)
            .chain(chunks);
        numbers
            .chain(self.pieces.iter().flatten().copied())
            .for_each(|number| put(&mut out, number));
        out
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let cut_off = || FormatError("the index is cut off or malformed".into());
        let mut numbers = Numbers(bytes.strip_prefix(MAGIC).ok_or_else(cut_off)?);
        let header = numbers
            .list(5, |numbers| numbers.next().map(|number| number as usize))
            .ok_or_else(cut_off)?;
        let [format, frames, audio, chunks, layers] = header[..] else {
            return Err(cut_off());
        };
        ensure(
            format == FORMAT as usize,
            "the index has another format than its manifest",
        )?;
        let is_within = frames.max(audio) <= MAX_SAMPLES
            && chunks <= MAX_CHUNKS
            && layers <= MAX_LAYERS
            && frames * layers <= MAX_PIECES;
        ensure(
            is_within && frames > 0 && layers > 0,
            "the index has no frames, or too many",
        )?;

        let frame = |numbers: &mut Numbers<'_>| {
            let (duration, offset) = (numbers.next()?, numbers.next()?);
            Some(Sample {
                duration,
                offset: (offset >> 1) as i32 ^ -((offset & 1) as i32),
                size: 0,
                is_key: numbers.next()? == 1,
            })
        };
        let sample = |numbers: &mut Numbers<'_>| {
            Some(Sample {
                duration: numbers.next()?,
                size: numbers.next()?,
                offset: 0,
                is_key: true,
            })
        };
        let chunk = |numbers: &mut Numbers<'_>| {
            Some(IndexChunk {
                frames: numbers.next()?,
                audio: numbers.next()?,
            })
        };
        let mut read = || {
            Some(Self {
                frames: numbers.list(frames, frame)?,
                audio: numbers.list(audio, sample)?,
                chunks: numbers.list(chunks, chunk)?,
                pieces: numbers.list(layers, |numbers| numbers.list(frames, Numbers::next))?,
            })
        };
        read().ok_or_else(cut_off)
    }

    /// Where each chunk starts, in time and in each layer's file.
    pub(super) fn lay_out(&self) -> Result<(Vec<ChunkStart>, Vec<Vec<u64>>), FormatError> {
        const MISMATCH: &str = "the chunks of the index do not add up to its frames";
        let (mut starts, mut offsets) = (
            vec![ChunkStart::default()],
            vec![vec![0]; self.pieces.len()],
        );
        offsets
            .iter_mut()
            .for_each(|offsets| offsets.reserve_exact(self.chunks.len()));
        let mut start = ChunkStart::default();
        for (number, chunk) in self.chunks.iter().enumerate() {
            let (frame, audio) = (
                start.frame + chunk.frames as usize,
                start.audio + chunk.audio as usize,
            );
            ensure(
                frame <= self.frames.len()
                    && audio <= self.audio.len()
                    && (frame, audio) != (start.frame, start.audio),
                MISMATCH,
            )?;
            let (frames, samples) = (start.frame..frame, &self.audio[start.audio..audio]);
            // Audio lies in the first layer's file.
            let mut audio_size: u64 = samples.iter().map(|sample| u64::from(sample.size)).sum();
            let mut total = 0;
            for (pieces, offsets) in self.pieces.iter().zip(&mut offsets) {
                let sizes = pieces[frames.clone()].iter().map(|size| u64::from(*size));
                let size = std::mem::take(&mut audio_size) + sizes.sum::<u64>();
                offsets.push(offsets[number] + size);
                total += size;
            }
            ensure(total <= MAX_CHUNK_SIZE, "a chunk of the index is too large")?;
            let ticks = |samples: &[Sample]| {
                samples
                    .iter()
                    .map(|sample| u64::from(sample.duration))
                    .sum::<u64>()
            };
            start = ChunkStart {
                frame,
                audio,
                video_ticks: start.video_ticks + ticks(&self.frames[frames]),
                audio_ticks: start.audio_ticks + ticks(samples),
            };
            starts.push(start);
        }
        ensure(
            (start.frame, start.audio) == (self.frames.len(), self.audio.len()),
            MISMATCH,
        )?;
        Ok((starts, offsets))
    }
}
