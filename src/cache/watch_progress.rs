//! Tells the policy how far a viewing gets, and its readers how far to fetch ahead.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use super::Cache;
use super::object::Object;
use crate::geometry::Block;
use crate::link::WINDOW;
use crate::policy::Reached;

#[derive(Default)]
pub struct WatchProgress {
    /// What one viewing has read, so that each stretch counts once.
    reached: Mutex<Reached>,
    /// How many seconds of play the link can afford to fetch ahead of it.
    read_ahead: AtomicU64,
}

impl WatchProgress {
    pub fn set_read_ahead(&self, depth: Option<Duration>) {
        self.read_ahead
            .store(depth.unwrap_or_default().as_secs(), Relaxed);
    }

    /// How many bytes to fetch ahead, where `window` is those of [`WINDOW`].
    pub fn deepen(&self, window: u64) -> u64 {
        let deep = window.saturating_mul(self.read_ahead.load(Relaxed)) / WINDOW.as_secs();
        deep.max(window)
    }

    /// The viewer is about to read `block`.
    pub(super) fn note(&self, cache: &Cache, object: &Object, block: Block) {
        let (placement, length, geometry) =
            (object.placement(), object.length(), object.geometry());
        // A segment is valued by the stretch in which it starts.
        let bytes = geometry
            .segment_bytes(geometry.segment(block), length)
            .start..geometry.offset(block).saturating_add(1);
        let density = length
            .zip(placement.span)
            .map_or(1.0, |(length, span)| length as f64 / span.max(1) as f64);
        let (bytes, mut reached) = (placement.in_track(&bytes, length), self.reached.lock());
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
