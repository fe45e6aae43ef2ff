//! Tells the policy how far a viewing gets.

use parking_lot::Mutex;

use super::Cache;
use super::object::Object;
use crate::geometry::Block;
use crate::policy::Reached;

/// What one viewing has read, so that each stretch counts once.
#[derive(Default)]
pub struct WatchProgress(Mutex<Reached>);

impl WatchProgress {
    /// The viewer is about to read `block`.
    pub(super) fn note(&self, cache: &Cache, object: &Object, block: Block) {
        let (placement, length, geometry) =
            (object.placement(), object.length(), object.geometry());
        // A segment is valued by the stretch in which it starts.
        let bytes = geometry.segment_bytes(block.segment(), length).start
            ..geometry.offset(block).saturating_add(1);
        let density = length
            .zip(placement.span)
            .map_or(1.0, |(length, span)| length as f64 / span.max(1) as f64);
        let (bytes, mut reached) = (placement.in_track(&bytes, length), self.0.lock());
        for reach in reached.advance(
            cache.geometry(),
            placement.track,
            &bytes,
            placement.track_length(length),
            density,
        ) {
            cache.eviction.reach(placement.title, reach);
        }
    }
}
