//! The segment files that stay open between reads, and the bound on their number.
//!
//! A read that finds no place free closes its file again, and waits for nobody. Places are freed
//! beside the reads and at a bounded rate, so a library far larger than the limit costs no churn.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use crossbeam_queue::SegQueue;

use super::object::StoredObject;
use crate::source::CacheFile;

/// While reads find no place free, each review looks at one in so many of the open files.
const REVIEWED: usize = 16;

/// An open file that has one of the places.
pub struct KeptFile {
    file: Arc<CacheFile>,
    is_used: AtomicBool,
    count: Arc<AtomicUsize>,
}

impl KeptFile {
    pub fn take_for_read(&self) -> Arc<CacheFile> {
        if !self.is_used.load(Relaxed) {
            self.is_used.store(true, Relaxed);
        }
        self.file.clone()
    }
}

impl Drop for KeptFile {
    fn drop(&mut self) {
        self.count.fetch_sub(1, Relaxed);
    }
}

/// A kept file, and the segment of the object that holds it open.
struct Holder {
    file: Weak<KeptFile>,
    object: Weak<StoredObject>,
    segment: u32,
}

pub struct OpenFiles {
    limit: AtomicUsize,
    count: Arc<AtomicUsize>,
    /// A read has found no place free since the last review.
    is_crowded: AtomicBool,
    /// In the order of the second-chance rule.
    holders: SegQueue<Holder>,
}

impl OpenFiles {
    pub fn new(limit: usize) -> Self {
        Self {
            limit: limit.into(),
            count: Arc::default(),
            is_crowded: AtomicBool::new(false),
            holders: SegQueue::new(),
        }
    }

    /// A place for `file`, which is that of a `segment` of `object`, if one is free.
    pub fn keep(
        &self,
        file: &Arc<CacheFile>,
        object: &Arc<StoredObject>,
        segment: u32,
    ) -> Option<Arc<KeptFile>> {
        let one_more = |count| (count < self.limit.load(Relaxed)).then_some(count + 1);
        if self.count.fetch_update(Relaxed, Relaxed, one_more).is_err() {
            if !self.is_crowded.load(Relaxed) {
                self.is_crowded.store(true, Relaxed);
            }
            return None;
        }
        let kept = Arc::new(KeptFile {
            file: file.clone(),
            is_used: AtomicBool::new(false),
            count: self.count.clone(),
        });
        self.holders.push(Holder {
            file: Arc::downgrade(&kept),
            object: Arc::downgrade(object),
            segment,
        });
        Some(kept)
    }

    /// Closes files until at most `limit` are open, and some idle ones if others want their places.
    /// Called every second.
    pub fn review(&self, limit: usize) {
        self.limit.store(limit, Relaxed);
        if self.is_crowded.swap(false, Relaxed) {
            for _ in 0..self.holders.len().div_ceil(REVIEWED) {
                self.look_at_next(|kept| kept.is_used.swap(false, Relaxed));
            }
        }
        // Files that were closed with their objects have left their holders behind.
        if self.holders.len() > 2 * self.count.load(Relaxed) {
            for _ in 0..self.holders.len() {
                self.look_at_next(|_| true);
            }
        }
        self.close_down_to(limit);
    }

    /// Closes half of the files, and keeps no more until the next review.
    pub fn shed(&self) {
        let half = self.count.load(Relaxed) / 2;
        self.limit.fetch_min(half, Relaxed);
        self.close_down_to(half);
    }

    fn close_down_to(&self, count: usize) {
        let chances = self.holders.len();
        for turn in 0..2 * chances {
            if self.count.load(Relaxed) <= count {
                return;
            }
            self.look_at_next(|kept| turn < chances && kept.is_used.swap(false, Relaxed));
        }
    }

    /// Closes the file at the front of the queue, or sends it to the back if it `stays`.
    fn look_at_next(&self, stays: impl FnOnce(&KeptFile) -> bool) {
        if let Some(holder) = self.holders.pop()
            && let Some(kept) = holder.file.upgrade()
        {
            if stays(&kept) {
                self.holders.push(holder);
            } else if let Some(object) = holder.object.upgrade() {
                object.close(holder.segment);
            }
        }
    }
}
