//! Titles whose bytes follow from their number and offset, so that any reply can be checked.

use std::ops::Range;

use anyhow::{Result, ensure};

/// Bytes between samples. A prime, so that samples fall on every position within a block.
const SAMPLE_STRIDE: usize = 1021;

#[derive(Clone, Copy)]
pub struct Title(pub u64);

impl Title {
    pub const LENGTH: u64 = 64 << 20;

    pub fn path(self) -> String {
        format!("/{}.mp4", self.0)
    }

    pub fn from_path(path: &str) -> Option<Self> {
        path.strip_prefix('/')?
            .strip_suffix(".mp4")?
            .parse()
            .ok()
            .map(Self)
    }

    pub fn bytes(self, range: Range<u64>) -> Vec<u8> {
        let mut bytes = Vec::with_capacity((range.end - range.start) as usize + 16);
        for index in range.start / 8..range.end.div_ceil(8) {
            bytes.extend_from_slice(&self.word(index));
        }
        bytes.drain(..(range.start % 8) as usize);
        bytes.truncate((range.end - range.start) as usize);
        bytes
    }

    /// Checks a sample of `chunk`, its first and last bytes included, as the bytes at `offset`.
    pub fn check(self, offset: u64, chunk: &[u8]) -> Result<()> {
        for index in (0..chunk.len())
            .step_by(SAMPLE_STRIDE)
            .chain(chunk.len().checked_sub(1))
        {
            let at = offset + index as u64;
            ensure!(
                chunk[index] == self.byte(at),
                "wrong byte at {at} of {}",
                self.path()
            );
        }
        Ok(())
    }

    fn byte(self, offset: u64) -> u8 {
        self.word(offset / 8)[(offset % 8) as usize]
    }

    fn word(self, index: u64) -> [u8; 8] {
        const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
        let mixed = (self.0 * Self::LENGTH + index + 1).wrapping_mul(ODD);
        (mixed ^ (mixed >> 32)).to_be_bytes()
    }
}

pub fn content_range(range: &Range<u64>, length: u64) -> String {
    format!("bytes {}-{}/{length}", range.start, range.end - 1)
}
