//! How many viewings have reached each stretch, with old ones counting less.
//!
//! Rather than shrink every count as time passes, each new viewing weighs more than the last. A score
//! is the logarithm of the sum of those weights. So the order of scores never has to be revised,
//! even when the rate of forgetting changes.

use std::collections::BTreeMap;
use std::f64::consts::LN_2;

use bytes::{Buf, BufMut};

use crate::ids::{TitleId, TrackId};
use crate::policy::ranking::Unit;

/// The score of the first viewing. It keeps all scores positive.
const START: f64 = 16.0;

/// Counts of what is not cached are kept for one stretch for each so many bytes of cache.
const BYTES_PER_GHOST: u64 = 64 * 1024;
const GHOSTS: std::ops::RangeInclusive<u64> = 8192..=500_000;

const RECORD_SIZE: usize = 25;

/// Packed, since there is one for every cached object.
#[derive(Clone, Copy)]
#[repr(Rust, packed)]
pub struct Count {
    pub score: f64,
    pub is_repeated: bool,
}

pub struct Counts {
    counts: BTreeMap<Unit, Count>,
    /// The score of one viewing now.
    clock: f64,
    ghosts: usize,
    /// The size at which ghosts are next looked for.
    crowded_at: usize,
}

/// The logarithm of the sum of two weights, from their logarithms.
pub fn sum(a: f64, b: f64) -> f64 {
    a.max(b) + (-(a - b).abs()).exp().ln_1p()
}

impl Counts {
    pub fn new(capacity: u64) -> Self {
        let ghosts = (capacity / BYTES_PER_GHOST).clamp(*GHOSTS.start(), *GHOSTS.end()) as usize;
        Self {
            counts: BTreeMap::new(),
            clock: START,
            ghosts,
            crowded_at: ghosts,
        }
    }

    pub fn one(&self) -> Count {
        Count {
            score: self.clock,
            is_repeated: false,
        }
    }

    pub fn get(&self, unit: Unit) -> Option<Count> {
        self.counts.get(&unit).copied()
    }

    /// What is cached though no viewing is known to have reached it counts as half of one.
    pub fn get_or_assume(&mut self, unit: Unit) -> Count {
        *self.counts.entry(unit).or_insert(Count {
            score: self.clock - LN_2,
            is_repeated: false,
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = (Unit, Count)> {
        self.counts.iter().map(|(unit, count)| (*unit, *count))
    }

    pub fn knows(&self, title: TitleId) -> bool {
        self.counts.range(Unit::all_of(title)).next().is_some()
    }

    /// One viewing passes, of which `half_life` halve every count.
    pub fn age(&mut self, half_life: f64) {
        self.clock += LN_2 / half_life;
    }

    pub fn add(&mut self, unit: Unit) {
        let (one, more) = (self.one(), |count: &mut Count| {
            *count = Count {
                score: sum(count.score, self.clock),
                is_repeated: true,
            }
        });
        self.counts.entry(unit).and_modify(more).or_insert(one);
    }

    /// Makes a unit worth two viewings more than `score`, unless it is worth more already.
    pub fn raise_above(&mut self, unit: Unit, score: f64) {
        let score =
            sum(score, self.clock + LN_2).max(self.get(unit).map_or(0.0, |count| count.score));
        self.counts.insert(
            unit,
            Count {
                score,
                is_repeated: true,
            },
        );
    }

    pub fn is_crowded(&self) -> bool {
        self.counts.len() > self.crowded_at
    }

    /// Keeps only the best of the `ghosts`, and well under the limit, so that this is seldom needed.
    pub fn forget_least_of(&mut self, ghosts: Vec<(Unit, Count)>) {
        let kept = best_first(ghosts).skip(self.ghosts / 4 * 3);
        kept.for_each(|(unit, _)| _ = self.counts.remove(&unit));
        self.crowded_at = self.counts.len() + self.ghosts / 4;
    }

    /// All that `is_cached` picks, and the best of the rest that fit in `room` bytes.
    pub fn encode(&self, half_life: f64, is_cached: impl Fn(Unit) -> bool, room: u64) -> Vec<u8> {
        let (mut bytes, mut ghosts) = (Vec::new(), Vec::new());
        bytes.put_f64_le(self.clock);
        bytes.put_f64_le(half_life);
        let mut put = |(unit, count): (Unit, Count)| {
            bytes.put_u64_le(unit.title.0);
            bytes.put_u32_le(unit.track().0);
            bytes.put_u32_le(unit.stretch());
            bytes.put_f64_le(count.score);
            bytes.put_u8(count.is_repeated.into());
        };
        self.iter().for_each(|record| {
            if is_cached(record.0) {
                put(record)
            } else {
                ghosts.push(record)
            }
        });
        best_first(ghosts)
            .take(room as usize / RECORD_SIZE)
            .for_each(put);
        bytes
    }

    /// Returns the half-life.
    pub fn decode(&mut self, mut bytes: &[u8]) -> Option<f64> {
        let (clock, half_life) = (bytes.try_get_f64_le().ok()?, bytes.try_get_f64_le().ok()?);
        self.clock = clock.max(START);
        for mut record in bytes.chunks_exact(RECORD_SIZE) {
            let unit = Unit::new(
                TitleId(record.get_u64_le()),
                TrackId(record.get_u32_le()),
                record.get_u32_le(),
            );
            self.counts.insert(
                unit,
                Count {
                    score: record.get_f64_le().max(1.0),
                    is_repeated: record.get_u8() == 1,
                },
            );
        }
        // Until the scan has found their segments, all of these would pass for ghosts.
        self.crowded_at = self.crowded_at.max(self.counts.len() + self.ghosts / 4);
        Some(half_life)
    }
}

fn best_first(mut records: Vec<(Unit, Count)>) -> impl Iterator<Item = (Unit, Count)> {
    records.sort_unstable_by_key(|(_, count)| std::cmp::Reverse({ count.score }.to_bits()));
    records.into_iter()
}
