//! How far viewings get. Tracks are measured in *stretches*: the segments of a plain file, whatever
//! parts or layers the track really consists of.

use std::ops::Range;

use crate::geometry::{Block, Geometry};
use crate::ids::TrackId;

/// A stretch that a viewing has come to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reach {
    pub track: TrackId,
    pub stretch: u32,
    /// The stretch's size, as far as the track goes.
    pub bytes: u64,
}

/// The stretches that one viewing has reached, so that each counts once.
#[derive(Default)]
pub struct Reached(Vec<(TrackId, u32)>);

impl Reached {
    /// The viewing reads `bytes` of a track that has `length`. Returns what is new in that.
    /// `density` is the real size of a byte of the track, where that is laid out at another rate.
    pub fn advance(
        &mut self,
        geometry: Geometry,
        track: TrackId,
        bytes: &Range<u64>,
        length: Option<u64>,
        density: f64,
    ) -> impl Iterator<Item = Reach> {
        let last: Block = geometry.block(bytes.end.saturating_sub(1).max(bytes.start));
        (geometry.block(bytes.start).segment()..=last.segment()).filter_map(move |stretch| {
            let at = self.0.binary_search(&(track, stretch)).err()?;
            self.0.insert(at, (track, stretch));
            let Range { start, end } = geometry.segment_bytes(stretch, length);
            Some(Reach {
                track,
                stretch,
                bytes: ((end - start) as f64 * density) as u64,
            })
        })
    }
}
