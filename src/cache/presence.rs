//! What the cache has of an object, without asking the origin.

use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use http::StatusCode;

use super::object::Object;
use super::{Cache, CacheKey};
use crate::geometry::Block;
use crate::ids::{ObjectId, Version};
use crate::title::Placer;

/// How much of an object or a track is cached.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Coverage {
    Nothing,
    Some,
    All,
}

impl Cache {
    /// Whether all of an object is known to be on disk, without a look at the disk.
    pub fn is_whole(&self, id: ObjectId) -> bool {
        match self.table.loaded(id) {
            Some(entry) => entry.current().is_some_and(|own| own.stored.is_whole()),
            None => self.store.was_whole(id),
        }
    }

    /// The same, for a caller who asks again and again and keeps a `memo` for the object, zero at first.
    /// While the store has lost nothing since the memo was written, no lookup is needed.
    pub fn is_still_whole(&self, id: ObjectId, memo: &AtomicU32) -> bool {
        let losses = self.store.losses().of(id);
        if memo.load(Relaxed) == losses {
            return true;
        }
        let is_whole = self.is_whole(id);
        if is_whole {
            memo.store(losses, Relaxed);
        }
        is_whole
    }

    /// Whether this version of an object is the one in use.
    pub fn is_current(&self, (id, version): (ObjectId, Version)) -> bool {
        let object = self.table.get(id).and_then(|entry| entry.current());
        object.is_some_and(|object| object.stored.version == version)
    }

    /// The byte ranges that an object lacks, if it is in use.
    pub fn gaps(&self, id: ObjectId) -> Option<Vec<Range<u64>>> {
        Some(self.gaps_in(&*self.table.get(id)?.current()?))
    }

    /// Loads the object if need be.
    pub async fn coverage(&self, key: &CacheKey) -> Coverage {
        if self.is_whole(key.id) {
            Coverage::All
        } else if self.cached_ranges(key).await.is_empty() {
            Coverage::Nothing
        } else if self.gaps(key.id).is_some_and(|gaps| gaps.is_empty()) {
            Coverage::All
        } else {
            Coverage::Some
        }
    }

    /// The byte ranges that are stored under `key`. This puts the object in use.
    pub async fn cached_ranges(&self, key: &CacheKey) -> Vec<Range<u64>> {
        let Some(object) = self
            .table
            .entry(key)
            .await
            .ok()
            .and_then(|entry| entry.current())
        else {
            return Vec::new();
        };
        let (length, mut start) = (object.length().unwrap_or(0), 0);
        let gaps = self
            .gaps_in(&object)
            .into_iter()
            .chain(std::iter::once(length..length));
        gaps.map(|gap| std::mem::replace(&mut start, gap.end)..gap.start)
            .filter(|range| !range.is_empty())
            .collect()
    }

    /// Gives the object under `key` the place that `placer` knows for it. Tells whether it is all stored.
    pub async fn refile(&self, key: &CacheKey, placer: &impl Placer) -> bool {
        let entry = self.table.entry(key).await;
        let Some(object) = entry.ok().and_then(|entry| entry.current()) else {
            return false;
        };
        if object.status != StatusCode::OK || object.length().is_none() {
            return false;
        }
        self.eviction.place(&object, placer.place(object.length()));
        self.is_whole(key.id)
    }

    /// Blocks on their way to the disk count only if they complete the object.
    pub(super) fn gaps_in(&self, object: &Object) -> Vec<Range<u64>> {
        let (stored, end) = (&object.stored, object.end());
        let is_kept = || {
            !object.placement().is_passing
                && self.buffer.count_with_store(stored, Block(0)..end) == end.0
        };
        let gaps = stored.gaps(end);
        if gaps.is_empty() || is_kept() {
            return Vec::new();
        }
        let offset = |block| {
            object
                .geometry()
                .offset(block)
                .min(object.length().unwrap_or(u64::MAX))
        };
        gaps.into_iter()
            .map(|gap| offset(gap.start)..offset(gap.end))
            .collect()
    }
}
