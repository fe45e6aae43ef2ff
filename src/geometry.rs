//! How bytes are grouped into blocks, and blocks into exponentially sized segments.

use std::ops::{Add, Range, Sub};

/// The number of a block within its object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Block(pub u64);

/// Segments stop doubling at this many blocks, so that no file is half a film.
pub const MAX_SEGMENT_BLOCKS: u64 = 128;

/// The first segment that has [`MAX_SEGMENT_BLOCKS`].
const FIRST_FULL_SEGMENT: u32 = MAX_SEGMENT_BLOCKS.ilog2() + 1;

impl Block {
    /// Beyond the end of every object.
    pub const END: Self = Self(u64::MAX);

    /// The segment number if the doubling went on for ever: 0, 1, 2, 2, 3, 3, 3, 3, 4…
    pub fn rank(self) -> u32 {
        u64::BITS - self.0.leading_zeros()
    }

    /// The segment that holds this block, where segments double.
    pub fn segment(self) -> u32 {
        match self.0 / MAX_SEGMENT_BLOCKS {
            0 => self.rank(),
            full => u32::try_from(full - 1)
                .map_or(u32::MAX, |full| full.saturating_add(FIRST_FULL_SEGMENT)),
        }
    }

    /// The blocks from this one up to, but not including, `end`.
    pub fn until(self, end: Self) -> impl DoubleEndedIterator<Item = Self> {
        (self.0..end.0).map(Self)
    }
}

impl Add<u64> for Block {
    type Output = Self;

    fn add(self, count: u64) -> Self {
        Self(self.0.saturating_add(count))
    }
}

impl Sub for Block {
    type Output = u64;

    fn sub(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

/// The blocks of a segment where segments double, in an object long enough to fill it.
pub fn segment_blocks(segment: u32) -> Range<Block> {
    let first = |segment: u64| match segment.checked_sub(FIRST_FULL_SEGMENT.into()) {
        Some(full) => Block((full + 1) * MAX_SEGMENT_BLOCKS),
        None => Block((1 << segment) >> 1),
    };
    first(segment.into())..first(u64::from(segment) + 1)
}

/// Converts between an object's bytes, blocks and segments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    shift: u32,
    is_flat: bool,
}

impl Geometry {
    /// `block_size` is a power of two.
    pub fn new(block_size: u64) -> Self {
        Self {
            shift: block_size.ilog2(),
            is_flat: false,
        }
    }

    /// The same blocks, in segments that all have [`MAX_SEGMENT_BLOCKS`]. A part is watched whole,
    /// so doubling within it would only multiply its files.
    pub fn flat(self) -> Self {
        Self {
            is_flat: true,
            ..self
        }
    }

    pub fn is_flat(self) -> bool {
        self.is_flat
    }

    /// The segment that holds `block`.
    pub fn segment(self, block: Block) -> u32 {
        if self.is_flat {
            u32::try_from(block.0 / MAX_SEGMENT_BLOCKS).unwrap_or(u32::MAX)
        } else {
            block.segment()
        }
    }

    /// The blocks of a segment, in an object long enough to fill it.
    pub fn segment_blocks(self, segment: u32) -> Range<Block> {
        if self.is_flat {
            let first = Block(u64::from(segment) * MAX_SEGMENT_BLOCKS);
            first..first + MAX_SEGMENT_BLOCKS
        } else {
            segment_blocks(segment)
        }
    }

    pub fn block_size(self) -> u64 {
        1 << self.shift
    }

    /// The block that holds the byte at `offset`.
    pub fn block(self, offset: u64) -> Block {
        Block(offset >> self.shift)
    }

    /// The first block that starts at or after `offset`.
    pub fn block_after(self, offset: u64) -> Block {
        Block(offset.div_ceil(self.block_size()))
    }

    /// The offset of a block's first byte.
    pub fn offset(self, block: Block) -> u64 {
        block.0.saturating_mul(self.block_size())
    }

    /// The blocks that a byte range touches.
    pub fn blocks(self, bytes: &Range<u64>) -> Range<Block> {
        self.block(bytes.start)..self.block_after(bytes.end)
    }

    /// The block after an object's last. An empty object has one empty block, so that there is
    /// something to store.
    pub fn end(self, length: Option<u64>) -> Block {
        length.map_or(Block::END, |length| self.block_after(length.max(1)))
    }

    /// The bytes of a segment, in an object of `length` bytes where that is known.
    pub fn segment_bytes(self, segment: u32, length: Option<u64>) -> Range<u64> {
        let blocks = self.segment_blocks(segment);
        let clamp = |block| self.offset(block).min(length.unwrap_or(u64::MAX));
        clamp(blocks.start)..clamp(blocks.end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn segments_double_and_then_stay_the_same() {
        let sizes: Vec<u64> = (0..11)
            .map(segment_blocks)
            .map(|b| b.end - b.start)
            .collect();
        assert_eq!(sizes, [1, 1, 2, 4, 8, 16, 32, 64, 128, 128, 128]);
    }

    #[test]
    fn every_block_lies_in_its_own_segment() {
        for geometry in [Geometry::new(4096), Geometry::new(4096).flat()] {
            for block in Block(0).until(Block(5000)) {
                let own = geometry.segment_blocks(geometry.segment(block));
                assert!(own.contains(&block));
            }
        }
    }

    #[test]
    fn the_last_segment_ends_with_the_object() {
        let geometry = Geometry::new(4096);
        assert_eq!(geometry.segment_bytes(2, Some(10_000)), 8192..10_000);
        assert_eq!(geometry.segment_bytes(2, None), 8192..16_384);
        assert_eq!(geometry.end(Some(0)), Block(1));
    }
}
