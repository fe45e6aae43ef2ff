//! The layout of a segment file: a page of checksums, then the blocks, with holes for absent ones.

use std::fs::File;
use std::io::{self, IoSlice};
use std::os::unix::fs::FileExt;

use bytes::{Buf, BufMut};
use rustix::io::pwritev;

use super::access::Access;
use super::folder::{FORMAT, PAGE, is_readable};
use crate::geometry::{Block, Geometry, MAX_SEGMENT_BLOCKS};
use crate::ids::SegmentId;

const MAGIC: &[u8; 8] = b"STRATASG";
const TABLE_START: usize = 16;
const ENTRY_SIZE: usize = 8;
const DATA_START: u64 = PAGE;

/// A set of the blocks of one segment; bit `n` is its `n`th block.
pub type BlockSet = u128;

/// The length of the file that holds `bytes` of content.
pub fn file_length(bytes: u64) -> u64 {
    DATA_START + bytes
}

/// Where a block lies in its segment's file.
#[derive(Clone, Copy)]
pub struct BlockLocation {
    pub segment: SegmentId,
    /// The block's position in the segment.
    pub slot: usize,
    /// The file offset of its first byte.
    pub offset: u64,
}

impl BlockLocation {
    pub fn new(segment: SegmentId, block: Block, geometry: Geometry) -> Self {
        let slot = block - geometry.segment_blocks(segment.index).start;
        let offset = DATA_START + slot * geometry.block_size();
        Self {
            segment,
            slot: slot as usize,
            offset,
        }
    }

    pub fn bit(self) -> BlockSet {
        1 << self.slot
    }

    fn entry_offset(self) -> u64 {
        (TABLE_START + self.slot * ENTRY_SIZE) as u64
    }

    /// The checksum covers the block's address too, so a block in the wrong place fails it.
    fn entry(self, data: &[u8]) -> [u8; ENTRY_SIZE] {
        let mut checksum = crc32fast::Hasher::new();
        checksum.update(&self.segment.object.0.to_le_bytes());
        for word in [self.segment.version.0, self.segment.index, self.slot as u32] {
            checksum.update(&word.to_le_bytes());
        }
        checksum.update(data);
        (u64::from(checksum.finalize()) | 1 << 32).to_le_bytes()
    }

    /// The data goes first, so a kill never leaves an entry for a block that is not there.
    pub fn write(self, file: &File, data: &[u8]) -> io::Result<()> {
        file.write_all_at(data, self.offset)?;
        file.write_all_at(&self.entry(data), self.entry_offset())
    }

    /// Makes a segment file of `length` bytes of an empty `file`, with this one block.
    pub fn write_first(self, file: &File, length: u64, data: &[u8]) -> io::Result<()> {
        let mut page = [0; DATA_START as usize];
        let mut header = &mut page[..];
        header.put_slice(MAGIC);
        header.put_u32_le(FORMAT);
        file.set_len(length)?;
        // The page cache keeps one write in a few large pieces, which are cheaper to send than many.
        let joined = if self.slot == 0 { data } else { &[] };
        let written = pwritev(file, &[IoSlice::new(&page), IoSlice::new(joined)], 0)?;
        let Some(written) = written.checked_sub(page.len()) else {
            return Err(io::ErrorKind::StorageFull.into());
        };
        file.write_all_at(&data[written..], self.offset + written as u64)?;
        file.write_all_at(&self.entry(data), self.entry_offset())
    }

    /// Reads the block into `data`, which has its length, and tells whether its checksum holds.
    pub fn read(self, file: &File, data: &mut [u8]) -> io::Result<bool> {
        let mut entry = [0; ENTRY_SIZE];
        file.read_exact_at(&mut entry, self.entry_offset())?;
        file.read_exact_at(data, self.offset)?;
        Ok(entry == self.entry(data))
    }
}

/// The blocks that a segment file claims to have.
pub fn read_table(file: &File, access: Access) -> io::Result<BlockSet> {
    let mut page = [0; TABLE_START + MAX_SEGMENT_BLOCKS as usize * ENTRY_SIZE];
    access.read_exact_at(file, &mut page, 0)?;
    let format = page.strip_prefix(MAGIC).map(|mut rest| rest.get_u32_le());
    if !format.is_some_and(is_readable) {
        return Err(io::ErrorKind::InvalidData.into());
    }
    let entries = page[TABLE_START..].chunks(ENTRY_SIZE).enumerate();
    let present = entries.filter(|(_, entry)| *entry != [0; ENTRY_SIZE]);
    Ok(present.map(|(slot, _)| 1 << slot).sum())
}
