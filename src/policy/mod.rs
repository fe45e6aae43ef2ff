//! Decides which segments to keep. Pure: no files and no clock.
//!
//! A cache state is a set of segments of tracks. A policy hears when viewings begin and end, is
//! offered each segment as its bytes arrive, and answers with a [`Verdict`].

mod lru;
pub mod quality;
mod segment;
mod shelf;
#[cfg(test)]
mod tests;

use crate::config::PolicyName;
use crate::geometry::Geometry;
use crate::ids::{SegmentId, TitleId, TrackId};
use crate::time::Time;

pub use shelf::Shelf;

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
    /// Whether it is of a layer that rests on the track before its own.
    pub is_upper: bool,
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
pub enum Verdict {
    /// Store the segment, after evicting these.
    Keep(Vec<SegmentId>),
    Refuse,
}

/// The room that a policy has, and how to divide it.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    /// Bytes in all.
    pub capacity: u64,
    /// The fraction of them that is set aside for openings.
    pub opening_share: f64,
    pub geometry: Geometry,
}

/// A way to decide what to keep. No policy evicts from a title that is being played.
pub trait Policy: Send {
    /// What is cached now.
    fn shelf(&self) -> &Shelf;

    /// For changes that the policy has no say in: restarts, purges and replaced objects.
    fn shelf_mut(&mut self) -> &mut Shelf;

    /// A viewing begins. It is one reference, however many requests it makes.
    fn begin(&mut self, title: TitleId, purpose: Purpose, now: Time) {
        self.shelf_mut().begin(title, purpose, now);
    }

    /// A viewing ends. Returns the segments of upper layers that it has left without support.
    fn end(&mut self, title: TitleId) -> Vec<SegmentId> {
        self.shelf_mut().end(title)
    }

    /// Frees the space for a segment that is not on the shelf, or refuses it and evicts nothing.
    fn make_room(&mut self, title: TitleId, segment: &Segment, now: Time) -> Verdict;

    /// Bytes of `segment` have arrived from the origin.
    fn offer(&mut self, title: TitleId, segment: Segment, now: Time) -> Verdict {
        if self.shelf().holds(title, &segment) {
            return Verdict::Keep(Vec::new());
        }
        let verdict = self.make_room(title, &segment, now);
        if verdict != Verdict::Refuse {
            self.shelf_mut().insert(title, segment, now);
        }
        verdict
    }

    /// Evicts until the shelf fits its budget, as after a restart with a smaller cache.
    fn trim(&mut self) -> Vec<SegmentId> {
        self.shelf_mut().trim()
    }
}

pub fn new(name: PolicyName, budget: Budget) -> Box<dyn Policy> {
    match name {
        PolicyName::Segment => Box::new(segment::SegmentPolicy::new(budget)),
        PolicyName::Lru => Box::new(lru::Lru::whole_titles(budget)),
        PolicyName::PrefixSuffix => Box::new(lru::Lru::prefix_suffix(budget)),
    }
}
