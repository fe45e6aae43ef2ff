//! The segment files that exist, and what is known of each while its object is not in memory.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use parking_lot::{Mutex, MutexGuard};

use super::access::Stamp;
use super::segment::BlockSet;
use crate::ids::{ObjectId, SegmentId, Version};

const SHARDS: usize = 64;

/// The blocks of a file whose checksums have held, for as long as the file has this stamp.
/// Packed, since every cached file has one.
#[derive(Clone, Copy, Default)]
#[repr(Rust, packed)]
pub struct Checked {
    pub stamp: Stamp,
    pub blocks: BlockSet,
}

#[derive(Default)]
struct IndexEntry {
    checked: Checked,
    /// Its object had all its blocks when it was last looked at, and has lost no file since.
    is_of_whole: bool,
    /// The store's caller knows of it, and so counts its space.
    is_claimed: bool,
}

type Shard = BTreeMap<SegmentId, IndexEntry>;

pub struct Index([Mutex<Shard>; SHARDS]);

impl Default for Index {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Mutex::default()))
    }
}

/// The ids that the files of one version of an object can have, or of all its versions.
fn ids_of(object: ObjectId, version: Option<Version>) -> RangeInclusive<SegmentId> {
    let (first, last) = version.map_or((Version(0), Version(u32::MAX)), |own| (own, own));
    let id = |version, index| SegmentId {
        object,
        version,
        index,
    };
    id(first, 0)..=id(last, u32::MAX)
}

impl Index {
    fn shard(&self, object: ObjectId) -> MutexGuard<'_, Shard> {
        self.0[object.0 as usize % SHARDS].lock()
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|shard| shard.lock().len()).sum()
    }

    pub fn segments_of(&self, object: ObjectId, version: Option<Version>) -> Vec<SegmentId> {
        let shard = self.shard(object);
        let own = shard.range(ids_of(object, version));
        own.map(|(id, _)| *id).collect()
    }

    /// Adds a file that the scan may not have come to yet, since a purge must find every file.
    pub fn note(&self, id: SegmentId) {
        self.shard(id.object).entry(id).or_default();
    }

    /// Adds a file and has its space counted. Tells whether it was not counted before.
    pub fn claim(&self, id: SegmentId) -> bool {
        let mut shard = self.shard(id.object);
        !std::mem::replace(&mut shard.entry(id).or_default().is_claimed, true)
    }

    /// Has the space of an object's known files counted, and returns those that were not before.
    pub fn claim_all(&self, object: ObjectId, version: Version) -> Vec<SegmentId> {
        let mut shard = self.shard(object);
        let mut claimed = Vec::new();
        for (id, entry) in shard.range_mut(ids_of(object, Some(version))) {
            if !std::mem::replace(&mut entry.is_claimed, true) {
                claimed.push(*id);
            }
        }
        claimed
    }

    pub fn remove(&self, id: SegmentId) {
        self.shard(id.object).remove(&id);
        self.set_whole(id.object, id.version, false);
    }

    pub fn checked(&self, id: SegmentId) -> Checked {
        let shard = self.shard(id.object);
        shard
            .get(&id)
            .map(|entry| entry.checked)
            .unwrap_or_default()
    }

    pub fn set_checked(&self, id: SegmentId, checked: Checked) {
        if let Some(entry) = self.shard(id.object).get_mut(&id) {
            entry.checked = checked;
        }
    }

    pub fn is_whole(&self, object: ObjectId) -> bool {
        let shard = self.shard(object);
        let mut own = shard.range(ids_of(object, None));
        own.any(|(_, entry)| entry.is_of_whole)
    }

    pub fn set_whole(&self, object: ObjectId, version: Version, is_whole: bool) {
        let mut shard = self.shard(object);
        if let Some((_, first)) = shard.range_mut(ids_of(object, Some(version))).next() {
            first.is_of_whole = is_whole;
        }
    }
}
