//! Decides which segments to keep. Pure: no files and no clock.
//!
//! A cache state is a set of segments of tracks. A policy hears when viewings begin and end and how
//! far they get, is offered each segment as its bytes arrive, and answers with a [`CacheVerdict`].

mod adaptive;
mod lru;
mod mcw;
mod planned;
pub mod quality;
mod ranking;
mod reach;
mod resident;
mod segment;
#[cfg(test)]
mod tests;

use crate::config::PolicyName;
use crate::geometry::Geometry;
use crate::ids::{SegmentId, TitleId, TrackId};
use crate::media::Medium;
use crate::time::Time;

pub use planned::Keep;
pub use reach::{Reach, Reached};
pub use resident::ResidentSet;

/// A segment and its place in its title.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment {
    pub id: SegmentId,
    pub track: TrackId,
    /// The offset of its first byte in the track.
    pub start: u64,
    /// The offset after its last byte.
    pub end: u64,
    /// The disk space that it takes, in bytes.
    pub charge: u64,
    /// Whether a player needs it before the first picture.
    pub opening: bool,
    /// Whether its track is a clip: not much longer than an opening.
    pub is_brief: bool,
    /// Whether it is of a layer that rests on the track before its own.
    pub is_upper: bool,
    pub medium: Medium,
}

impl Segment {
    /// Whether a track of `length` bytes is a clip, where openings have `opening` bytes.
    pub fn is_brief(length: u64, opening: u64) -> bool {
        length / 4 < opening
    }
}

/// Why a title is being read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Viewing,
    /// An operator asked for it to be cached.
    Warming,
}

/// The answer to an offer.
#[derive(Debug, PartialEq, Eq)]
pub enum CacheVerdict {
    /// Store the segment, after evicting these.
    Keep(Vec<SegmentId>),
    Refuse,
}

/// The room that a policy has, and how to divide it.
#[derive(Clone, Copy, Debug)]
pub struct CacheBudget {
    /// Bytes in all.
    pub capacity: u64,
    /// The fraction of them that is set aside for openings.
    pub opening_share: f64,
    pub geometry: Geometry,
}

/// A way to decide what to keep. No policy evicts from a title that is being played.
pub trait Policy: Send {
    /// What is cached now.
    fn resident(&self) -> &ResidentSet;

    /// Lets `change` alter what the resident set has of `title`, and takes note of the result.
    fn edit(&mut self, title: TitleId, change: &mut dyn FnMut(&mut ResidentSet));

    /// Frees the space for a segment's charge from other titles, or refuses it and evicts nothing.
    fn make_room(&mut self, title: TitleId, segment: &Segment, now: Time) -> CacheVerdict;

    /// Changes the budget's capacity, and evicts nothing.
    fn resize(&mut self, capacity: u64);

    /// Evicts until the resident set fits its budget, as after a restart with a smaller cache.
    fn trim(&mut self) -> Vec<SegmentId>;

    /// A viewing has just begun. It is one reference, however many requests it makes.
    fn note_viewing(&mut self, _: TitleId, _: Purpose, _: Time) {}

    /// A viewing that is under way has come to a stretch that it had not read before.
    fn reach(&mut self, _: TitleId, _: Reach, _: Time) {}

    /// A title's last viewing has ended. Returns what the policy was only waiting to drop.
    fn note_idle(&mut self, _: TitleId) -> Vec<SegmentId> {
        Vec::new()
    }

    /// What the resident set does not say and a later run should know, in about `room` bytes beyond a
    /// record for each cached segment.
    fn save_counts(&self, _room: u64) -> Option<Vec<u8>> {
        None
    }

    /// Takes back what [`Self::save_counts`] gave.
    fn load_counts(&mut self, _: &[u8]) {}

    /// Hands over a planner's decision, and returns what that evicts.
    fn follow(&mut self, _: Vec<Keep>) -> Vec<SegmentId> {
        Vec::new()
    }
}

impl dyn Policy {
    /// For changes that the policy has no say in: restarts, purges and replaced objects.
    pub fn alter<T: Default>(
        &mut self,
        title: TitleId,
        change: impl FnOnce(&mut ResidentSet) -> T,
    ) -> T {
        let (mut change, mut result) = (Some(change), T::default());
        self.edit(title, &mut |resident| {
            if let Some(change) = change.take() {
                result = change(resident);
            }
        });
        result
    }

    pub fn begin(&mut self, title: TitleId, purpose: Purpose, now: Time) {
        self.alter(title, |resident| resident.begin(title, purpose, now));
        self.note_viewing(title, purpose, now);
    }

    /// A viewing ends. Returns the segments that were kept only for its sake.
    pub fn end(&mut self, title: TitleId) -> Vec<SegmentId> {
        let mut evicted = self.alter(title, |resident| resident.end(title));
        if !self.resident().is_playing(title) {
            evicted.extend(self.note_idle(title));
        }
        evicted
    }

    /// Bytes of `segment` have arrived from the origin. If it is resident and its charge has grown,
    /// a refusal leaves it as it was.
    pub fn offer(&mut self, title: TitleId, segment: Segment, now: Time) -> CacheVerdict {
        let held = self.resident().held(title, &segment);
        let charge = segment
            .charge
            .saturating_sub(held.map_or(0, |held| held.charge));
        if held.is_some() && charge == 0 {
            return CacheVerdict::Keep(Vec::new());
        }
        let verdict = self.make_room(title, &Segment { charge, ..segment }, now);
        if verdict != CacheVerdict::Refuse {
            self.alter(title, |resident| match held {
                Some(_) => resident.recharge(title, &segment),
                None => resident.insert(title, segment, now),
            });
        }
        verdict
    }

    /// Brings a resident set that an earlier run left in line with this run's budget and rules.
    pub fn settle(&mut self) -> Vec<SegmentId> {
        let layered = self
            .resident()
            .titles()
            .filter(|(_, title)| title.segments.iter().any(|segment| segment.is_upper));
        let layered: Vec<TitleId> = layered.map(|(id, _)| id).collect();
        let unsupported = layered
            .into_iter()
            .flat_map(|title| self.alter(title, |resident| resident.evict(title, |_| false)));
        [unsupported.collect(), self.trim()].concat()
    }
}

pub fn new(name: PolicyName, budget: CacheBudget) -> Box<dyn Policy> {
    match name {
        PolicyName::Adaptive => Box::new(adaptive::Adaptive::new(budget)),
        PolicyName::Segment => Box::new(segment::SegmentPolicy::new(budget)),
        PolicyName::Lru => Box::new(lru::Lru::whole_titles(budget)),
        PolicyName::PrefixSuffix => Box::new(lru::Lru::prefix_suffix(budget)),
        PolicyName::Mcw => Box::new(mcw::Mcw::new(budget)),
        PolicyName::Planned => Box::new(planned::Planned::new(budget)),
    }
}
