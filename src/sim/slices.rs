//! Baselines that know nothing of titles: general caches over slices of 1 MiB, as nginx makes them.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use super::caches::{Cost, SimCache, TrackKey, add_gap};
use super::workload::Workload;
use crate::policy::Reached;
use crate::time::Time;

const SLICE: u64 = 1 << 20;

/// State is kept for every slice of the library, so it may have only so many.
pub const MAX_SLICES: u64 = 200_000_000;

/// Decides on slices, which it knows by their numbers.
pub trait Replacement {
    fn new(slices: usize, capacity: u64) -> Self;

    /// Notes an access, and keeps the slice if it was missing. `sizes` has zero for those that
    /// are not cached, and the replacement keeps it so.
    fn access(&mut self, slice: u32, size: u32, sizes: &mut [u32]);
}

pub struct Sliced<R> {
    /// For each title, the number of each file's first slice.
    firsts: Vec<Vec<u32>>,
    sizes: Vec<u32>,
    replacement: R,
}

impl<R: Replacement> Sliced<R> {
    /// `None` if the library has too many slices.
    pub fn new(workload: &Workload, capacity: u64) -> Option<Self> {
        let mut count = 0u64;
        let mut next = |size: u64| {
            let first = count;
            count = count.saturating_add(size.div_ceil(SLICE));
            first as u32
        };
        let firsts = workload
            .titles
            .iter()
            .map(|title| title.file_sizes().into_iter().map(&mut next).collect())
            .collect();
        (count <= MAX_SLICES).then(|| Self {
            firsts,
            sizes: vec![0; count as usize],
            replacement: R::new(count as usize, capacity),
        })
    }
}

/// The slices that `bytes` touch: their numbers, their sizes, and their part of `bytes`. `firsts` has
/// the number of the first slice of each of the title's files.
fn slices(
    firsts: &[u32],
    place: TrackKey<'_>,
    bytes: &Range<u64>,
) -> impl Iterator<Item = (u32, u32, Range<u64>)> {
    let reads = place.files(bytes).filter(|read| !read.bytes.is_empty());
    reads.flat_map(|read| {
        let (first, Range { start, end }) = (firsts[read.file], read.bytes.clone());
        (start / SLICE..end.div_ceil(SLICE)).map(move |index| {
            let slice = index * SLICE..read.file_size().min((index + 1) * SLICE);
            (
                first + index as u32,
                (slice.end - slice.start) as u32,
                read.in_track(slice.start.max(start)..slice.end.min(end)),
            )
        })
    })
}

impl<R: Replacement> SimCache for Sliced<R> {
    fn gaps(&self, place: TrackKey<'_>, bytes: &Range<u64>) -> Vec<Range<u64>> {
        let mut gaps = Vec::new();
        for (slice, _, wanted) in slices(&self.firsts[place.id as usize], place, bytes) {
            if self.sizes[slice as usize] == 0 {
                add_gap(&mut gaps, wanted);
            }
        }
        gaps
    }

    fn read(&mut self, place: TrackKey<'_>, bytes: &Range<u64>, _: &mut Reached, _: Time) -> Cost {
        let mut cost = Cost::default();
        for (slice, size, wanted) in slices(&self.firsts[place.id as usize], place, bytes) {
            match self.sizes[slice as usize] {
                0 => cost.fetched += u64::from(size),
                _ => cost.hit += wanted.end - wanted.start,
            }
            self.replacement.access(slice, size, &mut self.sizes);
        }
        cost
    }
}

/// A doubly linked ring through the cached slices, with one more node as its head.
pub struct SliceLru {
    links: Vec<[u32; 2]>,
    room: i128,
}

impl SliceLru {
    fn unlink(&mut self, slice: u32) {
        let [before, after] = self.links[slice as usize];
        (
            self.links[before as usize][1],
            self.links[after as usize][0],
        ) = (after, before);
    }
}

impl Replacement for SliceLru {
    fn new(slices: usize, capacity: u64) -> Self {
        Self {
            links: vec![[slices as u32; 2]; slices + 1],
            room: capacity.into(),
        }
    }

    fn access(&mut self, slice: u32, size: u32, sizes: &mut [u32]) {
        let head = sizes.len();
        match std::mem::replace(&mut sizes[slice as usize], size) {
            0 => self.room -= i128::from(size),
            _ => self.unlink(slice),
        }
        let newest = std::mem::replace(&mut self.links[head][0], slice);
        (self.links[slice as usize], self.links[newest as usize][1]) =
            ([newest, head as u32], slice);
        while self.room < 0 {
            let oldest = self.links[head][1];
            self.unlink(oldest);
            self.room += i128::from(std::mem::take(&mut sizes[oldest as usize]));
        }
    }
}

/// O'Neil, O'Neil and Weikum (1993): evicts by the access before last, of which it keeps a history.
pub struct Lru2 {
    /// The access before last, and the last.
    accesses: Vec<[u64; 2]>,
    order: BTreeSet<([u64; 2], u32)>,
    clock: u64,
    room: i128,
}

impl Replacement for Lru2 {
    fn new(slices: usize, capacity: u64) -> Self {
        Self {
            accesses: vec![[0; 2]; slices],
            order: BTreeSet::new(),
            clock: 0,
            room: capacity.into(),
        }
    }

    fn access(&mut self, slice: u32, size: u32, sizes: &mut [u32]) {
        let accesses = &mut self.accesses[slice as usize];
        if sizes[slice as usize] > 0 {
            self.order.remove(&(*accesses, slice));
        } else {
            self.room -= i128::from(size);
        }
        while self.room < 0
            && let Some((_, oldest)) = self.order.pop_first()
        {
            self.room += i128::from(std::mem::take(&mut sizes[oldest as usize]));
        }
        self.clock += 1;
        (*accesses, sizes[slice as usize]) = ([accesses[1], self.clock], size);
        self.order.insert((*accesses, slice));
    }
}

/// Yang, Zhang, Qiu, Yue and Vinayak (2023): a small queue filters out what is used once, a main
/// queue gives the rest further chances, and ghosts send returning slices straight to the main one.
pub struct S3Fifo {
    /// The small queue and the main one, and their bytes.
    queues: [VecDeque<u32>; 2],
    bytes: [u64; 2],
    uses: Vec<u8>,
    /// How many bytes had become ghosts when each slice did, or zero.
    ghosted_at: Vec<u64>,
    ghosted: u64,
    capacity: u64,
}

impl S3Fifo {
    fn push(&mut self, queue: usize, slice: u32, size: u32) {
        self.queues[queue].push_back(slice);
        self.bytes[queue] += u64::from(size);
    }
}

impl Replacement for S3Fifo {
    fn new(slices: usize, capacity: u64) -> Self {
        Self {
            queues: Default::default(),
            bytes: [0; 2],
            uses: vec![0; slices],
            ghosted_at: vec![0; slices],
            ghosted: 0,
            capacity,
        }
    }

    fn access(&mut self, slice: u32, size: u32, sizes: &mut [u32]) {
        let at = slice as usize;
        if std::mem::replace(&mut sizes[at], size) > 0 {
            self.uses[at] = (self.uses[at] + 1).min(3);
            return;
        }
        let ghosted_at = std::mem::take(&mut self.ghosted_at[at]);
        self.uses[at] = 0;
        self.push(
            usize::from(ghosted_at > 0 && self.ghosted - ghosted_at < self.capacity / 10 * 9),
            slice,
            size,
        );
        while self.bytes[0] + self.bytes[1] > self.capacity {
            let queue = usize::from(self.bytes[0] <= self.capacity / 10);
            let Some(oldest) = self.queues[queue].pop_front() else {
                break;
            };
            let (at, size) = (oldest as usize, sizes[oldest as usize]);
            self.bytes[queue] -= u64::from(size);
            if self.uses[at] > 0 {
                self.uses[at] = if queue == 0 { 0 } else { self.uses[at] - 1 };
                self.push(1, oldest, size);
            } else {
                sizes[at] = 0;
                self.ghosted += if queue == 0 { size.into() } else { 0 };
                self.ghosted_at[at] = if queue == 0 { self.ghosted } else { 0 };
            }
        }
    }
}
