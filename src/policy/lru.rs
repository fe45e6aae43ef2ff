//! The two baselines of Wu, Yu and Wolf: whole titles under LRU, and prefixes and suffixes under
//! an LRU each. Both keep whatever is read.

use super::resident::Tier;
use super::{CacheBudget, CacheVerdict, Policy, ResidentSet, Segment};
use crate::ids::{SegmentId, TitleId};
use crate::time::Time;

pub struct Lru {
    resident: ResidentSet,
}

impl Lru {
    pub fn whole_titles(budget: CacheBudget) -> Self {
        let resident = ResidentSet::new(budget.capacity, 0.0);
        Self { resident }
    }

    pub fn prefix_suffix(budget: CacheBudget) -> Self {
        let resident = ResidentSet::new(budget.capacity, budget.opening_share);
        Self { resident }
    }
}

impl Policy for Lru {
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

    fn make_room(&mut self, title: TitleId, segment: &Segment, _: Time) -> CacheVerdict {
        displace_oldest(&mut self.resident, title, segment)
    }
}

/// Makes room for `segment` at the cost of the least recent titles of its tier.
pub(super) fn displace_oldest(
    resident: &mut ResidentSet,
    title: TitleId,
    segment: &Segment,
) -> CacheVerdict {
    let later = match resident.tier(segment) {
        Tier::Openings => 0,
        Tier::Later => resident.later_excess(segment.charge),
    };
    let openings = resident.opening_excess(segment.charge, later);
    if !resident.can_free(Tier::Later, later, title)
        || !resident.can_free(Tier::Openings, openings, title)
    {
        return CacheVerdict::Refuse;
    }
    let mut evicted = resident.evict_oldest(Tier::Later, later, Some(title));
    let openings = resident.opening_excess(segment.charge, 0);
    evicted.extend(resident.evict_oldest(Tier::Openings, openings, Some(title)));
    CacheVerdict::Keep(evicted)
}
