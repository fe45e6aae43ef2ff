//! The policy of Wu, Yu and Wolf, "Segment-Based Proxy Caching of Multimedia Streams" (2001).
//!
//! Openings are always admitted, and leave as a unit under LRU. A later segment `i` is worth
//! `1 / ((T - T') * i)`, where `T'` is its title's last viewing, and displaces only segments that
//! are worth less. The code compares the inverse, which it calls coldness.

use std::collections::BTreeMap;
use std::time::Duration;

use super::lru::displace_oldest;
use super::resident::{ResidentTitle, Tier};
use super::{CacheBudget, CacheVerdict, Policy, ResidentSet, Segment};
use crate::geometry::Geometry;
use crate::ids::{SegmentId, TitleId};
use crate::time::Time;

/// How many titles at the bottom of the LRU stack compete to be evicted from (section 2.4).
const CANDIDATES: usize = 8;

pub struct SegmentPolicy {
    resident: ResidentSet,
    geometry: Geometry,
}

/// The later segments of a title that may be evicted, as bytes by the paper's segment number.
struct Tail {
    title: TitleId,
    age: Duration,
    bytes: BTreeMap<u32, u64>,
}

impl Tail {
    fn coldness(&self) -> f64 {
        let last = self.bytes.last_key_value();
        last.map_or(0.0, |(rank, _)| coldness(self.age, *rank))
    }
}

fn coldness(since_last_viewing: Duration, rank: u32) -> f64 {
    since_last_viewing.as_secs_f64() * f64::from(rank)
}

/// The paper's `i`. It keeps doubling where the store's files stop, and spans the parts of a
/// track, so several stored segments may share one; they are evicted together.
fn rank(segment: &Segment, geometry: Geometry) -> u32 {
    geometry.block(segment.start).rank().max(1)
}

impl SegmentPolicy {
    pub fn new(budget: CacheBudget) -> Self {
        Self {
            resident: ResidentSet::new(budget.capacity, budget.opening_share),
            geometry: budget.geometry,
        }
    }

    fn tail(&self, id: TitleId, title: &ResidentTitle, now: Time) -> Tail {
        let mut bytes = BTreeMap::new();
        for segment in title
            .segments
            .iter()
            .filter(|s| self.resident.tier(s) == Tier::Later)
        {
            *bytes.entry(rank(segment, self.geometry)).or_default() += segment.charge;
        }
        let age = now - title.last;
        Tail {
            title: id,
            age,
            bytes,
        }
    }

    /// Picks the coldest tail segments, as titles and ranks, until they add up to `needed` bytes.
    /// Gives up if that would take one that is no colder than `limit`.
    fn victims(
        &self,
        spared: TitleId,
        needed: u64,
        limit: f64,
        now: Time,
    ) -> Option<(Vec<(TitleId, u32)>, u64)> {
        let stack = self
            .resident
            .idle(Tier::Later)
            .filter(|(id, _)| *id != spared);
        let mut stack = stack.map(|(id, title)| self.tail(id, title, now));
        let mut tails: Vec<Tail> = Vec::new();
        let (mut victims, mut freed) = (Vec::new(), 0);
        while freed < needed {
            tails.retain(|tail| !tail.bytes.is_empty());
            tails.extend(stack.by_ref().take(CANDIDATES - tails.len()));
            let coldest = tails
                .iter_mut()
                .max_by(|a, b| a.coldness().total_cmp(&b.coldness()));
            let coldest = coldest.filter(|tail| tail.coldness() > limit)?;
            let (rank, bytes) = coldest.bytes.pop_last()?;
            victims.push((coldest.title, rank));
            freed += bytes;
        }
        Some((victims, freed))
    }

    fn admit_later(&mut self, id: TitleId, segment: &Segment, now: Time) -> Option<CacheVerdict> {
        let title = self
            .resident
            .title(id)
            .filter(|title| title.is_continued_by(segment))?;
        // On a first viewing `T'` is minus infinity, and the segment is worth nothing.
        let limit = coldness(title.gap()?, rank(segment, self.geometry));
        let needed = self.resident.later_excess(segment.charge);
        let (victims, freed) = self.victims(id, needed, limit, now)?;
        let borrowed = self.resident.opening_excess(segment.charge, freed);
        if !self.resident.can_free(Tier::Openings, borrowed, id) {
            return None;
        }
        let geometry = self.geometry;
        let tiered = self.resident.tier(&Segment {
            opening: true,
            ..*segment
        }) == Tier::Openings;
        let mut evicted = Vec::new();
        for (title, victim_rank) in victims {
            let in_tail = |s: &Segment| !(tiered && s.opening) && rank(s, geometry) == victim_rank;
            evicted.extend(self.resident.evict(title, in_tail));
        }
        evicted.extend(
            self.resident
                .evict_oldest(Tier::Openings, borrowed, Some(id)),
        );
        Some(CacheVerdict::Keep(evicted))
    }
}

impl Policy for SegmentPolicy {
    fn resident(&self) -> &ResidentSet {
        &self.resident
    }

    fn edit(&mut self, _: TitleId, change: &mut dyn FnMut(&mut ResidentSet)) {
        change(&mut self.resident);
    }

    fn resize(&mut self, capacity: u64) {
        self.resident.resize(capacity);
    }

    fn trim(&mut self) -> Vec<SegmentId> {
        self.resident.trim()
    }

    fn make_room(&mut self, title: TitleId, segment: &Segment, now: Time) -> CacheVerdict {
        if segment.opening {
            displace_oldest(&mut self.resident, title, segment)
        } else {
            self.admit_later(title, segment, now)
                .unwrap_or(CacheVerdict::Refuse)
        }
    }
}
