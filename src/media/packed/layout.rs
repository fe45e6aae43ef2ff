//! Where each chunk starts: in time, among the samples of each track, and in each layer's file.

use super::{FormatError, FrameIndex, Mode, ensure};
use crate::media::mp4::Sample;

const MAX_CHUNK_SIZE: u64 = 64 << 20;

const MISMATCH: &str = "the chunks of the index do not add up to its frames";

/// Where a chunk starts in a track.
#[derive(Clone, Copy, Default)]
pub struct ChunkStart {
    pub sample: usize,
    /// Its decoding time.
    pub ticks: u64,
}

/// The start of each chunk, and the end, in a track whose chunks have these `counts` of `samples`.
pub fn chunk_starts(samples: &[Sample], counts: &[u32]) -> Result<Vec<ChunkStart>, FormatError> {
    let total: u64 = counts.iter().copied().map(u64::from).sum();
    ensure(total == samples.len() as u64, MISMATCH)?;
    let (mut starts, mut start) = (Vec::with_capacity(counts.len() + 1), ChunkStart::default());
    starts.push(start);
    for count in counts {
        for sample in &samples[start.sample..][..*count as usize] {
            start.ticks += u64::from(sample.duration);
        }
        start.sample += *count as usize;
        starts.push(start);
    }
    Ok(starts)
}

pub fn size_of(samples: &[Sample]) -> u64 {
    samples.iter().map(|sample| u64::from(sample.size)).sum()
}

/// For each layer's file, the offset of each chunk and of the end.
pub fn file_offsets(
    index: &FrameIndex,
    video: &[ChunkStart],
    audio: &[Vec<ChunkStart>],
) -> Result<Vec<Vec<u64>>, FormatError> {
    let mut offsets = vec![vec![0; video.len()]; index.pieces.len()];
    for chunk in 0..index.chunks.len() {
        let within = |starts: &[ChunkStart]| starts[chunk].sample..starts[chunk + 1].sample;
        let has_audio = audio.iter().any(|starts| !within(starts).is_empty());
        ensure(has_audio || !within(video).is_empty(), MISMATCH)?;
        // Audio lies in the first layer's file.
        let tracks = index.audio.iter().zip(audio);
        let mut audio_size: u64 = tracks
            .map(|(track, starts)| size_of(&track.samples[within(starts)]))
            .sum();
        let mut total = 0;
        for (pieces, offsets) in index.pieces.iter().zip(&mut offsets) {
            let sizes = pieces[within(video)].iter().map(|size| u64::from(*size));
            let size = std::mem::take(&mut audio_size) + sizes.sum::<u64>();
            offsets[chunk + 1] = offsets[chunk] + size;
            total += size;
        }
        ensure(total <= MAX_CHUNK_SIZE, "a chunk of the index is too large")?;
    }
    Ok(offsets)
}

/// Whether the frames have the pieces that their `mode` gives them.
pub(super) fn has_its_pieces(index: &FrameIndex, starts: &[ChunkStart], mode: Mode) -> bool {
    let is_full = |sizes: &Vec<u32>| !sizes.contains(&0);
    match mode {
        // A temporal layer has nothing for the frames of the others.
        Mode::Temporal => true,
        Mode::Spatial | Mode::Fgs => index.pieces.iter().all(is_full),
        // Each chunk is a group. Its keyframe has all its bitplanes, and the first slice some.
        Mode::McFgs => {
            let is_group = |bounds: &[ChunkStart]| {
                (bounds[0].sample..bounds[1].sample).all(|frame| {
                    let is_first = frame == bounds[0].sample;
                    let mut slices = index.pieces[1..].iter().map(|sizes| sizes[frame]);
                    index.frames[frame].is_key == is_first
                        && if is_first {
                            slices.next() != Some(0)
                        } else {
                            slices.all(|size| size == 0)
                        }
                })
            };
            is_full(&index.pieces[0]) && starts.windows(2).all(is_group)
        }
    }
}
