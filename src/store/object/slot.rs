//! What is known of one segment file of an object that is in memory.

use std::sync::Arc;

use smallvec::SmallVec;

use crate::store::access::Stamp;
use crate::store::index::Checked;
use crate::store::open::KeptFile;
use crate::store::segment::BlockSet;
use crate::time::Time;

/// For how long, in microseconds, a block found in the page cache is assumed to stay there.
const RESIDENCY_PERIOD: u64 = 2_000_000;

/// The present residency period.
pub fn period() -> u32 {
    (Time::roughly_now().0 / RESIDENCY_PERIOD) as u32
}

pub struct SegmentSlot {
    pub index: u32,
    pub present: BlockSet,
    pub checked: Checked,
    /// The blocks that have been seen in the page cache in the period `seen_in`.
    resident: BlockSet,
    seen_in: u32,
    /// The period from which no read from the disk can still be under way, the kernel's own
    /// read-ahead included.
    pub quiet_from: u32,
    pub kept: Option<Arc<KeptFile>>,
}

impl SegmentSlot {
    pub fn new(index: u32, present: BlockSet, checked: Checked) -> Self {
        Self {
            index,
            present,
            checked,
            resident: 0,
            seen_in: 0,
            quiet_from: 0,
            kept: None,
        }
    }

    /// The file has been seen with this `stamp`. If someone else has changed it, its blocks have to
    /// pass their checksums again.
    pub fn note_stamp(&mut self, stamp: Stamp) {
        if { self.checked.stamp } != stamp {
            self.checked = Checked { stamp, blocks: 0 };
        }
    }

    pub fn resident(&self, period: u32) -> BlockSet {
        if self.seen_in == period {
            self.resident
        } else {
            0
        }
    }

    pub fn note_resident(&mut self, blocks: BlockSet, period: u32) {
        self.resident = self.resident(period) | blocks;
        self.seen_in = period;
    }
}

/// An object's slots, in order. Most objects have one.
#[derive(Default)]
pub struct Slots(SmallVec<[SegmentSlot; 1]>);

impl Slots {
    fn position(&self, index: u32) -> Result<usize, usize> {
        self.0.binary_search_by_key(&index, |slot| slot.index)
    }

    pub fn get(&self, index: u32) -> Option<&SegmentSlot> {
        Some(&self.0[self.position(index).ok()?])
    }

    pub fn get_mut(&mut self, index: u32) -> Option<&mut SegmentSlot> {
        let at = self.position(index).ok()?;
        Some(&mut self.0[at])
    }

    /// Those of the segments from `index` on.
    pub fn from(&self, index: u32) -> &[SegmentSlot] {
        let (Ok(at) | Err(at)) = self.position(index);
        &self.0[at..]
    }

    pub fn insert(&mut self, slot: SegmentSlot) {
        match self.position(slot.index) {
            Ok(at) => self.0[at] = slot,
            Err(at) => self.0.insert(at, slot),
        }
    }

    pub fn remove(&mut self, index: u32) -> Option<SegmentSlot> {
        Some(self.0.remove(self.position(index).ok()?))
    }
}
