//! One version of one object in the store: which blocks it has, and reading them.

mod read;

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use super::Disk;
use super::folder::is_out_of_files;
use super::head::{self, HeadFile};
use super::open::OpenSegment;
use super::segment::{self, BlockLocation, BlockSet};
use crate::geometry::{Block, Geometry, segment_blocks};
use crate::ids::{ObjectId, SegmentId, Version};
use crate::source::Extent;

/// What a read found without waiting.
pub enum ReadResult {
    Ready(Extent),
    /// The block is stored, but has to be read by [`StoredObject::fetch`].
    Cold,
    Absent,
}

/// A segment that has a file.
struct SegmentSlot {
    file_length: u64,
    present: BlockSet,
    open: Option<Arc<OpenSegment>>,
}

/// The head that an object should have on disk.
#[derive(Default)]
struct PendingHead {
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
    slots: RwLock<BTreeMap<u32, SegmentSlot>>,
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

    pub(super) fn load(disk: &Arc<Disk>, id: ObjectId) -> io::Result<Option<(Arc<Self>, Bytes)>> {
        if disk.undeleted.lock().contains(&disk.folder.head(id)) {
            return Ok(None);
        }
        let Some(head) = HeadFile::read(&disk.folder, id)? else {
            return Ok(None);
        };
        if let Some(stored) = disk.live(id, head.version) {
            return Ok(Some((stored, head.description)));
        }
        let stored = Self::new(disk, id, head.version, head.geometry, Some(head.length));
        stored.set_description(head.description.clone());
        stored.set_listed(true);
        for index in 0..=stored
            .geometry()
            .block(head.length.saturating_sub(1))
            .segment()
        {
            match stored.read_slot(index) {
                Ok(slot) => {
                    stored.slots.write().insert(index, slot);
                    // The scan may not have come this far, and a purge must find every file.
                    disk.index.lock().insert(stored.segment_id(index));
                }
                Err(error) if is_out_of_files(&error) => return Err(error),
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(_) => disk.metrics.corrupt_blocks.inc(),
            }
        }
        Ok(Some((stored, head.description)))
    }

    fn read_slot(&self, index: u32) -> io::Result<SegmentSlot> {
        let file = File::open(self.disk.folder.segment(self.segment_id(index)))?;
        let file_length = file.metadata()?.len();
        if file_length < self.file_length(index) {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(SegmentSlot {
            file_length,
            present: segment::read_table(&file)?,
            open: None,
        })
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

    /// The disk space to set aside for a segment. Each pays for the head, as any may be the last.
    pub fn charge(&self, index: u32) -> u64 {
        segment::space(self.file_length(index)) + self.described.lock().room
    }

    pub fn has(&self, block: Block) -> bool {
        self.count(block..block + 1) == 1
    }

    /// How many of `blocks` are stored.
    pub fn count(&self, blocks: Range<Block>) -> u64 {
        if blocks.is_empty() {
            return 0;
        }
        let slots = self.slots.read();
        let slots = slots.range(blocks.start.segment()..=Block(blocks.end.0 - 1).segment());
        let counts = slots.map(|(index, slot)| {
            let first = segment_blocks(*index).start;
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
        for (index, slot) in self.slots.read().iter() {
            let (first, mut rest) = (segment_blocks(*index).start, slot.present);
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
        BlockLocation::new(self.segment_id(block.segment()), block, self.geometry())
    }

    /// The length that a new file for the segment gets.
    pub(super) fn file_length(&self, index: u32) -> u64 {
        let bytes = self.geometry().segment_bytes(index, self.length());
        segment::file_length(bytes.end - bytes.start)
    }

    /// The length of the segment's file, if it has one.
    pub(super) fn existing_file_length(&self, index: u32) -> Option<u64> {
        self.slots.read().get(&index).map(|slot| slot.file_length)
    }

    pub(super) fn segments(&self) -> Vec<u32> {
        self.slots.read().keys().copied().collect()
    }

    pub(super) fn note_file(&self, index: u32, file_length: u64) {
        self.slots.write().insert(
            index,
            SegmentSlot {
                file_length,
                present: 0,
                open: None,
            },
        );
    }

    pub(super) fn note_block(&self, place: BlockLocation) {
        if let Some(slot) = self.slots.write().get_mut(&place.segment.index) {
            slot.present |= place.bit();
            if let Some(open) = &slot.open {
                open.note_write();
            }
        }
    }

    pub(super) fn close(&self, index: u32) {
        if let Some(slot) = self.slots.write().get_mut(&index) {
            slot.open = None;
        }
    }

    /// Treats a segment as absent, and tells whether it was present.
    pub(super) fn forget(&self, index: u32) -> bool {
        let was_present = self.slots.write().remove(&index).is_some();
        self.disk.losses.note(self.id);
        was_present
    }

    /// Tells whether the head on disk needs an update. A description that has outgrown its room
    /// is not stored; the old one still holds, and is merely revalidated sooner.
    pub(super) fn set_description(&self, description: Bytes) -> bool {
        let mut described = self.described.lock();
        if described.description.is_none() {
            described.room = head::room_for(&description);
        }
        if head::fits(&description, described.room) {
            described.description = Some(description);
            described.current = false;
        }
        !described.current && !self.slots.read().is_empty()
    }

    /// The head to write, if the disk lacks the present one, and whether it replaces another.
    pub(super) fn take_unwritten_head(&self) -> Option<(HeadFile, bool)> {
        let mut described = self.described.lock();
        if described.current {
            return None;
        }
        let description = described.description.clone()?;
        let head = HeadFile {
            version: self.version,
            geometry: self.geometry,
            length: self.length()?,
            description,
        };
        let replaces = described.listed;
        (described.listed, described.current) = (true, true);
        Some((head, replaces))
    }

    pub(super) fn set_listed(&self, listed: bool) {
        let mut described = self.described.lock();
        (described.listed, described.current) = (listed, listed);
    }
}

impl Drop for StoredObject {
    fn drop(&mut self) {
        self.disk
            .live
            .remove_if(&(self.id, self.version), |_, live| live.strong_count() == 0);
    }
}
