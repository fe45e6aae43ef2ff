//! One version of one object in the store: which blocks it has, and reading them.

mod load;
mod read;
mod slot;

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use super::Disk;
use super::access::Stamp;
use super::head::{self, HeadFile};
use super::index::Checked;
use super::segment::{self, BlockLocation, BlockSet};
use crate::geometry::{Block, Geometry};
use crate::ids::{ObjectId, SegmentId, Version};
use crate::source::Extent;
use slot::{SegmentSlot, Slots};

/// What a read found without waiting.
pub enum ReadResult {
    Ready(Extent),
    /// The block is stored, but has to be read by [`StoredObject::fetch`].
    Cold,
    Absent,
}

/// The head that an object should have on disk.
#[derive(Default)]
struct PendingHead {
    /// Held only while it may have to be written.
    description: Option<Bytes>,
    /// Fixed by the first description, because segments are charged for it.
    room: u64,
    /// Whether there is a head on disk, and whether that is the present one.
    listed: bool,
    current: bool,
}

pub struct StoredObject {
    disk: Arc<Disk>,
    pub id: ObjectId,
    pub version: Version,
    geometry: Geometry,
    length: OnceLock<u64>,
    slots: RwLock<Slots>,
    described: Mutex<PendingHead>,
}

impl StoredObject {
    pub(super) fn create(
        disk: &Arc<Disk>,
        id: ObjectId,
        geometry: Geometry,
        length: Option<u64>,
    ) -> Arc<Self> {
        Self::new(disk, id, Version(fastrand::u32(..)), geometry, length)
    }

    fn new(
        disk: &Arc<Disk>,
        id: ObjectId,
        version: Version,
        geometry: Geometry,
        length: Option<u64>,
    ) -> Arc<Self> {
        let stored = Arc::new(Self {
            disk: disk.clone(),
            id,
            version,
            geometry,
            length: length.map_or_else(OnceLock::new, OnceLock::from),
            slots: RwLock::default(),
            described: Mutex::default(),
        });
        disk.live.insert((id, version), Arc::downgrade(&stored));
        stored
    }

    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    pub fn length(&self) -> Option<u64> {
        self.length.get().copied()
    }

    /// Records the length once an origin that named none has finished sending.
    pub fn set_length(&self, length: u64) {
        self.length.get_or_init(|| length);
    }

    pub fn segment_id(&self, index: u32) -> SegmentId {
        SegmentId {
            object: self.id,
            version: self.version,
            index,
        }
    }

    /// The disk space to set aside for the segment of `block`.
    pub fn charge(&self, block: Block) -> u64 {
        let unit = self.disk.folder.unit;
        unit.charge(self.file_length(block), self.described.lock().room)
    }

    /// The block after its last.
    pub fn end(&self) -> Block {
        self.geometry.end(self.length())
    }

    pub fn is_whole(&self) -> bool {
        self.count(Block(0)..self.end()) == self.end().0
    }

    pub fn has(&self, block: Block) -> bool {
        self.count(block..block + 1) == 1
    }

    /// How many of `blocks` are stored.
    pub fn count(&self, blocks: Range<Block>) -> u64 {
        if blocks.is_empty() {
            return 0;
        }
        let (geometry, slots) = (self.geometry, self.slots.read());
        let last = geometry.segment(Block(blocks.end.0 - 1));
        let slots = slots.from(geometry.segment(blocks.start)).iter();
        let counts = slots.take_while(|slot| slot.index <= last).map(|slot| {
            let first = geometry.segment_blocks(slot.index).start;
            let from = |block: Block| {
                let shift = u32::try_from(block - first).ok();
                shift
                    .and_then(|shift| slot.present.checked_shr(shift))
                    .unwrap_or(0)
                    .count_ones()
            };
            u64::from(from(blocks.start) - from(blocks.end))
        });
        counts.sum()
    }

    /// The runs of blocks that are absent before `end`.
    pub fn gaps(&self, end: Block) -> Vec<Range<Block>> {
        let (mut gaps, mut next) = (Vec::new(), Block(0));
        for slot in self.slots.read().from(0) {
            let first = self.geometry.segment_blocks(slot.index).start;
            let mut rest = slot.present;
            while rest != 0 {
                let skipped = rest.trailing_zeros();
                let run = (rest >> skipped).trailing_ones();
                gaps.push(next..first + skipped.into());
                next = first + (skipped + run).into();
                rest &= BlockSet::MAX.checked_shl(skipped + run).unwrap_or(0);
            }
        }
        gaps.push(next..end);
        gaps.retain(|gap| !gap.is_empty());
        gaps
    }

    pub(super) fn place(&self, block: Block) -> BlockLocation {
        let segment = self.segment_id(self.geometry.segment(block));
        BlockLocation::new(segment, block, self.geometry)
    }

    fn block_length(&self, block: Block) -> u64 {
        let length = self.length().unwrap_or(u64::MAX);
        let rest = length.saturating_sub(self.geometry.offset(block));
        rest.min(self.geometry.block_size())
    }

    /// The length of the file for `block`. It is final from the start, so that one map serves for the
    /// file's whole life. Only the file of a part of unknown length grows with each block.
    pub(super) fn file_length(&self, block: Block) -> u64 {
        let (geometry, mut length) = (self.geometry, self.length());
        if geometry.is_flat() {
            length.get_or_insert(geometry.offset(block + 1));
        }
        let bytes = geometry.segment_bytes(geometry.segment(block), length);
        segment::file_length(bytes.end - bytes.start)
    }

    /// A segment's file that is shorter than this has lost some of its `present` blocks.
    pub(super) fn least_file_length(&self, index: u32, present: BlockSet) -> u64 {
        let Some(last) = present.checked_ilog2() else {
            return 0;
        };
        let last = self.geometry.segment_blocks(index).start + last.into();
        self.place(last).offset + self.block_length(last)
    }

    /// The stored blocks of a segment.
    pub(super) fn present(&self, index: u32) -> BlockSet {
        self.slots.read().get(index).map_or(0, |slot| slot.present)
    }

    pub(super) fn has_file(&self, index: u32) -> bool {
        self.slots.read().get(index).is_some()
    }

    pub(super) fn has_files(&self) -> bool {
        !self.slots.read().from(0).is_empty()
    }

    pub(super) fn note_file(&self, index: u32) {
        let slot = SegmentSlot::new(index, 0, Checked::default());
        self.slots.write().insert(slot);
    }

    /// A block has been written, which took its file from one stamp to another.
    pub(super) fn note_block(&self, place: BlockLocation, (before, after): (Stamp, Stamp)) {
        if let Some(slot) = self.slots.write().get_mut(place.segment.index) {
            slot.present |= place.bit();
            slot.note_stamp(before);
            slot.checked.stamp = after;
        }
    }

    pub(super) fn close(&self, index: u32) {
        let mut slots = self.slots.write();
        let kept = slots.get_mut(index).and_then(|slot| slot.kept.take());
        drop((slots, kept));
    }

    /// Treats a segment as absent, and tells whether it was present.
    pub(super) fn forget(&self, index: u32) -> bool {
        let slot = self.slots.write().remove(index);
        let id = self.segment_id(index);
        self.disk.index.set_checked(id, Checked::default());
        self.disk.losses.note(self.id);
        slot.is_some()
    }

    /// Tells whether the head on disk needs an update. A description that has outgrown its room
    /// is not stored; the old one still holds, and is merely revalidated sooner.
    pub(super) fn set_description(&self, description: Bytes) -> bool {
        let mut described = self.described.lock();
        if described.room == 0 {
            described.room = head::room_for(&description);
        }
        if head::fits(&description, described.room) {
            described.description = Some(description);
            described.current = false;
        }
        !described.current && self.has_files()
    }

    /// The head to write, if the disk lacks the present one, and whether it replaces another.
    pub(super) fn take_unwritten_head(&self) -> Option<(HeadFile, bool)> {
        let mut described = self.described.lock();
        if described.current {
            return None;
        }
        let length = self.length()?;
        let head = HeadFile {
            version: self.version,
            geometry: self.geometry,
            length,
            description: described.description.clone()?,
        };
        let replaces = described.listed;
        (described.listed, described.current) = (true, true);
        Some((head, replaces))
    }

    /// Hands it its description again, in case its head has to be written anew. Call this before a
    /// block is queued.
    pub fn remind(&self, description: impl FnOnce() -> Bytes) {
        if self.described.lock().description.is_some() {
            return;
        }
        let (description, mut described) = (description(), self.described.lock());
        if head::fits(&description, described.room) {
            described.description.get_or_insert(description);
        }
    }

    /// Frees the description, if it is on disk and no block is to follow.
    pub(super) fn drop_description(&self) {
        let is_whole = self.is_whole();
        let mut described = self.described.lock();
        if described.current && is_whole {
            described.description = None;
        }
    }

    pub(super) fn set_listed(&self, listed: bool) {
        let mut described = self.described.lock();
        (described.listed, described.current) = (listed, listed);
    }
}
