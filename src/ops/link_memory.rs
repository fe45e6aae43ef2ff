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
        let json =
            serde_json::to_vec(&SavedLink { capacity }).expect("it has only strings as keys");
        cache.state(StateFile::Link).write(json);
    }
}

/// Blocks.
pub fn load(cache: &Cache, pacer: &Pacer) {
    if let Ok(SavedLink { capacity }) = serde_json::from_slice(&cache.state(StateFile::Link).read())
    {
        pacer.with_link(|link| {
            link.monitor.remember(capacity, Time::now());
            link.tick(Time::now());
        });
    }
}
