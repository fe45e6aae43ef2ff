//! Motion-compensated fine-grained scalability (MC-FGS): what a base video lacks, as one string of
//! bytes for each group of frames. Any prefix of it decodes, and a longer one gives a better picture.
//!
//! The codec is pure, and all its arithmetic is in integers. `docs/mc-fgs.md` has the format.
//!
//! ```
//! use strata_codec::{Codec, Size};
//!
//! let size = Size { width: 16, height: 16 };
//! let source: Vec<u8> = (0..size.picture_length()).map(|at| (at % 200) as u8).collect();
//! let mut pictures = vec![100; source.len()];
//! let group = Codec::new(size).encode(&source, &pictures, usize::MAX)?;
//! Codec::new(size).decode(&mut pictures, &group.bytes)?;
//! assert!(pictures.iter().zip(&source).all(|(a, b)| a.abs_diff(*b) <= 3));
//! # Ok::<(), strata_codec::Error>(())
//! ```

#[cfg_attr(not(target_arch = "x86_64"), path = "no_avx2.rs")]
mod avx2;
mod band;
mod bitplanes;
mod block;
mod coefficients;
mod compensate;
mod cpu;
mod dct;
mod decode;
mod encode;
mod hierarchy;
mod interpolate;
mod lapping;
mod lifting;
mod model;
mod motion;
mod picture;
mod prediction;
mod range;
mod reference;
mod search;
#[cfg(test)]
mod tests;
mod transform;
// Also with the tests, so that it is linted on any machine.
#[cfg(any(target_arch = "wasm32", test))]
mod wasm;

use std::fmt;

pub use bitplanes::PASSES;
pub use cpu::Cpu;
pub use encode::Encoded;
pub use picture::Size;

/// The version of the format.
pub const VERSION: u8 = 1;

/// A group starts with so many bytes, the checksum of its base. Less than that adds nothing.
pub const HEADER_LENGTH: usize = 4;

const MOST_FRAMES: usize = 64;
const LONGEST_SIDE: usize = 16_384;

/// A group is held in memory, at up to ten bytes for each luma sample.
const MOST_SAMPLES: usize = 1 << 27;

/// Why a group was left as it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// The pictures are not a group: there are none, too many, or not whole ones.
    Shape,
    /// The base is not the one that the group was encoded on.
    OtherBase,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Shape => "the pictures do not make a group",
            Self::OtherBase => "the base layer's pictures are not those that were encoded",
        })
    }
}

impl std::error::Error for Error {}

/// For pictures of one size, in planar 8-bit 4:2:0. Those of a group lie end to end, in the order of
/// their presentation.
#[derive(Clone, Copy, Debug)]
pub struct Codec {
    /// Of each picture.
    pub size: Size,
    /// It changes the speed, and nothing else.
    pub cpu: Cpu,
}

impl Codec {
    /// With the best instructions that this CPU has.
    pub fn new(size: Size) -> Self {
        Self {
            size,
            cpu: Cpu::detect(),
        }
    }

    /// How many frames a group may have. Zero if the size is empty or has a side above 16,384.
    pub fn longest_group(self) -> usize {
        let sides = [self.size.width, self.size.height];
        if sides.iter().any(|side| !(1..=LONGEST_SIDE).contains(side)) {
            return 0;
        }
        (MOST_SAMPLES / self.size.padded().area()).clamp(1, MOST_FRAMES)
    }

    fn group(self, bytes: &[u8]) -> Result<Vec<picture::Picture<'_>>, Error> {
        let is_group = self.longest_group() > 0
            && bytes.len().is_multiple_of(self.size.picture_length())
            && (1..=self.longest_group()).contains(&(bytes.len() / self.size.picture_length()));
        is_group
            .then(|| picture::split(bytes, self.size))
            .ok_or(Error::Shape)
    }

    /// Encodes what the decoded `base` lacks of the `source`, in at most `limit` bytes, or in
    /// [`HEADER_LENGTH`] if that is more.
    pub fn encode(self, source: &[u8], base: &[u8], limit: usize) -> Result<Encoded, Error> {
        if source.len() != base.len() {
            return Err(Error::Shape);
        }
        let header = crc32fast::hash(base).to_be_bytes().into();
        let coder = range::Encoder::new(header, limit.max(HEADER_LENGTH));
        let (source, base) = (self.group(source)?, self.group(base)?);
        Ok(encode::encode(self.cpu, &source, &base, coder))
    }

    /// Improves the base's `pictures` by a prefix of their group's `bytes`. Damaged bytes give wrong
    /// pictures, and nothing worse.
    pub fn decode(self, pictures: &mut [u8], bytes: &[u8]) -> Result<(), Error> {
        let base = self.group(pictures)?;
        let Some((checksum, bytes)) = bytes.split_first_chunk::<HEADER_LENGTH>() else {
            return Ok(());
        };
        if *checksum != crc32fast::hash(pictures).to_be_bytes() {
            return Err(Error::OtherBase);
        }
        let residuals = decode::decode(self.cpu, &base, range::Decoder::new(bytes));
        let mut rest = pictures;
        for residual in residuals {
            for (plane, size) in residual.iter().zip(self.size.planes()) {
                let samples;
                (samples, rest) = rest.split_at_mut(size.area());
                self.cpu.run(
                    #[inline(always)]
                    || plane.add_to(samples, size.width),
                );
            }
        }
        Ok(())
    }
}
