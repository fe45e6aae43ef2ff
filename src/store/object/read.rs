//! Reads an object's blocks: at once if they are checked and in the page cache, and else from the disk.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use rustix::fs::{Advice, Stat, fadvise, fstat};

use super::slot::period;
use super::{ReadResult, StoredObject};
use crate::geometry::Block;
use crate::source::{CacheFile, Extent, MAX_EXTENT_SIZE, has_pages};
use crate::store::access::{Access, Stamp};
use crate::store::folder::{FileName, is_out_of_files};
use crate::store::segment::{BlockLocation, BlockSet};

/// The most bytes of a long file in one extent. A viewing's position moves on by extents.
const EXTENT_SIZE: u64 = 2 << 20;

/// The most bytes of a long file that one trip to the blocking pool reads.
const FETCH_SIZE: u64 = 1 << 20;

/// Consecutive blocks of one segment file.
#[derive(Clone, Copy)]
struct Run {
    first: Block,
    place: BlockLocation,
    count: u32,
}

impl Run {
    fn blocks(self) -> BlockSet {
        let low = BlockSet::MAX.checked_shr(BlockSet::BITS - self.count);
        low.unwrap_or(0) << self.place.slot
    }

    /// As far as its blocks are all in `set`.
    fn within(self, set: BlockSet) -> Self {
        let count = self.count.min((set >> self.place.slot).trailing_ones());
        Self { count, ..self }
    }
}

impl StoredObject {
    /// The first bytes of `range`, if they can be sent without waiting for the disk.
    pub fn read(self: &Arc<Self>, range: &Range<u64>) -> ReadResult {
        let (run, period) = (self.run(range, EXTENT_SIZE), period());
        let index = run.place.segment.index;
        let slots = self.slots.read();
        let Some(slot) = slots.get(index) else {
            return ReadResult::Absent;
        };
        if slot.present & run.place.bit() == 0 {
            return ReadResult::Absent;
        }
        let (run, stamp) = (run.within(slot.checked.blocks), slot.checked.stamp);
        let was_seen = run.blocks() & !slot.resident(period) == 0;
        let is_quiet = period >= slot.quiet_from;
        let kept = slot.kept.as_ref().map(|kept| kept.take_for_read());
        drop(slots);

        if run.count == 0 {
            return ReadResult::Cold;
        }
        let Some(file) = kept.or_else(|| self.open(index, Access::Cached).ok()) else {
            return ReadResult::Cold;
        };
        // The end of a cut file reads as zeros through a map, so every read asks.
        if !fstat(file.file()).is_ok_and(|stat| Stamp::of(&stat) == stamp) {
            return ReadResult::Cold;
        }
        if !was_seen {
            let bytes = self.bytes_of(run);
            let is_resident = if is_quiet && self.disk.folder.counts_pages {
                has_pages(file.file(), &bytes)
            } else {
                file.is_resident(&bytes)
            };
            if !is_resident {
                return ReadResult::Cold;
            }
            if let Some(slot) = self.slots.write().get_mut(index) {
                slot.note_resident(run.blocks(), period);
                if run.blocks() == slot.present {
                    slot.quiet_from = 0;
                }
            }
        }
        ReadResult::Ready(self.extent(file, run, range))
    }

    /// Reads the first blocks of `range` into the page cache, checks those that have not been, and
    /// returns its first bytes. `None` means that the first block is damaged or gone, and now counts
    /// as absent. Blocks.
    pub fn fetch(self: &Arc<Self>, range: &Range<u64>) -> io::Result<Option<Extent>> {
        let run = self.run(range, FETCH_SIZE);
        let index = run.place.segment.index;
        let set_quiet_from = |period| {
            if let Some(slot) = self.slots.write().get_mut(index) {
                slot.quiet_from = period;
            }
        };
        set_quiet_from(u32::MAX);
        let mut result = self.try_fetch(run, range);
        if result.as_ref().is_err_and(is_out_of_files) {
            self.disk.open_files.shed();
            result = self.try_fetch(run, range);
        }
        set_quiet_from(period() + 2);
        match result {
            Err(error) if !is_out_of_files(&error) => {
                if self.forget(index) {
                    self.disk.metrics.corrupt_blocks.inc();
                    tracing::warn!(
                        "a cache file of object {} is truncated or unreadable: {error}",
                        self.id
                    );
                }
                Ok(None)
            }
            result => result,
        }
    }

    /// Has the kernel start to read a part's file, and does not wait for that. Blocks.
    pub fn start_reading(&self) {
        if let Some(slot) = self.slots.write().get_mut(0) {
            slot.quiet_from = u32::MAX;
        }
        let name = FileName::Segment(self.segment_id(0));
        if let Ok(file) = self.disk.folder.open_file(name, Access::Blocking) {
            let _only_a_hint = fadvise(file, 0, None, Advice::WillNeed);
        }
    }

    fn try_fetch(self: &Arc<Self>, run: Run, range: &Range<u64>) -> io::Result<Option<Extent>> {
        let index = run.place.segment.index;
        // A block is written before it is present, so the file must reach as far as these do.
        let present = self.present(index);
        let (file, stat) = self.open_current(index)?;
        if (stat.st_size as u64) < self.least_file_length(index, present) {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let stamp = Stamp::of(&stat);
        let mut checked = match self.slots.write().get_mut(index) {
            Some(slot) => {
                slot.note_stamp(stamp);
                slot.checked.blocks
            }
            None => return Ok(None),
        };

        let (run, known, mut data) = (run.within(present), checked, Vec::new());
        for block in run.first.until(run.first + run.count.into()) {
            let place = self.place(block);
            if checked & place.bit() == 0 {
                data.resize(self.block_length(block) as usize, 0);
                if !self.check(place, file.file(), &mut data)? {
                    break;
                }
                checked |= place.bit();
            }
        }
        let run = run.within(checked);
        if run.count == 0 {
            return Ok(None);
        }
        if run.blocks() & known != 0 {
            file.page_in(&self.bytes_of(run))?;
        }
        if let Some(slot) = self.slots.write().get_mut(index)
            && { slot.checked.stamp } == stamp
        {
            slot.checked.blocks |= run.blocks() & slot.present;
            slot.note_resident(run.blocks(), period());
        }
        Ok(Some(self.extent(file, run, range)))
    }

    /// Reads a block into `data` if it is present, and drops it if its checksum fails.
    fn check(&self, place: BlockLocation, file: &File, data: &mut [u8]) -> io::Result<bool> {
        if place.read(file, data)? {
            return Ok(true);
        }
        // Another reader may have dropped it meanwhile, and had it mended: look again, alone.
        let (_alone, index) = (self.disk.condemning.lock(), place.segment.index);
        if self.present(index) & place.bit() == 0 {
            return Ok(false);
        }
        let is_valid = place.read(file, data)?;
        if !is_valid && let Some(slot) = self.slots.write().get_mut(index) {
            slot.present &= !place.bit();
            slot.checked.blocks &= !place.bit();
            self.disk.losses.note(self.id);
            self.disk.metrics.corrupt_blocks.inc();
            tracing::warn!("a block of object {} failed its checksum", self.id);
        }
        Ok(is_valid)
    }

    /// The file that is now under the segment's name. Blocks.
    fn open_current(self: &Arc<Self>, index: u32) -> io::Result<(Arc<CacheFile>, Stat)> {
        let kept = self.slots.read().get(index).and_then(|slot| {
            let kept = slot.kept.as_ref()?;
            Some((kept.take_for_read(), slot.checked.stamp))
        });
        if let Some((file, stamp)) = kept {
            let stat = fstat(file.file())?;
            if Stamp::of(&stat) == stamp {
                return Ok((file, stat));
            }
            self.close(index);
        }
        let file = self.open(index, Access::Blocking)?;
        let stat = fstat(file.file())?;
        Ok((file, stat))
    }

    /// Opens a segment's file, and keeps it open if there is a place for it.
    fn open(self: &Arc<Self>, index: u32, access: Access) -> io::Result<Arc<CacheFile>> {
        let name = FileName::Segment(self.segment_id(index));
        let file = Arc::new(CacheFile::open(|| {
            self.disk.folder.open_file(name, access)
        })?);
        if let Some(kept) = self.disk.open_files.keep(&file, self, index) {
            // Small ranges go out from the map. A part is read whole, and would not repay one.
            if !self.geometry.is_flat() {
                file.map();
            }
            if let Some(slot) = self.slots.write().get_mut(index) {
                slot.kept = Some(kept);
            }
        }
        Ok(file)
    }

    /// The blocks that hold the first `limit` bytes of `range`, as far as they lie in one segment.
    /// A part is not held to the limit, so that it takes one read and one `sendfile`.
    fn run(&self, range: &Range<u64>, limit: u64) -> Run {
        let geometry = self.geometry;
        let limit = if geometry.is_flat() {
            MAX_EXTENT_SIZE as u64
        } else {
            limit
        };
        let end = range.end.min(range.start.saturating_add(limit));
        let Range { start, end } = geometry.blocks(&(range.start..end));
        let end = end.min(geometry.segment_blocks(geometry.segment(start)).end);
        Run {
            first: start,
            place: self.place(start),
            count: (end - start) as u32,
        }
    }

    /// Where a `run` lies in its file.
    fn bytes_of(&self, run: Run) -> Range<u64> {
        let last = run.first + u64::from(run.count - 1);
        run.place.offset..self.place(last).offset + self.block_length(last)
    }

    /// The part of `range` that lies within a `run` that starts with its first block.
    fn extent(&self, file: Arc<CacheFile>, run: Run, range: &Range<u64>) -> Extent {
        let blocks = self.bytes_of(run);
        let start = blocks.start + (range.start - self.geometry.offset(run.first));
        let length = (range.end - range.start).min(MAX_EXTENT_SIZE as u64);
        Extent::new(file, start..blocks.end.min(start + length))
    }
}
