//! A resident set whose stretches are kept in order of a value, for the policies that evict by one.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::{CacheBudget, ResidentSet, Segment};
use crate::geometry::Geometry;
use crate::ids::{SegmentId, TitleId, TrackId};

pub const CLASSES: usize = 3;

/// One stretch of one track: the segments that start in it are valued and evicted together. Of two
/// in one title, the higher layer and then the later one sorts first, and so goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Unit {
    pub title: TitleId,
    track: Reverse<TrackId>,
    stretch: Reverse<u32>,
}

impl Unit {
    pub fn new(title: TitleId, track: TrackId, stretch: u32) -> Self {
        Self {
            title,
            track: Reverse(track),
            stretch: Reverse(stretch),
        }
    }

    /// The first and the last that a title can have.
    pub fn all_of(title: TitleId) -> std::ops::RangeInclusive<Self> {
        Self::new(title, TrackId(u32::MAX), u32::MAX)..=Self::new(title, TrackId(0), 0)
    }

    pub fn track(self) -> TrackId {
        self.track.0
    }

    pub fn stretch(self) -> u32 {
        self.stretch.0
    }
}

/// A policy's opinion of a unit. It must not change while the unit's title is idle.
pub trait Valuation {
    /// The unit's class, and its place there; lower goes first. `first` is its first segment.
    fn rank(&mut self, unit: Unit, first: &Segment) -> (usize, u64);
}

pub struct Ranking<V> {
    pub resident: ResidentSet,
    pub valuation: V,
    geometry: Geometry,
    /// The units of idle titles, and their bytes.
    order: [BTreeSet<(u64, Unit)>; CLASSES],
    bytes: [u64; CLASSES],
}

impl<V: Valuation> Ranking<V> {
    pub fn new(budget: CacheBudget, valuation: V) -> Self {
        Self {
            resident: ResidentSet::unordered(budget.capacity),
            valuation,
            geometry: budget.geometry,
            order: Default::default(),
            bytes: [0; CLASSES],
        }
    }

    pub fn unit(&self, title: TitleId, segment: &Segment) -> Unit {
        unit(title, segment, self.geometry)
    }

    /// The cached segments of a unit.
    pub fn segments(&self, unit: Unit) -> &[Segment] {
        let segments = self
            .resident
            .title(unit.title)
            .map_or(&[][..], |title| &title.segments);
        let place =
            |segment: &Segment| (segment.track, self.geometry.block(segment.start).segment());
        let own = (unit.track(), unit.stretch());
        &segments[segments.partition_point(|segment| place(segment) < own)
            ..segments.partition_point(|segment| place(segment) <= own)]
    }

    pub fn charge(&self, unit: Unit) -> u64 {
        self.segments(unit)
            .iter()
            .map(|segment| segment.charge)
            .sum()
    }

    /// What the idle titles have in a class.
    pub fn bytes(&self, class: usize) -> u64 {
        self.bytes[class]
    }

    /// The units of a class that may be evicted, with their places, the first to go first.
    pub fn lowest(
        &self,
        class: usize,
        spared: Option<TitleId>,
    ) -> impl Iterator<Item = (u64, Unit)> {
        self.order[class]
            .iter()
            .copied()
            .filter(move |(_, unit)| Some(unit.title) != spared)
    }

    pub fn edit(&mut self, title: TitleId, change: &mut dyn FnMut(&mut ResidentSet)) {
        self.list(title, false);
        change(&mut self.resident);
        self.list(title, true);
    }

    /// Lets `change` alter the valuation of these titles.
    pub fn revalue(&mut self, titles: &BTreeSet<TitleId>, change: impl FnOnce(&mut V)) {
        titles.iter().for_each(|title| self.list(*title, false));
        change(&mut self.valuation);
        titles.iter().for_each(|title| self.list(*title, true));
    }

    /// Evicts the units, and whatever rested on them.
    pub fn evict(&mut self, mut units: Vec<Unit>) -> Vec<SegmentId> {
        let (mut evicted, geometry) = (Vec::new(), self.geometry);
        units.sort_unstable();
        for own in units.chunk_by(|a, b| a.title == b.title) {
            let title = own[0].title;
            self.edit(title, &mut |resident| {
                evicted.extend(resident.evict(title, |segment| {
                    own.contains(&unit(title, segment, geometry))
                }))
            });
        }
        evicted
    }

    /// Puts an idle title's units into the order, or takes them out.
    fn list(&mut self, id: TitleId, is_listed: bool) {
        let Some(title) = self.resident.title(id).filter(|title| !title.is_playing()) else {
            return;
        };
        let of = |segment: &Segment| unit(id, segment, self.geometry);
        for segments in title.segments.chunk_by(|a, b| of(a) == of(b)) {
            let (unit, charge) = (
                of(&segments[0]),
                segments.iter().map(|segment| segment.charge).sum::<u64>(),
            );
            let (class, place) = self.valuation.rank(unit, &segments[0]);
            if is_listed {
                self.order[class].insert((place, unit));
                self.bytes[class] += charge;
            } else {
                let was_listed = self.order[class].remove(&(place, unit));
                debug_assert!(was_listed, "a unit's value changed while it was idle");
                self.bytes[class] -= charge;
            }
        }
    }
}

fn unit(title: TitleId, segment: &Segment, geometry: Geometry) -> Unit {
    Unit::new(
        title,
        segment.track,
        geometry.block(segment.start).segment(),
    )
}
