//! Keeps what a planner has chosen. Whatever room that leaves holds other things, under LRU.

use std::collections::{BTreeMap, BTreeSet};

use super::ranking::{Ranking, Unit, Valuation};
use super::{CacheBudget, CacheVerdict, Policy, Purpose, ResidentSet, Segment};
use crate::ids::{SegmentId, TitleId, TrackId};
use crate::time::Time;

const UNPLANNED: usize = 0;
const PLANNED: usize = 1;

/// The first `length` bytes of a track.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Keep {
    pub title: TitleId,
    pub track: TrackId,
    pub length: u64,
}

#[derive(Default)]
struct Plan {
    lengths: BTreeMap<(TitleId, TrackId), u64>,
    /// When each title resident was last played, since it came there.
    played: BTreeMap<TitleId, Time>,
}

impl Plan {
    fn has(&self, title: TitleId, segment: &Segment) -> bool {
        match segment.track {
            TrackId::PREAMBLE => self
                .lengths
                .range((title, TrackId(0))..=(title, TrackId::PREAMBLE))
                .next()
                .is_some(),
            track => self
                .lengths
                .get(&(title, track))
                .is_some_and(|length| segment.start < *length),
        }
    }
}

impl Valuation for Plan {
    fn rank(&mut self, unit: Unit, first: &Segment) -> (usize, u64) {
        let class = if self.has(unit.title, first) {
            PLANNED
        } else {
            UNPLANNED
        };
        (class, self.played.get(&unit.title).map_or(0, |time| time.0))
    }
}

pub struct Planned {
    ranking: Ranking<Plan>,
    /// Tracks that have left the plan, or part of which has, while their titles were being played.
    leaving: BTreeSet<(TitleId, TrackId)>,
}

impl Planned {
    pub fn new(budget: CacheBudget) -> Self {
        Self {
            ranking: Ranking::new(budget, Plan::default()),

            leaving: BTreeSet::new(),
        }
    }

    /// The least recent units of `classes` that add up to `needed` bytes, and what they do add up to.
    fn victims(&self, classes: &[usize], needed: u64, spared: Option<TitleId>) -> (Vec<Unit>, u64) {
        let mut freed = 0;
        let units = classes
            .iter()
            .flat_map(|class| self.ranking.lowest(*class, spared))
            .map(|(_, unit)| unit);
        let victims = units.take_while(|unit| {
            let is_needed = freed < needed;
            freed += if is_needed {
                self.ranking.charge(*unit)
            } else {
                0
            };
            is_needed
        });
        (victims.collect(), freed)
    }

    fn evict(&mut self, victims: Vec<Unit>) -> Vec<SegmentId> {
        let titles: Vec<TitleId> = victims.iter().map(|unit| unit.title).collect();
        let evicted = self.ranking.evict(victims);
        titles
            .into_iter()
            .for_each(|title| self.forget_if_gone(title));
        evicted
    }

    fn forget_if_gone(&mut self, title: TitleId) {
        if self.resident().title(title).is_none() {
            self.ranking.valuation.played.remove(&title);
        }
    }
}

impl Policy for Planned {
    fn resident(&self) -> &ResidentSet {
        &self.ranking.resident
    }

    fn edit(&mut self, title: TitleId, change: &mut dyn FnMut(&mut ResidentSet)) {
        self.ranking.edit(title, change);
        self.forget_if_gone(title);
    }

    fn note_viewing(&mut self, title: TitleId, _: Purpose, now: Time) {
        self.ranking.valuation.played.insert(title, now);
    }

    fn note_idle(&mut self, title: TitleId) -> Vec<SegmentId> {
        let tracks: Vec<_> = self
            .leaving
            .extract_if((title, TrackId(0))..=(title, TrackId::PREAMBLE), |_| true)
            .collect();
        let segments = self
            .resident()
            .title(title)
            .into_iter()
            .flat_map(|own| &own.segments);
        let left = segments.filter(|segment| {
            tracks.contains(&(title, segment.track)) && !self.ranking.valuation.has(title, segment)
        });
        self.evict(
            left.map(|segment| self.ranking.unit(title, segment))
                .collect(),
        )
    }

    fn make_room(&mut self, title: TitleId, segment: &Segment, _: Time) -> CacheVerdict {
        let needed =
            (self.resident().used() + segment.charge).saturating_sub(self.resident().capacity());
        match self.victims(&[UNPLANNED], needed, Some(title)) {
            (victims, freed) if freed >= needed => CacheVerdict::Keep(self.evict(victims)),
            _ => CacheVerdict::Refuse,
        }
    }

    fn resize(&mut self, capacity: u64) {
        self.ranking.resident.resize(capacity);
    }

    fn trim(&mut self) -> Vec<SegmentId> {
        let (victims, _) = self.victims(
            &[UNPLANNED, PLANNED],
            self.resident()
                .used()
                .saturating_sub(self.resident().capacity()),
            None,
        );
        self.evict(victims)
    }

    fn follow(&mut self, keeps: Vec<Keep>) -> Vec<SegmentId> {
        let lengths: BTreeMap<_, _> = keeps
            .into_iter()
            .map(|keep| ((keep.title, keep.track), keep.length))
            .collect();
        let before = &self.ranking.valuation.lengths;
        self.leaving.extend(
            before
                .iter()
                .filter(|(track, length)| lengths.get(*track) < Some(*length))
                .map(|(track, _)| *track),
        );
        let titles: BTreeSet<TitleId> = before
            .keys()
            .chain(lengths.keys())
            .map(|(title, _)| *title)
            .collect();
        self.ranking.revalue(&titles, |plan| plan.lengths = lengths);
        let idle: Vec<TitleId> = titles
            .into_iter()
            .filter(|title| !self.resident().is_playing(*title))
            .collect();
        idle.into_iter()
            .flat_map(|title| self.note_idle(title))
            .collect()
    }
}
