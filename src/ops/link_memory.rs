//! Keeps what `--link-rate auto` has measured across restarts, in the cache folder's `link` file.

use serde::{Deserialize, Serialize};

use crate::cache::{Cache, StateFile};
use crate::origin::Pacer;
use crate::time::Time;
use crate::units::Rate;

#[derive(Serialize, Deserialize)]
struct SavedLink {
    capacity: Rate,
}

pub fn save(cache: &Cache, pacer: &Pacer) {
    let measured = pacer.with_link(|link| match link.monitor.ceiling() {
        Some(_) => None,
        None => link.monitor.capacity(),
    });
    if let Some(capacity) = measured.flatten() {
        cache
            .state(StateFile::Link)
            .write_json(&SavedLink { capacity });
    }
}

/// Blocks.
pub fn load(cache: &Cache, pacer: &Pacer) {
    if let Some(SavedLink { capacity }) = cache.state(StateFile::Link).read_json() {
        pacer.with_link(|link| {
            link.monitor.remember(capacity, Time::now());
            link.tick(Time::now());
        });
    }
}
