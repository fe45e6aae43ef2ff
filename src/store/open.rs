//! Segment files that are open and mapped, and the bound on their number.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rustix::fs::{Stat, fstat};

use super::object::StoredObject;
use crate::source::Mapping;
use crate::time::Time;

/// For how long, in microseconds, a block found in the page cache is assumed to stay there.
const RESIDENCY_PERIOD: u64 = 2_000_000;

/// The mark of a block whose checksum has not been checked.
const UNCHECKED: u32 = 0;

/// A mapped segment file, and which of its blocks may be sent without a look at the disk.
pub struct OpenSegment {
    pub mapping: Arc<Mapping>,
    file_length: u64,
    /// The file's modification time when it was last as strata left it.
    modified: AtomicI64,
    /// For each block, the period in which it was last seen checked and resident.
    seen: Box<[AtomicU32]>,
    used: AtomicBool,
}

/// The present residency period.
pub fn period() -> u32 {
    (Time::roughly_now().0 / RESIDENCY_PERIOD) as u32
}

fn modified(stat: &Stat) -> i64 {
    stat.st_mtime
        .wrapping_mul(1_000_000_000)
        .wrapping_add(stat.st_mtime_nsec as i64)
}

impl OpenSegment {
    pub fn new(file: File, blocks: u64) -> io::Result<Self> {
        let stat = fstat(&file)?;
        Ok(Self {
            mapping: Arc::new(Mapping::new(file)?),
            file_length: stat.st_size as u64,
            modified: AtomicI64::new(modified(&stat)),
            seen: (0..blocks).map(|_| AtomicU32::new(UNCHECKED)).collect(),
            used: AtomicBool::new(true),
        })
    }

    /// Whether the file still exists at its full length. The end of a cut file reads as zeros
    /// through a map, so every read asks. If someone else has written to the file, its blocks
    /// have to pass their checksums again.
    pub fn is_intact(&self) -> bool {
        let Ok(stat) = fstat(self.mapping.file()) else {
            return false;
        };
        if self.modified.load(Relaxed) != modified(&stat) {
            self.seen
                .iter()
                .for_each(|seen| seen.store(UNCHECKED, Relaxed));
            self.modified.store(modified(&stat), Relaxed);
        }
        if !self.used.load(Relaxed) {
            self.used.store(true, Relaxed);
        }
        stat.st_nlink > 0 && stat.st_size as u64 == self.file_length
    }

    /// Accepts the file's modification time after strata's own write.
    pub fn note_write(&self) {
        if let Ok(stat) = fstat(self.mapping.file()) {
            self.modified.store(modified(&stat), Relaxed);
        }
    }

    pub fn mark_checked(&self, slot: usize) {
        self.seen[slot].store(period(), Relaxed);
    }

    /// Whether the block in `slot`, at `bytes` of the file, is checked and in the page cache.
    pub fn is_ready(&self, slot: usize, bytes: Range<usize>, period: u32) -> bool {
        match self.seen[slot].load(Relaxed) {
            UNCHECKED => false,
            seen if seen == period => true,
            seen => {
                self.mapping.is_resident(bytes)
                    && self.seen[slot].compare_exchange(seen, period, Relaxed, Relaxed)
                        != Err(UNCHECKED)
            }
        }
    }
}

/// An open file, and the segment of the object that holds it open.
struct OpenFileOwner {
    file: Weak<OpenSegment>,
    object: Weak<StoredObject>,
    segment: u32,
}

/// Closes the files that have gone unused, by the second-chance rule, to stay under a limit.
pub struct OpenFiles {
    limit: AtomicUsize,
    holders: Mutex<VecDeque<OpenFileOwner>>,
}

impl OpenFiles {
    pub fn new(limit: usize) -> Self {
        Self {
            limit: limit.into(),
            holders: Mutex::default(),
        }
    }

    pub fn add(&self, file: &Arc<OpenSegment>, object: &Arc<StoredObject>, segment: u32) {
        self.close_down_to(self.limit.load(Relaxed).saturating_sub(1));
        let (file, object) = (Arc::downgrade(file), Arc::downgrade(object));
        self.holders.lock().push_back(OpenFileOwner {
            file,
            object,
            segment,
        });
    }

    pub fn set_limit(&self, limit: usize) {
        self.limit.store(limit, Relaxed);
        self.close_down_to(limit);
    }

    pub fn shed(&self) {
        let open = self.holders.lock().len();
        self.close_down_to(open / 2);
    }

    fn close_down_to(&self, count: usize) {
        let mut holders = self.holders.lock();
        let mut chances = holders.len();
        while holders.len() > count
            && let Some(holder) = holders.pop_front()
        {
            let (Some(file), Some(object)) = (holder.file.upgrade(), holder.object.upgrade())
            else {
                continue;
            };
            if chances > 0 && file.used.swap(false, Relaxed) {
                chances -= 1;
                holders.push_back(holder);
            } else {
                object.close(holder.segment);
            }
        }
    }
}
