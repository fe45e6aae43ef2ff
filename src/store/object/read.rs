//! Reads an object's blocks: from a map if they are checked and resident, and else from the disk.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::{ReadResult, StoredObject};
use crate::geometry::{Block, segment_blocks};
use crate::source::{COPY_SIZE, Chunk, Extent};
use crate::store::folder::is_out_of_files;
use crate::store::open::{OpenSegment, period};
use crate::store::segment::BlockLocation;

/// The most bytes in one extent.
const EXTENT_SIZE: u64 = 2 << 20;

/// The most bytes that one trip to the blocking pool reads and checks.
const FETCH_SIZE: u64 = 1 << 20;

impl StoredObject {
    /// The first bytes of `range`, if they can be sent without waiting for the disk.
    pub fn read(&self, range: &Range<u64>) -> ReadResult {
        let geometry = self.geometry();
        let first = geometry.block(range.start);
        let slots = self.slots.read();
        let place = self.place(first);
        let slot = slots.get(&place.segment.index);
        let Some(slot) = slot.filter(|slot| slot.present & place.bit() != 0) else {
            return ReadResult::Absent;
        };
        let Some(open) = slot.open.as_ref().filter(|open| open.is_intact()) else {
            return ReadResult::Cold;
        };
        let period = period();
        let ready = self.run(range, EXTENT_SIZE).take_while(|(place, length)| {
            let bytes = place.offset as usize..place.offset as usize + length;
            slot.present & place.bit() != 0 && open.is_ready(place.slot, bytes, period)
        });
        match ready.map(|(_, length)| length).sum() {
            0 => ReadResult::Cold,
            length => ReadResult::Ready(self.extent(open, range, length)),
        }
    }

    /// Reads and checks the first blocks of `range`, and returns its first bytes. `None` means
    /// that the first block is damaged or gone, and now counts as absent. Blocks.
    pub fn fetch(self: &Arc<Self>, range: &Range<u64>) -> io::Result<Option<Chunk>> {
        let first = self.geometry().block(range.start);
        let result = self.try_fetch(range).or_else(|error| {
            if !is_out_of_files(&error) {
                return Err(error);
            }
            self.disk.open_files.shed();
            self.try_fetch(range)
        });
        result.or_else(|error| {
            if is_out_of_files(&error) {
                return Err(error);
            }
            if self.forget(first.segment()) {
                self.disk.metrics.corrupt_blocks.inc();
                tracing::warn!(
                    "a cache file of object {} is cut or unreadable: {error}",
                    self.id
                );
            }
            Ok(None)
        })
    }

    fn try_fetch(self: &Arc<Self>, range: &Range<u64>) -> io::Result<Option<Chunk>> {
        let first = self.geometry().block(range.start);
        let Some(open) = self.open(first.segment())? else {
            // Out of maps: serve copies.
            let file = File::open(self.disk.folder.segment(self.place(first).segment))?;
            let mut data = vec![0; self.block_length(first)];
            let valid = self.check(self.place(first), &file, &mut data)?;
            let skip = (range.start - self.geometry().offset(first)) as usize;
            let length = (range.end - range.start).min(COPY_SIZE as u64) as usize;
            let copy = || Bytes::copy_from_slice(&data[skip..data.len().min(skip + length)]);
            return Ok(valid.then(|| Chunk::Memory(copy())));
        };
        let (mut data, mut checked) = (Vec::new(), 0);
        for (place, length) in self.run(range, FETCH_SIZE) {
            data.resize(length, 0);
            if !self.check(place, open.mapping.file(), &mut data)? {
                break;
            }
            open.mark_checked(place.slot);
            checked += length;
        }
        Ok((checked > 0).then(|| Chunk::Mapped(self.extent(&open, range, checked))))
    }

    /// Reads a block into `data` if it is present, and drops it if its checksum fails.
    fn check(&self, place: BlockLocation, file: &File, data: &mut [u8]) -> io::Result<bool> {
        let index = place.segment.index;
        let is_present = || {
            let slots = self.slots.read();
            slots
                .get(&index)
                .is_some_and(|slot| slot.present & place.bit() != 0)
        };
        if !is_present() {
            return Ok(false);
        } else if place.read(file, data)? {
            return Ok(true);
        }
        // Another reader may have dropped it meanwhile, and had it mended: look again, alone.
        let _alone = self.disk.condemning.lock();
        if !is_present() {
            return Ok(false);
        }
        let valid = place.read(file, data)?;
        if !valid && let Some(slot) = self.slots.write().get_mut(&index) {
            slot.present &= !place.bit();
            self.disk.losses.note(self.id);
            self.disk.metrics.corrupt_blocks.inc();
            tracing::warn!("a block of object {} failed its checksum", self.id);
        }
        Ok(valid)
    }

    /// The segment's map, or `None` if no more can be made.
    fn open(self: &Arc<Self>, index: u32) -> io::Result<Option<Arc<OpenSegment>>> {
        let known = self
            .slots
            .read()
            .get(&index)
            .map(|slot| (slot.open.clone(), slot.file_length));
        let (open, file_length) = known.ok_or(io::ErrorKind::NotFound)?;
        if let Some(open) = open.filter(|open| open.is_intact()) {
            return Ok(Some(open));
        }
        let file = File::open(self.disk.folder.segment(self.segment_id(index)))?;
        if file.metadata()?.len() != file_length {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let blocks = segment_blocks(index);
        let Ok(open) = OpenSegment::new(file, blocks.end - blocks.start).map(Arc::new) else {
            self.disk.open_files.shed();
            return Ok(None);
        };
        self.disk.open_files.add(&open, self, index);
        if let Some(slot) = self.slots.write().get_mut(&index) {
            slot.open = Some(open.clone());
        }
        Ok(Some(open))
    }

    /// The places and lengths of the blocks that hold the first `limit` bytes of `range`, as far
    /// as they lie in one segment.
    fn run(&self, range: &Range<u64>, limit: u64) -> impl Iterator<Item = (BlockLocation, usize)> {
        let end = range.end.min(range.start.saturating_add(limit));
        let blocks = self.geometry().blocks(&(range.start..end));
        let end = blocks.end.min(segment_blocks(blocks.start.segment()).end);
        blocks
            .start
            .until(end)
            .map(|block| (self.place(block), self.block_length(block)))
    }

    /// The part of `range` that lies within `length` bytes from the start of its first block.
    fn extent(&self, open: &OpenSegment, range: &Range<u64>, length: usize) -> Extent {
        let first = self.geometry().block(range.start);
        let (base, offset) = (self.geometry().offset(first), self.place(first).offset);
        let end = (range.end - base).min(length as u64);
        let bytes = (offset + range.start - base) as usize..(offset + end) as usize;
        Extent::new(open.mapping.clone(), bytes)
    }

    fn block_length(&self, block: Block) -> usize {
        let rest = self
            .length()
            .unwrap_or(u64::MAX)
            .saturating_sub(self.geometry().offset(block));
        rest.min(self.geometry().block_size()) as usize
    }
}
