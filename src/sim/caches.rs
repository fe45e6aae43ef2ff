//! The cache under simulation. strata's policies run here just as they do in the daemon.

use std::collections::HashMap;
use std::ops::Range;

use super::workload::{FileRead, SimRequest, SimTitle};
use crate::geometry::{Block, Geometry, segment_blocks};
use crate::ids::{ObjectId, SegmentId, TitleId, TrackId, Version};
use crate::plan::Allocation;
use crate::policy::{CacheVerdict, Keep, Policy, Purpose, Reached, Segment};
use crate::time::Time;

/// One track of one title.
#[derive(Clone, Copy)]
pub struct TrackKey<'a> {
    pub id: u32,
    pub title: &'a SimTitle,
    pub track: usize,
}

impl TrackKey<'_> {
    pub fn size(self) -> u64 {
        self.title.track(self.track).size
    }

    /// The same for all renditions of a title.
    pub fn title_id(self) -> TitleId {
        let rendition = self.title.rendition.as_ref();
        TitleId(rendition.map_or(self.id, |own| own.title).into())
    }

    fn track_id(self) -> TrackId {
        let rendition = self.title.rendition.as_ref();
        TrackId(rendition.map_or(self.track as u32, |own| own.track))
    }

    pub fn files(self, bytes: &Range<u64>) -> impl Iterator<Item = FileRead> {
        self.title.files(self.track, bytes)
    }
}

/// What a read took.
#[derive(Clone, Copy, Default)]
pub struct Cost {
    /// Of the bytes that were asked for.
    pub hit: u64,
    /// In whole blocks or slices.
    pub fetched: u64,
}

pub trait SimCache {
    /// A viewer asks for a title, and may yet be refused. Returns what was fetched for no viewer.
    fn note_request(&mut self, _: &SimRequest) -> u64 {
        0
    }

    /// What a plan has decided for a title.
    fn allocation(&self, _title: u32) -> Option<Allocation> {
        None
    }

    fn begin(&mut self, _: TrackKey<'_>, _now: Time) {}

    /// A viewing ends, having read this share of its title.
    fn end(&mut self, _: TrackKey<'_>, _share: f64) {}

    /// The parts of `bytes` that are not cached.
    fn gaps(&self, place: TrackKey<'_>, bytes: &Range<u64>) -> Vec<Range<u64>>;

    /// `reached` belongs to the viewing that reads.
    fn read(
        &mut self,
        place: TrackKey<'_>,
        bytes: &Range<u64>,
        reached: &mut Reached,
        now: Time,
    ) -> Cost;

    /// Drops a track that is no longer wanted, where the cache can be told so.
    fn discard(&mut self, _: TrackKey<'_>) {}
}

/// Adds a gap, or lengthens the last.
pub fn add_gap(gaps: &mut Vec<Range<u64>>, gap: Range<u64>) {
    match gaps.last_mut() {
        Some(last) if last.end == gap.start => last.end = gap.end,
        _ => gaps.push(gap),
    }
}

/// One of strata's policies, and the store that obeys it.
pub struct Segmented {
    policy: Box<dyn Policy>,
    geometry: Geometry,
    /// The length of an opening.
    opening: u64,
    /// For each stored segment, which of its blocks are there.
    blocks: HashMap<SegmentId, u128, xxhash_rust::xxh3::Xxh3DefaultBuilder>,
}

/// The bits of the first `count` blocks of a segment.
fn first_blocks(count: u64) -> u128 {
    u128::MAX.checked_shr(128 - count as u32).unwrap_or(0)
}

impl Segmented {
    pub fn new(policy: Box<dyn Policy>, geometry: Geometry, opening: u64) -> Self {
        Self {
            policy,
            geometry,
            opening,
            blocks: HashMap::default(),
        }
    }

    /// Adopts a plan to keep these shares of tracks, and fills it. Returns the bytes that it fetched.
    pub fn follow(&mut self, shares: &[(TrackKey<'_>, f64)], now: Time) -> u64 {
        let keep = |&(place, share): &(TrackKey<'_>, f64)| Keep {
            title: place.title_id(),
            track: place.track_id(),
            length: (span(place) as f64 * share).ceil() as u64,
        };
        let evicted = self.policy.follow(shares.iter().map(keep).collect());
        self.evict(&evicted);
        let fill = |&(place, share): &(TrackKey<'_>, f64)| {
            let bytes = 0..((place.size() as f64 * share) as u64).min(place.size());
            self.begin(place, now);
            let cost = self.read(place, &bytes, &mut Reached::default(), now);
            self.end(place, share);
            cost.fetched
        };
        shares.iter().map(fill).sum()
    }

    fn segment_id(place: TrackKey<'_>, file: usize, index: u32) -> SegmentId {
        SegmentId {
            object: ObjectId(u64::from(place.id) << 32 | file as u64),
            version: Version(0),
            index,
        }
    }

    fn segment(&self, place: TrackKey<'_>, read: &FileRead, index: u32) -> Segment {
        let bytes = self.geometry.segment_bytes(index, Some(read.file_size()));
        let Range { start, end } = in_track(place, &read.in_track(bytes.clone()));
        Segment {
            id: Self::segment_id(place, read.file, index),
            track: place.track_id(),
            start,
            end,
            charge: bytes.end - bytes.start,
            opening: start < self.opening,
            is_brief: Segment::is_brief(span(place), self.opening),
            is_upper: (1..place.title.layers.len()).contains(&place.track),
            medium: place.title.medium,
        }
    }

    /// The segments that a read touches, each with the blocks wanted of it and those it has.
    fn segments_in(
        &self,
        place: TrackKey<'_>,
        read: &FileRead,
    ) -> impl Iterator<Item = (u32, u128, u128)> {
        let bytes = &read.bytes;
        let blocks = self.geometry.blocks(bytes);
        let segments =
            (!bytes.is_empty()).then(|| blocks.start.segment()..=Block(blocks.end.0 - 1).segment());
        segments.into_iter().flatten().map(move |index| {
            let own = segment_blocks(index);
            let wanted = first_blocks(blocks.end.min(own.end) - own.start)
                & !first_blocks(blocks.start - own.start);
            (
                index,
                wanted,
                self.blocks
                    .get(&Self::segment_id(place, read.file, index))
                    .copied()
                    .unwrap_or(0),
            )
        })
    }

    /// The byte ranges of the runs of blocks in `set`.
    fn runs(&self, index: u32, mut set: u128) -> impl Iterator<Item = Range<u64>> {
        let first = segment_blocks(index).start;
        std::iter::from_fn(move || {
            let skipped = (set != 0).then(|| set.trailing_zeros())?;
            let end = u64::from(skipped + (set >> skipped).trailing_ones());
            set &= !first_blocks(end);
            Some(self.geometry.offset(first + skipped.into())..self.geometry.offset(first + end))
        })
    }

    /// Offers the policy each segment that a read misses in, and charges `cost` for the misses.
    fn fetch_missing(&mut self, place: TrackKey<'_>, read: &FileRead, cost: &mut Cost, now: Time) {
        let missing: Vec<_> = self
            .segments_in(place, read)
            .filter(|(_, wanted, present)| wanted & !present != 0)
            .collect();
        for (index, wanted, present) in missing {
            for run in self.runs(index, wanted & !present) {
                cost.hit -= run.end.min(read.bytes.end) - run.start.max(read.bytes.start);
                cost.fetched += run.end.min(read.file_size()) - run.start;
            }
            let segment = self.segment(place, read, index);
            if let CacheVerdict::Keep(evicted) = self.policy.offer(place.title_id(), segment, now) {
                self.evict(&evicted);
                self.blocks.insert(segment.id, wanted | present);
            }
        }
    }

    fn evict(&mut self, segments: &[SegmentId]) {
        segments
            .iter()
            .for_each(|segment| _ = self.blocks.remove(segment));
    }
}

/// As in the daemon, all layers are laid out at the rate of them all.
pub fn span(place: TrackKey<'_>) -> u64 {
    if place.track < place.title.layers.len() {
        place.title.layers.iter().map(|layer| layer.size).sum()
    } else {
        place.size()
    }
}

fn in_track(place: TrackKey<'_>, bytes: &Range<u64>) -> Range<u64> {
    let (span, size) = (span(place), place.size());
    let scale = |offset: u64| {
        if span == size {
            offset
        } else {
            (u128::from(offset) * u128::from(span) / u128::from(size.max(1))) as u64
        }
    };
    scale(bytes.start)..scale(bytes.end)
}

impl SimCache for Segmented {
    fn begin(&mut self, place: TrackKey<'_>, now: Time) {
        self.policy.begin(place.title_id(), Purpose::Viewing, now);
    }

    fn end(&mut self, place: TrackKey<'_>, _: f64) {
        let evicted = self.policy.end(place.title_id());
        self.evict(&evicted);
    }

    fn gaps(&self, place: TrackKey<'_>, bytes: &Range<u64>) -> Vec<Range<u64>> {
        let mut gaps = Vec::new();
        for read in place.files(bytes) {
            let segments = self.segments_in(place, &read);
            for run in segments.flat_map(|(at, wanted, present)| self.runs(at, wanted & !present)) {
                let gap = run.start.max(read.bytes.start)..run.end.min(read.bytes.end);
                add_gap(&mut gaps, read.in_track(gap));
            }
        }
        gaps
    }

    fn read(
        &mut self,
        place: TrackKey<'_>,
        bytes: &Range<u64>,
        reached: &mut Reached,
        now: Time,
    ) -> Cost {
        let (title, track) = (place.title_id(), place.track_id());
        for reach in reached.advance(
            self.geometry,
            track,
            &in_track(place, bytes),
            Some(span(place)),
            place.size() as f64 / span(place).max(1) as f64,
        ) {
            self.policy.reach(title, reach, now);
        }
        let mut cost = Cost {
            hit: bytes.end - bytes.start,
            fetched: 0,
        };
        for read in place.files(bytes) {
            self.fetch_missing(place, &read, &mut cost, now);
        }
        cost
    }

    fn discard(&mut self, place: TrackKey<'_>) {
        let (title, object) = (
            place.title_id(),
            Self::segment_id(place, place.track, 0).object,
        );
        let forgotten = self
            .policy
            .alter(title, |resident| resident.forget(title, object, None));
        forgotten
            .iter()
            .for_each(|segment| _ = self.blocks.remove(&segment.id));
    }
}
