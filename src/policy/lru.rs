//! The two baselines of Wu, Yu and Wolf: whole titles under LRU, and prefixes and suffixes under
//! an LRU each. Both keep whatever is read.

use super::shelf::Tier;
use super::{Budget, Policy, Segment, Shelf, Verdict};
use crate::ids::{SegmentId, TitleId};
use crate::time::Time;

pub struct Lru {
    shelf: Shelf,
}

impl Lru {
    pub fn whole_titles(budget: Budget) -> Self {
        let shelf = Shelf::new(budget.capacity, 0.0);
        Self { shelf }
    }

    pub fn prefix_suffix(budget: Budget) -> Self {
        let shelf = Shelf::new(budget.capacity, budget.opening_share);
        Self { shelf }
    }
}

impl Policy for Lru {
    fn shelf(&self) -> &Shelf {
        &self.shelf
    }

    fn edit(&mut self, _: TitleId, change: &mut dyn FnMut(&mut Shelf)) {
        change(&mut self.shelf);
    }

    fn resize(&mut self, capacity: u64) {
        self.shelf.resize(capacity);
    }

    fn trim(&mut self) -> Vec<SegmentId> {
        self.shelf.trim()
    }

    fn make_room(&mut self, title: TitleId, segment: &Segment, _: Time) -> Verdict {
        displace_oldest(&mut self.shelf, title, segment)
    }
}

/// Makes room for `segment` at the cost of the least recent titles of its tier.
pub(super) fn displace_oldest(shelf: &mut Shelf, title: TitleId, segment: &Segment) -> Verdict {
    let later = match shelf.tier(segment) {
        Tier::Openings => 0,
        Tier::Later => shelf.later_excess(segment.charge),
    };
    let openings = shelf.opening_excess(segment.charge, later);
    if !shelf.can_free(Tier::Later, later, title)
        || !shelf.can_free(Tier::Openings, openings, title)
    {
        return Verdict::Refuse;
    }
    let mut evicted = shelf.evict_oldest(Tier::Later, later, Some(title));
    let openings = shelf.opening_excess(segment.charge, 0);
    evicted.extend(shelf.evict_oldest(Tier::Openings, openings, Some(title)));
    Verdict::Keep(evicted)
}
