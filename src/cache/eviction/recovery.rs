//! What the eviction manager recovers at a start, and saves for the next one.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;

use bytes::{Buf, BufMut};

use super::EvictionManager;
use crate::cache::object::ObjectRecord;
use crate::ids::TitleId;
use crate::store::StateFile;
use crate::time::Time;

impl EvictionManager {
    /// Tells the policy what the folder holds, and then starts storing. Blocks.
    pub fn recover(&self) {
        let last_viewings = decode_popularity(&self.store.read_state(StateFile::Popularity));
        let counts = self.store.read_state(StateFile::Counts);
        self.policy.lock().load_counts(&counts);
        drop(counts);
        let started = Time::now();
        self.store.recover(|found| {
            let Ok(ObjectRecord { placement, .. }) = serde_json::from_slice(&found.description)
            else {
                for (id, _) in found.segments {
                    self.store.evict(id);
                }
                return;
            };
            // A title that is not in the saved counts came after them.
            let last = last_viewings
                .get(&placement.title)
                .copied()
                .unwrap_or(started)
                .min(started);
            self.policy.lock().alter(placement.title, |resident| {
                for (id, charge) in found.segments {
                    let segment =
                        self.segment(id, (found.geometry, Some(found.length)), charge, &placement);
                    resident.restore(placement.title, segment, last);
                }
            });
        });
        let mut policy = self.policy();
        self.evict(policy.settle());
        self.recovered.store(true, Relaxed);
        self.metrics.cache_recovering.set(0);
    }

    /// Queues the popularity counts for the disk, if they have changed and are complete.
    pub fn save_popularity(&self) {
        let policy = self.policy();
        if self.recovered.load(Relaxed) && self.unsaved.swap(false, Relaxed) {
            let cached = policy
                .resident()
                .titles()
                .filter(|(_, title)| !title.segments.is_empty());
            self.store.write_state(
                StateFile::Popularity,
                encode_popularity(cached.map(|(id, title)| (id, title.last))),
            );
            if let Some(counts) = policy.save_counts(self.room_for(StateFile::Counts)) {
                self.store.write_state(StateFile::Counts, counts);
            }
        }
    }
}

fn encode_popularity(last_viewings: impl Iterator<Item = (TitleId, Time)>) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (title, last) in last_viewings {
        bytes.put_u64_le(title.0);
        bytes.put_u64_le(last.0);
    }
    bytes
}

fn decode_popularity(bytes: &[u8]) -> HashMap<TitleId, Time> {
    let decode = |mut record: &[u8]| (TitleId(record.get_u64_le()), Time(record.get_u64_le()));
    bytes.chunks_exact(16).map(decode).collect()
}
