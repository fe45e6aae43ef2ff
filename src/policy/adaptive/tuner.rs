//! Finds the rate of forgetting, by running a shadow cache for each of several and following
//! the one that has lately saved the most. The shadow caches hold whole titles, and only a sample.

use std::collections::{BTreeMap, BTreeSet};
use std::f64::consts::LN_2;

use super::counts::sum;
use crate::ids::TitleId;

/// Half-lives, in repeat viewings, each three times the one before.
const CANDIDATES: usize = 11;
const SHORTEST: f64 = 12.0;

/// The most titles that are followed.
const SAMPLE: usize = 8192;

/// Savings are remembered for this many viewings for each title that fits, and at least the second.
const MEMORY_PER_TITLE: f64 = 40.0;
const SHORTEST_MEMORY: f64 = 1500.0;

/// What a candidate must save more than the one in use, as a share of all bytes, to replace it.
const MARGIN: f64 = 0.001;

struct Sampled {
    /// What its first viewing read.
    size: u64,
    is_repeated: bool,
    scores: [f64; CANDIDATES],
}

#[derive(Default)]
struct ShadowCache {
    /// By the bits of their scores.
    cached: BTreeSet<(u64, TitleId)>,
    used: u64,
    saved: f64,
}

pub struct Tuner {
    pub capacity: u64,
    /// One in `2^rarity` titles is sampled, and the shadow caches are that much smaller.
    rarity: u32,
    titles: BTreeMap<TitleId, Sampled>,
    shadows: [ShadowCache; CANDIDATES],
    repeats: f64,
    /// The bytes of recent viewings, forgotten as the savings are.
    asked: f64,
    chosen: usize,
}

fn half_life(candidate: usize) -> f64 {
    SHORTEST * 3f64.powi(candidate as i32)
}

impl Tuner {
    pub fn new(capacity: u64) -> Self {
        let (titles, shadows) = Default::default();
        Self {
            capacity,
            rarity: 0,
            titles,
            shadows,
            repeats: 0.0,
            asked: 0.0,
            chosen: CANDIDATES / 2 + 1,
        }
    }

    pub fn half_life(&self) -> f64 {
        half_life(self.chosen)
    }

    pub fn start_from(&mut self, known: f64) {
        self.chosen = (0..CANDIDATES)
            .find(|candidate| half_life(*candidate) >= known)
            .unwrap_or(self.chosen);
    }

    fn is_sampled(&self, title: TitleId) -> bool {
        title.0.wrapping_mul(0x9e37_79b9_7f4a_7c15).leading_zeros() >= self.rarity
    }

    pub fn note_viewing(&mut self, id: TitleId, is_repeat: bool) {
        self.repeats += f64::from(u8::from(is_repeat));
        if !self.is_sampled(id) {
            return;
        }
        let fresh = Sampled {
            size: 0,
            is_repeated: false,
            scores: [f64::NEG_INFINITY; CANDIDATES],
        };
        let title = self
            .titles
            .entry(id)
            .and_modify(|title| title.is_repeated = true)
            .or_insert(fresh);
        let memory =
            (MEMORY_PER_TITLE * self.shadows[self.chosen].cached.len() as f64).max(SHORTEST_MEMORY);
        // A first viewing is a miss for all, and says nothing.
        let kept = if title.is_repeated {
            1.0 - 1.0 / memory
        } else {
            1.0
        };
        self.asked = self.asked * kept + title.size as f64;
        for (candidate, (shadow, score)) in
            self.shadows.iter_mut().zip(&mut title.scores).enumerate()
        {
            let is_hit = shadow.cached.remove(&(score.to_bits(), id));
            shadow.saved = shadow.saved * kept + if is_hit { title.size as f64 } else { 0.0 };
            shadow.used += if is_hit { 0 } else { title.size };
            *score = sum(*score, 1.0 + self.repeats * LN_2 / half_life(candidate));
            shadow.cached.insert((score.to_bits(), id));
        }
        self.evict();
        self.choose();
        if self.titles.len() > SAMPLE {
            self.thin_out();
        }
    }

    pub fn note_bytes(&mut self, id: TitleId, bytes: u64) {
        if let Some(title) = self.titles.get_mut(&id).filter(|title| !title.is_repeated) {
            title.size += bytes;
            let holders = self
                .shadows
                .iter_mut()
                .zip(title.scores)
                .filter(|(own, score)| own.cached.contains(&(score.to_bits(), id)));
            holders.for_each(|(shadow, _)| shadow.used += bytes);
        }
    }

    fn evict(&mut self) {
        for shadow in &mut self.shadows {
            while shadow.used > self.capacity >> self.rarity
                && let Some((_, lowest)) = shadow.cached.pop_first()
            {
                shadow.used -= self.titles[&lowest].size;
            }
        }
    }

    /// Of equals, the longest memory wins, since it is the hardest to mislead.
    fn choose(&mut self) {
        let saved = |candidate: usize| self.shadows[candidate].saved;
        let best = (0..CANDIDATES)
            .max_by(|a, b| saved(*a).total_cmp(&saved(*b)))
            .unwrap_or(self.chosen);
        if saved(best) > saved(self.chosen) + MARGIN * self.asked {
            self.chosen = best;
        }
    }

    /// Drops the titles that no shadow cache holds, the least watched first. If they hold too many
    /// for that to help, the sample is halved.
    fn thin_out(&mut self) {
        let held: BTreeSet<TitleId> = self
            .shadows
            .iter()
            .flat_map(|shadow| shadow.cached.iter().map(|(_, id)| *id))
            .collect();
        let mut dropped: Vec<TitleId> = self.titles.keys().copied().collect();
        if held.len() > SAMPLE / 2 {
            self.rarity += 1;
            dropped.retain(|id| !self.is_sampled(*id));
        } else {
            dropped.retain(|id| !held.contains(id));
            dropped.sort_by_key(|id| self.titles[id].scores[self.chosen].to_bits());
            dropped.truncate(SAMPLE / 4);
        }
        for (id, title) in dropped
            .into_iter()
            .filter_map(|id| self.titles.remove_entry(&id))
        {
            for (shadow, score) in self.shadows.iter_mut().zip(title.scores) {
                shadow.used -= if shadow.cached.remove(&(score.to_bits(), id)) {
                    title.size
                } else {
                    0
                };
            }
        }
    }
}
