//! The media-characteristic-weighted policy of Yu, Zhang, Zhu and Zhang (2003), section III.
//!
//! Every segment is admitted, at the cost of those with the least weight (equation 1). Audio, video
//! and the rest each have a page size and a share of the cache, which moves to where demand is highest.

use std::collections::BTreeMap;

use super::ranking::{CLASSES, Ranking, Unit, Valuation};
use super::{CacheBudget, CacheVerdict, Policy, Purpose, Reach, ResidentSet, Segment};
use crate::ids::{SegmentId, TitleId};
use crate::media::Medium;
use crate::time::Time;

/// In the order of [`Medium`]. Each page size is a multiple of the next smaller.
const MEDIA: [Medium; CLASSES] = [Medium::Audio, Medium::Video, Medium::Other];
const PAGE_SIZES: [u64; CLASSES] = [64 << 10, 256 << 10, 4 << 10];
const FIRST_SHARES: [f64; CLASSES] = [0.1, 0.8, 0.1];
const LEAST_SHARE: f64 = 0.01;

/// The weight of the past in the mean time to re-access, and of tendency against frequency.
const ALPHA: f64 = 0.7;
const BETA: f64 = 0.3;

/// The time to re-access that is assumed before a second access, in seconds.
const FIRST_INTERVAL: f64 = 24.0 * 3600.0;

/// Tendency falls off as a Gaussian, over so many stretches ahead of the latest access and seconds
/// since it. Frequency is scaled to be one half for an access that often.
const TENDENCY_STRETCHES: f64 = 2.0;
const TENDENCY_SECONDS: f64 = 300.0;

/// Weights change with time, so this many of the least frequent are weighed for each eviction.
const CANDIDATES: usize = 16;

/// The shares add up to at least so many bytes after a change of capacity.
const LEAST_DIVIDED: u64 = 1 << 16;

/// Viewings between re-allocations, and the difference in demand, as a share of the highest, that
/// moves one step.
const PERIOD: u32 = 200;
const DELTA: f64 = 0.2;

/// The paper's step is a page or so. A cache of today has too many for that, so a step is as many
/// times the paper's as the cache has thousands of the largest pages.
const PAGES_PER_STEP: u64 = 1000;

#[derive(Clone, Copy)]
struct AccessHistory {
    /// In seconds since the epoch.
    last: f64,
    /// Equation 4, as of `last`.
    mean_interval: f64,
}

impl AccessHistory {
    fn mean_interval_at(self, now: f64) -> f64 {
        (1.0 - ALPHA) * (now - self.last) + ALPHA * self.mean_interval
    }
}

fn seconds(time: Time) -> f64 {
    time.0 as f64 / 1e6
}

/// Only of units that are cached or being played.
#[derive(Default)]
struct Histories {
    units: BTreeMap<Unit, AccessHistory>,
    latest: f64,
}

impl Valuation for Histories {
    /// Frequencies keep their order as time passes, so any one moment will do to compare them.
    fn rank(&mut self, unit: Unit, first: &Segment) -> (usize, u64) {
        const FAR_FUTURE: f64 = 1e11;
        let history = self.units.entry(unit).or_insert(AccessHistory {
            last: self.latest,
            mean_interval: FIRST_INTERVAL,
        });
        (
            first.medium as usize,
            !history.mean_interval_at(FAR_FUTURE).to_bits(),
        )
    }
}

#[derive(Clone, Copy, Default)]
struct MediaClass {
    share: u64,
    used: u64,
    /// Since the last re-allocation.
    hit_bytes: u64,
    missed_bytes: u64,
}

pub struct Mcw {
    ranking: Ranking<Histories>,
    classes: [MediaClass; CLASSES],
    viewings: u32,
}

/// What a title takes of each class, in whole pages.
fn pages(resident: &ResidentSet, title: TitleId) -> [u64; CLASSES] {
    let mut pages = [0; CLASSES];
    for segment in resident
        .title(title)
        .into_iter()
        .flat_map(|title| &title.segments)
    {
        pages[segment.medium as usize] += segment
            .charge
            .next_multiple_of(PAGE_SIZES[segment.medium as usize]);
    }
    pages
}

impl Mcw {
    pub fn new(budget: CacheBudget) -> Self {
        let classes = FIRST_SHARES.map(|share| MediaClass {
            share: (share * budget.capacity as f64) as u64,
            ..MediaClass::default()
        });
        Self {
            ranking: Ranking::new(budget, Histories::default()),

            classes,
            viewings: 0,
        }
    }

    /// Equation 1. Priority is higher for openings, and lower for each layer above the base.
    fn weight(&self, unit: Unit, now: f64) -> f64 {
        let (histories, segment) = (
            &self.ranking.valuation.units,
            self.ranking.segments(unit)[0],
        );
        let priority = segment.medium.priority() * if segment.opening { 2.0 } else { 1.0 }
            / if segment.is_upper {
                f64::from(segment.track.0) + 1.0
            } else {
                1.0
            };
        let frequency =
            TENDENCY_SECONDS / (TENDENCY_SECONDS + histories[&unit].mean_interval_at(now));
        if segment.medium == Medium::Other {
            return priority * ((1.0 - BETA) * frequency);
        }
        let behind = 0..=unit.stretch().min(3 * TENDENCY_STRETCHES as u32);
        let tendencies = behind.filter_map(|distance| {
            let access = histories.get(&Unit::new(
                unit.title,
                unit.track(),
                unit.stretch() - distance,
            ))?;
            Some(
                (-(f64::from(distance) / TENDENCY_STRETCHES).powi(2) / 2.0
                    - ((now - access.last) / TENDENCY_SECONDS).powi(2) / 2.0)
                    .exp(),
            )
        });
        priority * (BETA * tendencies.fold(0.0, f64::max) + (1.0 - BETA) * frequency)
    }

    /// Units that add up to `needed` bytes, from whichever class is furthest over its share. So a
    /// class may borrow what the others leave free. `incoming` are the pages that are to be added.
    fn victims(
        &self,
        needed: u64,
        incoming: [u64; CLASSES],
        spared: Option<TitleId>,
        now: f64,
    ) -> (Vec<Unit>, u64) {
        let mut excess: [i128; CLASSES] = std::array::from_fn(|class| {
            i128::from(self.classes[class].used + incoming[class])
                - i128::from(self.classes[class].share)
        });
        let mut orders: [_; CLASSES] = std::array::from_fn(|class| {
            self.ranking
                .lowest(class, spared)
                .map(|(_, unit)| (self.weight(unit, now), unit))
        });
        let mut candidates: [Vec<(f64, Unit)>; CLASSES] = Default::default();
        let (mut victims, mut freed) = (Vec::new(), 0);
        while freed < needed {
            let mut by_excess = [0, 1, 2];
            by_excess.sort_by_key(|class| -excess[*class]);
            let Some(class) = by_excess.into_iter().find(|class| {
                let room = CANDIDATES - candidates[*class].len();
                candidates[*class].extend(orders[*class].by_ref().take(room));
                !candidates[*class].is_empty()
            }) else {
                break;
            };
            let own = &mut candidates[class];
            let lightest = (0..own.len())
                .min_by(|a, b| own[*a].0.total_cmp(&own[*b].0))
                .unwrap_or(0);
            let (_, unit) = own.remove(lightest);
            let charge = self.ranking.charge(unit);
            (freed, excess[class]) = (freed + charge, excess[class] - i128::from(charge));
            victims.push(unit);
        }
        (victims, freed)
    }

    fn evict(&mut self, victims: Vec<Unit>) -> Vec<SegmentId> {
        let mut evicted = Vec::new();
        for unit in victims {
            let before = pages(self.resident(), unit.title);
            evicted.extend(self.ranking.evict(vec![unit]));
            self.account(unit.title, before);
        }
        evicted
    }

    /// Brings the classes and the histories in line with a title that had `before`.
    fn account(&mut self, title: TitleId, before: [u64; CLASSES]) {
        let after = pages(&self.ranking.resident, title);
        for (class, (before, after)) in self.classes.iter_mut().zip(before.into_iter().zip(after)) {
            class.used = class.used + after - before;
        }
        if !self.resident().is_playing(title) {
            let known = self
                .ranking
                .valuation
                .units
                .range(Unit::all_of(title))
                .map(|(unit, _)| *unit);
            for unit in known
                .filter(|unit| self.ranking.segments(*unit).is_empty())
                .collect::<Vec<_>>()
            {
                self.ranking.valuation.units.remove(&unit);
            }
        }
    }

    /// Equations 5 and 6. Space goes from the class with the least demand to that with the most.
    fn reallocate(&mut self) {
        let demand = |class: usize| {
            let MediaClass {
                share,
                hit_bytes,
                missed_bytes,
                ..
            } = self.classes[class];
            MEDIA[class].priority() * missed_bytes as f64
                / (hit_bytes + missed_bytes).max(1) as f64
                / share.max(1) as f64
        };
        let least = (LEAST_SHARE * self.resident().capacity() as f64) as u64;
        let by_demand = |a: &usize, b: &usize| demand(*a).total_cmp(&demand(*b));
        let giver = (0..CLASSES)
            .filter(|class| self.classes[*class].share > least)
            .min_by(by_demand);
        // A class that leaves its share unused has no demand for more.
        let taker = (0..CLASSES)
            .filter(|class| self.classes[*class].used >= self.classes[*class].share)
            .max_by(by_demand);
        if let Some((giver, taker)) = giver
            .zip(taker)
            .filter(|(giver, taker)| demand(*taker) > demand(*giver))
        {
            let steps = ((demand(taker) - demand(giver)) / (DELTA * demand(taker))) as u64;
            let largest = PAGE_SIZES[Medium::Video as usize];
            let scale = (self.resident().capacity() / largest / PAGES_PER_STEP).max(1);
            let moved = ((PAGE_SIZES[giver] * PAGE_SIZES[taker]).isqrt() * steps * scale)
                .next_multiple_of(largest);
            let moved = moved.min(self.classes[giver].share - least);
            self.classes[giver].share -= moved;
            self.classes[taker].share += moved;
        }
        self.classes
            .iter_mut()
            .for_each(|class| (class.hit_bytes, class.missed_bytes) = (0, 0));
    }
}

impl Policy for Mcw {
    fn resident(&self) -> &ResidentSet {
        &self.ranking.resident
    }

    fn edit(&mut self, title: TitleId, change: &mut dyn FnMut(&mut ResidentSet)) {
        let before = pages(self.resident(), title);
        self.ranking.edit(title, change);
        self.account(title, before);
    }

    fn note_viewing(&mut self, _: TitleId, _: Purpose, now: Time) {
        self.ranking.valuation.latest = seconds(now);
        self.viewings += 1;
        if self.viewings.is_multiple_of(PERIOD) {
            self.reallocate();
        }
    }

    fn reach(&mut self, title: TitleId, reach: Reach, now: Time) {
        let (unit, now) = (Unit::new(title, reach.track, reach.stretch), seconds(now));
        if !self.resident().is_playing(title) {
            return;
        }
        let earlier = self.ranking.valuation.units.get(&unit);
        if earlier.is_some()
            && let Some(segment) = self.ranking.segments(unit).first()
        {
            self.classes[segment.medium as usize].hit_bytes += reach.bytes;
        }
        let mean_interval = earlier.map_or(FIRST_INTERVAL, |history| history.mean_interval_at(now));
        self.ranking.valuation.units.insert(
            unit,
            AccessHistory {
                last: now,
                mean_interval,
            },
        );
    }

    fn make_room(&mut self, title: TitleId, segment: &Segment, now: Time) -> CacheVerdict {
        let (class, mut incoming) = (segment.medium as usize, [0; CLASSES]);
        incoming[class] = segment.charge.next_multiple_of(PAGE_SIZES[class]);
        let needed =
            (self.resident().used() + segment.charge).saturating_sub(self.resident().capacity());
        let (victims, freed) = self.victims(needed, incoming, Some(title), seconds(now));
        if freed < needed {
            return CacheVerdict::Refuse;
        }
        self.classes[class].missed_bytes += segment.end - segment.start;
        CacheVerdict::Keep(self.evict(victims))
    }

    fn resize(&mut self, capacity: u64) {
        // The shares keep their proportions, even while there is no capacity to divide.
        let total: u64 = self.classes.iter().map(|class| class.share).sum();
        let factor = capacity.max(LEAST_DIVIDED) as f64 / total.max(1) as f64;
        for class in &mut self.classes {
            class.share = (class.share as f64 * factor).round() as u64;
        }
        self.ranking.resident.resize(capacity);
    }

    fn trim(&mut self) -> Vec<SegmentId> {
        let excess = self
            .resident()
            .used()
            .saturating_sub(self.resident().capacity());
        let (victims, _) = self.victims(excess, [0; CLASSES], None, self.ranking.valuation.latest);
        self.evict(victims)
    }
}
