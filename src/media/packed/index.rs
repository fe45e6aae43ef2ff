//! The index: the timing of every frame, the size of its piece in each layer, and the subtitles.

use super::manifest::{MAX_AUDIO_TRACKS, MAX_LAYERS, MAX_SUBTITLE_TRACKS};
use super::{Cue, FormatError, ensure};
use crate::media::mp4::Sample;

const MAGIC: &[u8; 8] = b"STRATAIX";

pub const MAX_INDEX_SIZE: u64 = 64 << 20;

/// With these, an index bounds the memory and the time that its title can take.
const MAX_SAMPLES: usize = 2_000_000;
const MAX_PIECES: usize = 16_000_000;
const MAX_CHUNKS: usize = 400_000;
const MAX_ALTERNATE_SAMPLES: usize = 12_000_000;
pub const MAX_CUES: usize = 500_000;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AudioIndex {
    pub samples: Vec<Sample>,
    /// How many of them each chunk has.
    pub chunks: Vec<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FrameIndex {
    /// In decoding order. Their sizes are unused, since they depend on the layers.
    pub frames: Vec<Sample>,
    /// How many of them each chunk has. A chunk is about half a second of the title: the unit in
    /// which the files are interleaved and read.
    pub chunks: Vec<u32>,
    /// For each audio track, the default first.
    pub audio: Vec<AudioIndex>,
    /// For each subtitle track, its cues by their starts.
    pub subtitles: Vec<Vec<Cue>>,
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

fn put_audio_samples(out: &mut Vec<u8>, samples: &[Sample]) {
    for sample in samples {
        put(out, sample.duration);
        put(out, sample.size);
    }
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

    /// The length of a list, which is taken from what is `left` of a limit.
    fn count(&mut self, left: &mut usize) -> Option<usize> {
        let count = self.next()? as usize;
        *left = left.checked_sub(count)?;
        Some(count)
    }

    fn frame(&mut self) -> Option<Sample> {
        let (duration, offset) = (self.next()?, self.next()?);
        Some(Sample {
            duration,
            offset: (offset >> 1) as i32 ^ -((offset & 1) as i32),
            size: 0,
            is_key: self.next()? == 1,
        })
    }

    fn audio_sample(&mut self) -> Option<Sample> {
        Some(Sample {
            duration: self.next()?,
            size: self.next()?,
            offset: 0,
            is_key: true,
        })
    }

    fn cue(&mut self) -> Option<Cue> {
        let (start, duration, length) = (self.next()?, self.next()?, self.next()?);
        let text = str::from_utf8(self.0.split_off(..length as usize)?).ok()?;
        Some(Cue {
            start,
            end: start.checked_add(duration)?,
            text: text.into(),
        })
    }
}

impl FrameIndex {
    /// Format 1 has no room for alternate audio or subtitles.
    pub fn encode(&self, format: u32) -> Vec<u8> {
        let (mut out, default_audio) = (MAGIC.to_vec(), self.audio.first());
        let samples = default_audio.map_or(&[][..], |audio| &audio.samples);
        put(&mut out, format);
        for count in [
            self.frames.len(),
            samples.len(),
            self.chunks.len(),
            self.pieces.len(),
        ] {
            put(&mut out, count as u32);
        }
        for frame in &self.frames {
            put(&mut out, frame.duration);
            put(
                &mut out,
                ((frame.offset << 1) ^ (frame.offset >> 31)) as u32,
            );
            put(&mut out, frame.is_key.into());
        }
        put_audio_samples(&mut out, samples);
        for (chunk, frames) in self.chunks.iter().enumerate() {
            put(&mut out, *frames);
            put(
                &mut out,
                default_audio.map_or(0, |audio| audio.chunks[chunk]),
            );
        }
        for size in self.pieces.iter().flatten() {
            put(&mut out, *size);
        }
        if format >= 2 {
            self.encode_other_tracks(&mut out);
        }
        out
    }

    fn encode_other_tracks(&self, out: &mut Vec<u8>) {
        let alternates = self.audio.get(1..).unwrap_or_default();
        put(out, alternates.len() as u32);
        for audio in alternates {
            put(out, audio.samples.len() as u32);
            put_audio_samples(out, &audio.samples);
            audio.chunks.iter().for_each(|count| put(out, *count));
        }
        put(out, self.subtitles.len() as u32);
        for cues in &self.subtitles {
            put(out, cues.len() as u32);
            for cue in cues {
                put(out, cue.start);
                put(out, cue.end - cue.start);
                put(out, cue.text.len() as u32);
                out.extend_from_slice(cue.text.as_bytes());
            }
        }
    }

    /// `format` is that of its manifest.
    pub fn decode(bytes: &[u8], format: u32) -> Result<Self, FormatError> {
        let cut_off = || FormatError("the index is truncated or malformed".into());
        let mut numbers = Numbers(bytes.strip_prefix(MAGIC).ok_or_else(cut_off)?);
        let header = numbers
            .list(5, |numbers| numbers.next().map(|number| number as usize))
            .ok_or_else(cut_off)?;
        let [own_format, frames, audio, chunks, layers] = header[..] else {
            return Err(cut_off());
        };
        ensure(
            own_format == format as usize,
            "the index and the manifest have different format versions",
        )?;
        let is_within = frames.max(audio) <= MAX_SAMPLES
            && chunks <= MAX_CHUNKS
            && layers <= MAX_LAYERS
            && frames * layers <= MAX_PIECES;
        ensure(
            is_within && frames > 0 && layers > 0,
            "the index has no frames, or too many",
        )?;

        let mut read = || {
            let mut index = Self {
                frames: numbers.list(frames, Numbers::frame)?,
                ..Self::default()
            };
            let samples = numbers.list(audio, Numbers::audio_sample)?;
            let counts = numbers.list(chunks, |numbers| numbers.next().zip(numbers.next()))?;
            let audio_chunks: Vec<u32>;
            (index.chunks, audio_chunks) = counts.into_iter().unzip();
            if audio > 0 || audio_chunks.iter().any(|count| *count > 0) {
                index.audio.push(AudioIndex {
                    samples,
                    chunks: audio_chunks,
                });
            }
            index.pieces = numbers.list(layers, |numbers| numbers.list(frames, Numbers::next))?;
            if format >= 2 {
                index.decode_other_tracks(&mut numbers)?;
            }
            Some(index)
        };
        read().ok_or_else(cut_off)
    }

    fn decode_other_tracks(&mut self, numbers: &mut Numbers<'_>) -> Option<()> {
        let (mut samples_left, mut cues_left) = (MAX_ALTERNATE_SAMPLES, MAX_CUES);
        for _ in 0..numbers.count(&mut (MAX_AUDIO_TRACKS - 1))? {
            let count = numbers.count(&mut samples_left)?;
            // A track's share of a chunk takes as much memory as a sample, even if it is empty.
            samples_left = samples_left.checked_sub(self.chunks.len())?;
            self.audio.push(AudioIndex {
                samples: numbers.list(count, Numbers::audio_sample)?,
                chunks: numbers.list(self.chunks.len(), Numbers::next)?,
            });
        }
        for _ in 0..numbers.count(&mut { MAX_SUBTITLE_TRACKS })? {
            let count = numbers.count(&mut cues_left)?;
            // Each assembly searches each track once for each chunk.
            samples_left = samples_left.checked_sub(self.chunks.len())?;
            self.subtitles.push(numbers.list(count, Numbers::cue)?);
        }
        Some(())
    }
}
