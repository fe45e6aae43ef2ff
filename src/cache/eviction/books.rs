//! The policy and the room that it has, which change together under one lock.

use std::collections::HashSet;
use std::sync::Arc;

use super::room::Room;
use crate::cache::object::Object;
use crate::geometry::Block;
use crate::ids::{ById, ObjectId, TitleId};
use crate::policy::{CacheVerdict, Policy, Segment};
use crate::time::Time;
use crate::units::Size;

/// What is kept in mind while the folder is scanned.
#[derive(Default)]
pub struct Scan {
    /// The objects that have been changed since the start. What the scan reads of them may be out of date.
    pub touched: HashSet<ObjectId, ById>,
    /// Blocks that there was no room for, though there may be once more has been scanned.
    pub deferred: Vec<(Arc<Object>, Block)>,
    /// The bytes that it has found so far, and those of misses that have displaced some.
    found: u64,
    displacing: u64,
}

pub struct Books {
    pub policy: Box<dyn Policy>,
    pub room: Room,
    /// `None` once the scan has ended.
    pub scan: Option<Scan>,
    /// The operator has been told that the disk is too small.
    pub has_warned: bool,
    /// The folder has a snapshot of the segments, which must not outlive a change to their places.
    pub has_snapshot: bool,
}

impl Books {
    /// At least what all segments take, once that is known.
    pub fn used(&self) -> Option<u64> {
        Some(self.policy.resident().used() + self.room.unscanned?)
    }

    /// Puts `segment` to the policy. During a scan, misses displace at most half of what has been
    /// found, since a policy with nothing else to choose from would evict what is worth keeping.
    pub fn offer(&mut self, title: TitleId, segment: Segment) -> CacheVerdict {
        let Some(scan) = &mut self.scan else {
            return self.policy.offer(title, segment, Time::now());
        };
        let resident = self.policy.resident();
        let must_displace = resident.held(title, &segment).is_none()
            && resident.used() + segment.charge > resident.capacity();
        let has_choice =
            self.room.unscanned == Some(0) || scan.displacing + segment.charge <= scan.found / 2;
        if self.room.unscanned.is_none() || must_displace && !has_choice {
            return CacheVerdict::Refuse;
        }
        let verdict = self.policy.offer(title, segment, Time::now());
        if must_displace && verdict != CacheVerdict::Refuse {
            scan.displacing += segment.charge;
        }
        verdict
    }

    /// Adds `segments` that were there before the start, of a title that was last viewed at `last`.
    pub fn add_scanned(&mut self, title: TitleId, segments: Vec<Segment>, last: Time) {
        if segments.is_empty() {
            return;
        }
        let charge = segments.iter().map(|segment| segment.charge).sum();
        self.policy
            .alter(title, |resident| resident.restore(title, segments, last));
        if let Some(scan) = &mut self.scan {
            scan.found += charge;
        }
        self.room.note_scanned(charge);
        self.apply_room();
    }

    /// Tells the operator when the disk begins to lack room for the cache, and when that is over.
    pub fn report_room(&mut self) {
        let (usable, size) = (self.room.usable(), Size(self.room.size));
        if !self.has_warned && self.room.is_disk_short() {
            self.has_warned = true;
            tracing::warn!(
                "the disk has room for only {} MiB of cache.size ({size}), so the cache is limited to that; free some space or lower cache.size",
                usable >> 20
            );
        } else if self.has_warned && usable == size.0 {
            self.has_warned = false;
            tracing::info!("the disk has room for cache.size ({size}) again");
        }
    }

    /// Tells the policy of a change in its room.
    pub fn apply_room(&mut self) {
        if self.policy.resident().capacity() != self.room.for_policy() {
            self.policy.resize(self.room.for_policy());
        }
    }
}
