//! The bookkeeping that policies share: what each title has cached, and how recently it was played.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use super::{Purpose, Segment};
use crate::ids::{ObjectId, SegmentId, TitleId, TrackId, Version};
use crate::time::Time;

/// One of the two parts of a cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    Openings,
    Later,
}

const TIERS: [Tier; 2] = [Tier::Openings, Tier::Later];

/// A title that is cached or being played. Nothing is remembered of any other.
#[derive(Default)]
pub struct ResidentTitle {
    /// When its latest viewing began.
    pub last: Time,
    /// Seconds between its latest two viewings; `None` on the first.
    gap: Option<f32>,
    /// Whether `last` is a viewing's, and not just the time when its first bytes came.
    is_viewed: bool,
    playing: u32,
    /// Ordered by track, then by position. Most titles are small, so there is no room to spare.
    pub segments: Box<[Segment]>,
}

fn order(segment: &Segment) -> (TrackId, u64, SegmentId) {
    (segment.track, segment.start, segment.id)
}

impl ResidentTitle {
    pub fn gap(&self) -> Option<Duration> {
        self.gap.map(Duration::from_secs_f32)
    }

    pub fn is_playing(&self) -> bool {
        self.playing > 0
    }

    fn position(&self, segment: &Segment) -> Result<usize, usize> {
        self.segments.binary_search_by_key(&order(segment), order)
    }

    fn insert(&mut self, segment: Segment) {
        if let Err(at) = self.position(&segment) {
            let (before, after) = self.segments.split_at(at);
            self.segments = [before, &[segment], after].concat().into();
        }
    }

    /// In one pass, however many they are.
    fn insert_all(&mut self, mut new: Vec<Segment>) {
        new.sort_unstable_by_key(order);
        let mut all = Vec::with_capacity(self.segments.len() + new.len());
        let mut copied = 0;
        for segment in new {
            if let Err(at) = self.position(&segment) {
                all.extend_from_slice(&self.segments[copied..at]);
                all.push(segment);
                copied = at;
            }
        }
        all.extend_from_slice(&self.segments[copied..]);
        self.segments = all.into();
    }

    /// Removes and returns the segments that `is_doomed` picks.
    fn remove(&mut self, is_doomed: impl Fn(&Segment) -> bool) -> Vec<Segment> {
        let mut kept = std::mem::take(&mut self.segments).into_vec();
        let removed = kept.extract_if(.., |segment| is_doomed(segment)).collect();
        self.segments = kept.into();
        removed
    }

    fn gaps(&self, track: TrackId, length: u64) -> Vec<Range<u64>> {
        let own = self.segments[self
            .segments
            .partition_point(|segment| segment.track < track)..]
            .iter();
        let (mut gaps, mut next) = (Vec::new(), 0);
        for segment in own.take_while(|segment| segment.track == track) {
            gaps.extend((next < segment.start).then_some(next..segment.start));
            next = next.max(segment.end);
        }
        gaps.extend((next < length).then_some(next..length));
        gaps
    }

    /// Removes the segments of upper layers that reach into a gap of the layer below. While the
    /// title is played they stay, since the layers arrive in no fixed order.
    fn drop_unsupported(&mut self) -> Vec<SegmentId> {
        let uppers = self
            .segments
            .iter()
            .filter(|segment| segment.is_upper && self.playing == 0);
        let mut dropped = Vec::new();
        for track in uppers.map(|segment| segment.track).collect::<BTreeSet<_>>() {
            let gaps = self.gaps(TrackId(track.0.wrapping_sub(1)), u64::MAX);
            let is_unsupported = |own: &Segment| {
                own.track == track
                    && gaps
                        .iter()
                        .any(|gap| gap.start < own.end && own.start < gap.end)
            };
            dropped.extend(self.remove(is_unsupported).iter().map(|segment| segment.id));
        }
        dropped
    }

    /// Whether `segment` would extend a run of cached bytes of its track.
    pub fn is_continued_by(&self, segment: &Segment) -> bool {
        let (Ok(at) | Err(at)) = self.position(segment);
        let before = self.segments[..at].last();
        before.is_some_and(|before| before.track == segment.track && before.end >= segment.start)
    }
}

/// The space of one tier, and its titles that nobody plays, least recent first.
#[derive(Default)]
struct Stack {
    used: u64,
    idle_bytes: u64,
    idle: BTreeSet<(Time, TitleId)>,
}

/// The cached segments, in two LRU stacks. B-trees keep the memory per title small and even.
pub struct ResidentSet {
    capacity: u64,
    /// The space that later segments leave to openings. Without any, there is only one tier.
    reserved: u64,
    opening_share: f64,
    titles: BTreeMap<TitleId, ResidentTitle>,
    stacks: [Stack; 2],
    /// False for a policy that keeps an order of its own, and so leaves the stacks empty.
    is_ordered: bool,
    latest: Time,
}

impl ResidentSet {
    pub(super) fn new(capacity: u64, opening_share: f64) -> Self {
        Self {
            capacity,
            reserved: reserved(capacity, opening_share),
            opening_share,
            titles: BTreeMap::new(),
            stacks: Default::default(),
            is_ordered: true,
            latest: Time(0),
        }
    }

    pub(super) fn unordered(capacity: u64) -> Self {
        Self {
            is_ordered: false,
            ..Self::new(capacity, 0.0)
        }
    }

    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    pub(super) fn resize(&mut self, capacity: u64) {
        self.capacity = capacity;
        self.reserved = reserved(capacity, self.opening_share);
    }

    pub fn is_playing(&self, title: TitleId) -> bool {
        self.title(title).is_some_and(ResidentTitle::is_playing)
    }

    pub fn used(&self) -> u64 {
        self.stacks.iter().map(|stack| stack.used).sum()
    }

    pub fn titles(&self) -> impl ExactSizeIterator<Item = (TitleId, &ResidentTitle)> {
        self.titles.iter().map(|(id, title)| (*id, title))
    }

    pub fn title(&self, id: TitleId) -> Option<&ResidentTitle> {
        self.titles.get(&id)
    }

    /// The resident segment that is `segment`, with whatever charge.
    pub fn held(&self, title: TitleId, segment: &Segment) -> Option<Segment> {
        let title = self.title(title)?;
        Some(title.segments[title.position(segment).ok()?])
    }

    /// Changes what a resident segment is charged to the charge of `segment`.
    pub(super) fn recharge(&mut self, title: TitleId, segment: &Segment) {
        self.update(title, |title| {
            if let Ok(at) = title.position(segment) {
                title.segments[at].charge = segment.charge;
            }
        });
    }

    /// Adds a segment. `last` stands in for the latest viewing of a title that has had none.
    pub fn insert(&mut self, title: TitleId, segment: Segment, last: Time) {
        self.update(title, |title| {
            if title.last == Time(0) {
                title.last = last;
            }
            title.insert(segment);
        });
    }

    /// Adds segments of a title that an earlier run last saw viewed at `last`.
    pub fn restore(&mut self, title: TitleId, segments: Vec<Segment>, last: Time) {
        self.update(title, |title| {
            if title.last == Time(0) {
                title.last = last;
            }
            title.is_viewed = true;
            title.insert_all(segments);
        });
    }

    /// Forgets one version of an object, or all of them, and returns the segments.
    pub fn forget(
        &mut self,
        title: TitleId,
        object: ObjectId,
        version: Option<Version>,
    ) -> Vec<Segment> {
        let is_own = |segment: &Segment| {
            segment.id.object == object && version.is_none_or(|v| v == segment.id.version)
        };
        self.update(title, |title| title.remove(is_own))
    }

    /// The stretches of a track's first `length` bytes for which no segment is kept.
    pub fn gaps(&self, title: TitleId, track: TrackId, length: u64) -> Vec<Range<u64>> {
        self.title(title)
            .unwrap_or(&ResidentTitle::default())
            .gaps(track, length)
    }

    pub(super) fn begin(&mut self, title: TitleId, purpose: Purpose, now: Time) {
        // Distinct times keep the stacks in true order when viewings begin together.
        let now = now.max(Time(self.latest.0 + 1));
        self.latest = now;
        self.update(title, |title| {
            title.gap = match purpose {
                Purpose::Warming => Some(0.0),
                Purpose::Viewing => title.is_viewed.then(|| (now - title.last).as_secs_f32()),
            };
            (title.last, title.is_viewed) = (now, true);
            title.playing += 1;
        });
    }

    pub(super) fn end(&mut self, title: TitleId) -> Vec<SegmentId> {
        self.update(title, |title| {
            title.playing = title.playing.saturating_sub(1);
            title.drop_unsupported()
        })
    }

    pub(super) fn tier(&self, segment: &Segment) -> Tier {
        tier(segment, self.reserved)
    }

    /// The titles that have segments in `tier` and that nobody plays, least recent first.
    pub(super) fn idle(&self, tier: Tier) -> impl Iterator<Item = (TitleId, &ResidentTitle)> {
        let ids = self.stacks[tier as usize].idle.iter();
        ids.map(|(_, id)| (*id, &self.titles[id]))
    }

    /// How many bytes the later tier has to give up to take `charge` more.
    pub(super) fn later_excess(&self, charge: u64) -> u64 {
        let used = self.stacks[Tier::Later as usize].used;
        (used + charge).saturating_sub(self.capacity.saturating_sub(self.reserved))
    }

    /// How many bytes of openings have to go for `charge` to fit once `freed` bytes are gone.
    /// Openings borrow whatever the later tier leaves unused, and give it back here.
    pub(super) fn opening_excess(&self, charge: u64, freed: u64) -> u64 {
        (self.used() + charge).saturating_sub(self.capacity + freed)
    }

    /// Whether [`Self::evict_oldest`] can free `bytes` in `tier` without touching `spared`.
    pub(super) fn can_free(&self, tier: Tier, bytes: u64, spared: TitleId) -> bool {
        let own = self.title(spared).filter(|title| title.playing == 0);
        let own = own.map_or(0, |title| bytes_in(title, tier, self.reserved));
        bytes <= self.stacks[tier as usize].idle_bytes - own
    }

    /// Evicts all that the least recent titles have in `tier`, until `bytes` are freed.
    pub(super) fn evict_oldest(
        &mut self,
        tier: Tier,
        bytes: u64,
        spared: Option<TitleId>,
    ) -> Vec<SegmentId> {
        let goal = self.used().saturating_sub(bytes);
        let reserved = self.reserved;
        let mut evicted = Vec::new();
        while self.used() > goal {
            let Some((oldest, _)) = self.idle(tier).find(|(id, _)| Some(*id) != spared) else {
                break;
            };
            evicted.extend(self.evict(oldest, |segment| self::tier(segment, reserved) == tier));
        }
        evicted
    }

    /// Removes the segments of `title` that `is_victim` picks, and any that rested on them.
    pub(super) fn evict(
        &mut self,
        title: TitleId,
        is_victim: impl Fn(&Segment) -> bool,
    ) -> Vec<SegmentId> {
        self.update(title, |title| {
            let evicted = title
                .remove(is_victim)
                .iter()
                .map(|segment| segment.id)
                .collect();
            [evicted, title.drop_unsupported()].concat()
        })
    }

    pub(super) fn trim(&mut self) -> Vec<SegmentId> {
        let mut evicted = self.evict_oldest(Tier::Later, self.later_excess(0), None);
        evicted.extend(self.evict_oldest(Tier::Openings, self.opening_excess(0, 0), None));
        evicted
    }

    /// Changes a title, and keeps the stacks true to it.
    fn update<T>(&mut self, id: TitleId, change: impl FnOnce(&mut ResidentTitle) -> T) -> T {
        let title = self.titles.entry(id).or_default();
        for (tier, stack) in TIERS.into_iter().zip(&mut self.stacks) {
            let bytes = bytes_in(title, tier, self.reserved);
            stack.used -= bytes;
            if stack.idle.remove(&(title.last, id)) {
                stack.idle_bytes -= bytes;
            }
        }
        let result = change(title);
        for (tier, stack) in TIERS.into_iter().zip(&mut self.stacks) {
            let bytes = bytes_in(title, tier, self.reserved);
            stack.used += bytes;
            if self.is_ordered && bytes > 0 && title.playing == 0 {
                stack.idle.insert((title.last, id));
                stack.idle_bytes += bytes;
            }
        }
        if title.segments.is_empty() && title.playing == 0 {
            self.titles.remove(&id);
        }
        result
    }
}

/// The tiers must stay as they are, however little a capacity leaves for openings.
fn reserved(capacity: u64, opening_share: f64) -> u64 {
    ((capacity as f64 * opening_share) as u64).max((opening_share > 0.0).into())
}

fn tier(segment: &Segment, reserved: u64) -> Tier {
    if segment.opening && reserved > 0 {
        Tier::Openings
    } else {
        Tier::Later
    }
}

fn bytes_in(title: &ResidentTitle, of: Tier, reserved: u64) -> u64 {
    let segments = title
        .segments
        .iter()
        .filter(|segment| tier(segment, reserved) == of);
    segments.map(|segment| segment.charge).sum()
}
