//! strata's own policy: keep the stretches that the most viewings have lately reached.
//!
//! A segment displaces only what is worth less, so one-time viewings and crawls take free space and
//! little else. Openings of long titles count many times over, since a miss there delays a start.

mod counts;
mod tuner;

use std::collections::BTreeSet;

use super::ranking::{CLASSES, Ranking, Unit, Valuation};
use super::{CacheBudget, CacheVerdict, Policy, Purpose, Reach, ResidentSet, Segment};
use crate::ids::{SegmentId, TitleId, TrackId};
use crate::time::Time;
use counts::Counts;
use tuner::Tuner;

/// Everything but the openings of long titles; those that have been watched again; and those that
/// have been watched once.
const ORDINARY: usize = 0;
const OPENINGS: usize = 1;
const NEWCOMERS: usize = 2;

/// How many viewings of other bytes a viewing of an opening is worth.
const OPENING_WORTH: f64 = 24.0;

/// The share of the cache up to which each class enjoys that. A crawl can thus displace only the
/// newcomers' share, and takes it from the least watched.
const FAVOURED_SHARES: [f64; CLASSES] = [0.0, 0.2, 0.06];

impl Valuation for Counts {
    fn rank(&mut self, unit: Unit, first: &Segment) -> (usize, u64) {
        let count = self.get_or_assume(unit);
        // Scores are positive, and the bits of such floats sort as they do.
        (class(first, count.is_repeated), { count.score }.to_bits())
    }
}

fn class(segment: &Segment, is_repeated: bool) -> usize {
    match (segment.opening && !segment.is_brief, is_repeated) {
        (false, _) => ORDINARY,
        (true, true) => OPENINGS,
        (true, false) => NEWCOMERS,
    }
}

pub struct Adaptive {
    ranking: Ranking<Counts>,
    tuner: Tuner,
    warming: BTreeSet<TitleId>,
}

impl Adaptive {
    pub fn new(budget: CacheBudget) -> Self {
        let capacity = budget.capacity;
        Self {
            ranking: Ranking::new(budget, Counts::new(capacity)),
            tuner: Tuner::new(capacity),
            warming: BTreeSet::new(),
        }
    }

    /// What a class's scores gain while it has `bytes`.
    fn bonus(&self, class: usize, bytes: u64) -> f64 {
        if (bytes as f64) < FAVOURED_SHARES[class] * self.resident().capacity() as f64 {
            OPENING_WORTH.ln()
        } else {
            0.0
        }
    }

    /// The least valuable units that add up to `needed` bytes, and the score of the best of them.
    /// `None` if that takes one which is worth `limit` or more.
    fn victims(
        &self,
        needed: u64,
        limit: f64,
        spared: Option<TitleId>,
    ) -> Option<(Vec<Unit>, f64)> {
        let mut orders: [_; CLASSES] =
            std::array::from_fn(|class| self.ranking.lowest(class, spared).peekable());
        let mut bytes: [_; CLASSES] = std::array::from_fn(|class| self.ranking.bytes(class));
        let (mut victims, mut freed, mut best) = (Vec::new(), 0, 0.0);
        while freed < needed {
            let worth = |class: usize| {
                Some((
                    f64::from_bits(orders[class].peek()?.0) + self.bonus(class, bytes[class]),
                    class,
                ))
            };
            let (_, class) = (0..CLASSES)
                .filter_map(worth)
                .min_by(|a, b| a.0.total_cmp(&b.0))
                .filter(|(worth, _)| *worth < limit)?;
            let (score, unit) = orders[class].next()?;
            let charge = self.ranking.charge(unit);
            (freed, bytes[class], best) = (
                freed + charge,
                bytes[class] - charge,
                f64::from_bits(score).max(best),
            );
            victims.push(unit);
        }
        Some((victims, best))
    }

    fn forget_ghosts(&mut self) {
        if self.ranking.valuation.is_crowded() {
            let is_ghost = |unit: &Unit| self.ranking.segments(*unit).is_empty();
            let ghosts = self
                .ranking
                .valuation
                .iter()
                .filter(|(unit, _)| is_ghost(unit))
                .collect();
            self.ranking.valuation.forget_least_of(ghosts);
        }
    }
}

impl Policy for Adaptive {
    fn resident(&self) -> &ResidentSet {
        &self.ranking.resident
    }

    fn edit(&mut self, title: TitleId, change: &mut dyn FnMut(&mut ResidentSet)) {
        self.ranking.edit(title, change);
    }

    /// Only a title that is watched again ages the counts. A crawl, however long, ages nothing.
    fn note_viewing(&mut self, title: TitleId, purpose: Purpose, _: Time) {
        if purpose == Purpose::Warming {
            self.warming.insert(title);
            return;
        }
        let counts = &mut self.ranking.valuation;
        let is_repeat = counts.knows(title);
        self.tuner.note_viewing(title, is_repeat);
        if is_repeat {
            counts.age(self.tuner.half_life());
        }
        // Manifests and indexes serve every viewing, though no track leads through them.
        let preamble = Unit::new(title, TrackId::PREAMBLE, 0);
        if counts.get(preamble).is_some() {
            counts.add(preamble);
        }
    }

    fn reach(&mut self, title: TitleId, reach: Reach, _: Time) {
        if self.resident().is_playing(title) {
            self.ranking
                .valuation
                .add(Unit::new(title, reach.track, reach.stretch));
            self.tuner.note_bytes(title, reach.bytes);
            self.forget_ghosts();
        }
    }

    fn note_idle(&mut self, title: TitleId) -> Vec<SegmentId> {
        self.warming.remove(&title);
        Vec::new()
    }

    fn make_room(&mut self, title: TitleId, segment: &Segment, _: Time) -> CacheVerdict {
        let (unit, counts) = (self.ranking.unit(title, segment), &self.ranking.valuation);
        let is_warming = self.warming.contains(&title);
        // What no viewing has reached is only being read ahead, and is offered again when one does.
        let count = counts
            .get(unit)
            .or((segment.track == TrackId::PREAMBLE).then(|| counts.one()));
        let worth = count.map_or(0.0, |count| {
            let class = class(segment, count.is_repeated);
            count.score + self.bonus(class, self.ranking.bytes(class))
        });
        let needed =
            (self.resident().used() + segment.charge).saturating_sub(self.resident().capacity());
        let Some((victims, best)) = self.victims(
            needed,
            if is_warming { f64::INFINITY } else { worth },
            Some(title),
        ) else {
            return CacheVerdict::Refuse;
        };
        if is_warming {
            self.ranking.valuation.raise_above(unit, best);
        }
        CacheVerdict::Keep(self.ranking.evict(victims))
    }

    fn resize(&mut self, capacity: u64) {
        self.ranking.resident.resize(capacity);
        self.tuner.capacity = capacity;
    }

    fn trim(&mut self) -> Vec<SegmentId> {
        let idle = (0..CLASSES).map(|class| self.ranking.bytes(class)).sum();
        let victims = self.victims(
            self.resident()
                .used()
                .saturating_sub(self.resident().capacity())
                .min(idle),
            f64::INFINITY,
            None,
        );
        self.ranking.evict(victims.unwrap_or_default().0)
    }

    fn save_counts(&self, room: u64) -> Option<Vec<u8>> {
        let is_cached = |unit| !self.ranking.segments(unit).is_empty();
        Some(
            self.ranking
                .valuation
                .encode(self.tuner.half_life(), is_cached, room),
        )
    }

    fn load_counts(&mut self, bytes: &[u8]) {
        let (titles, mut half_life) = (self.resident().titles(), None);
        let titles = titles.map(|(id, _)| id).collect();
        self.ranking
            .revalue(&titles, |counts| half_life = counts.decode(bytes));
        if let Some(half_life) = half_life {
            self.tuner.start_from(half_life);
        }
    }
}
