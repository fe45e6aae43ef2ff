//! Brings a stored object into memory, and leaves what has been learned of it to the index.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use rustix::fs::fstat;

use super::StoredObject;
use super::slot::SegmentSlot;
use crate::geometry::Block;
use crate::ids::ObjectId;
use crate::store::access::Access;
use crate::store::folder::{FileName, is_out_of_files};
use crate::store::head::HeadFile;
use crate::store::{Disk, segment};

impl StoredObject {
    pub(in crate::store) fn load(
        disk: &Arc<Disk>,
        id: ObjectId,
        access: Access,
    ) -> io::Result<Option<(Arc<Self>, Bytes)>> {
        if disk.is_undeleted(FileName::Head(id)) {
            return Ok(None);
        }
        let Some(head) = HeadFile::read(&disk.folder, id, access)? else {
            return Ok(None);
        };
        if let Some(stored) = disk.live(id, head.version) {
            return Ok(Some((stored, head.description)));
        }
        let stored = Self::new(disk, id, head.version, head.geometry, Some(head.length));
        stored.set_description(head.description.clone());
        stored.set_listed(true);
        for index in stored.segments_to_look_for() {
            match stored.read_slot(index, access) {
                Ok(slot) => stored.slots.write().insert(slot),
                Err(error) if access == Access::Cached || is_out_of_files(&error) => {
                    return Err(error);
                }
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(_) => disk.metrics.corrupt_blocks.inc(),
            }
        }
        stored.drop_description();
        Ok(Some((stored, head.description)))
    }

    fn segments_to_look_for(&self) -> Vec<u32> {
        let last = self.geometry.segment(Block(self.end().0 - 1));
        if !self.disk.is_scanned() {
            return (0..=last).collect();
        }
        let known = self.disk.index.segments_of(self.id, Some(self.version));
        let indexes = known.iter().map(|id| id.index);
        indexes.filter(|index| *index <= last).collect()
    }

    fn read_slot(&self, index: u32, access: Access) -> io::Result<SegmentSlot> {
        let (id, blocks) = (self.segment_id(index), self.geometry.segment_blocks(index));
        let mut checked = self.disk.index.checked(id);
        // Its table could say no more, and the first read will notice if the file has changed.
        if u64::from(checked.blocks.count_ones()) == blocks.end.min(self.end()) - blocks.start {
            return Ok(SegmentSlot::new(index, checked.blocks, checked));
        }
        let file = self.disk.folder.open_file(FileName::Segment(id), access)?;
        self.disk.index.note(id);
        let present = segment::read_table(&file, access)?;
        if (fstat(&file)?.st_size as u64) < self.least_file_length(index, present) {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        checked.blocks &= present;
        Ok(SegmentSlot::new(index, present, checked))
    }
}

impl Drop for StoredObject {
    fn drop(&mut self) {
        let (disk, is_whole) = (&self.disk, self.is_whole());
        for slot in self.slots.read().from(0) {
            disk.index
                .set_checked(self.segment_id(slot.index), slot.checked);
        }
        let is_listed = self.described.lock().listed;
        disk.index
            .set_whole(self.id, self.version, is_whole && is_listed);
        disk.live
            .remove_if(&(self.id, self.version), |_, live| live.strong_count() == 0);
    }
}
