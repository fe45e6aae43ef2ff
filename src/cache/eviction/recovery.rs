//! What the eviction manager recovers at a start, and saves for the next one.
//!
//! Misses are stored while the scan runs. The folder has its usage on record, so what is free is
//! known at once. An object that is changed before the scan has come to it is claimed on the spot.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;

use bytes::{Buf, BufMut};
use serde::Deserialize;

use super::EvictionManager;
use super::books::Books;
use super::snapshot::{Filing, Snapshot, Terms};
use crate::cache::object::Object;
use crate::ids::{ById, SegmentId, TitleId};
use crate::store::head::HeadFile;
use crate::store::{Filer, Recovered, StateFile};
use crate::time::Time;
use crate::title::Placement;

/// Files the objects that the scan finds.
struct ScanFiler<'a> {
    eviction: &'a EvictionManager,
    snapshot: Snapshot,
}

impl Filer for ScanFiler<'_> {
    type Filing = Filing;

    fn recall(&self, files: &[SegmentId]) -> Option<(Filing, bool)> {
        self.snapshot.recall(files)
    }

    fn file(&self, head: &HeadFile, segments: &[(SegmentId, u64)]) -> Option<Filing> {
        /// All that is needed of an `ObjectRecord`.
        #[derive(Deserialize)]
        struct Record {
            placement: Placement,
        }
        let Record { placement } = serde_json::from_slice(&head.description).ok()?;
        let shape = (head.geometry, Some(head.length));
        let segment = |&(id, charge)| self.eviction.segment(id, shape, charge, &placement);
        Some(Filing {
            title: placement.title,
            segments: segments.iter().map(segment).collect(),
        })
    }
}

fn title_of(found: &Recovered<Filing>) -> Option<TitleId> {
    Some(found.filing.as_ref()?.title)
}

impl EvictionManager {
    /// Lets misses be stored, by finding out what the folder holds at most. Blocks.
    pub fn recover_usage(&self) {
        let record = self.store.read_state(StateFile::Usage);
        let recorded = record.as_slice().try_get_u64_le().ok();
        let used = recorded.unwrap_or_else(|| {
            let mut sum = 0;
            let add = |charge: u64| sum += charge.max(self.least_charge);
            self.store.for_each_charge(add);
            sum
        });
        let counts = self.store.read_state(StateFile::Counts);
        {
            let mut books = self.books.lock();
            books.policy.load_counts(&counts);
            (books.room.recorded, books.room.unscanned) = (recorded, Some(used));
            books.apply_room();
        }
        self.measure_disk();
        self.offer_deferred();
    }

    /// Tells the policy what the folder holds. Call it after [`Self::recover_usage`]. Blocks.
    pub fn recover(&self) {
        let last_viewings = decode_popularity(&self.store.read_state(StateFile::Popularity));
        let started = Time::now();
        let filer = ScanFiler {
            eviction: self,
            snapshot: Snapshot::decode(&self.store.read_state(StateFile::Segments), self.terms()),
        };
        // A kill from now on must not find it again.
        self.void_snapshot(&mut self.books.lock());
        self.store.scan(&filer, |mut batch| {
            // Each change to a title takes a pass over its segments, so its objects go in together.
            batch.sort_unstable_by_key(title_of);
            for objects in batch.chunk_by(|a, b| title_of(a) == title_of(b)) {
                // A title that is not in the saved counts came after them.
                let last = title_of(&objects[0]).and_then(|title| last_viewings.get(&title));
                self.restore(objects, last.map_or(started, |last| started.min(*last)));
            }
            self.offer_deferred();
        });
        drop((filer, last_viewings));
        {
            let mut books = self.books();
            books.room.unscanned = Some(0);
            books.apply_room();
            self.evict(books.policy.settle());
        }
        self.offer_deferred();
        let _scan = self.books().scan.take();
        self.recovered.store(true, Relaxed);
        self.measure_disk();
        self.metrics.cache_recovering.set(0);
    }

    /// Takes over `objects` of one title, which was last viewed at `last`.
    fn restore(&self, objects: &[Recovered<Filing>], last: Time) {
        let (mut books, mut segments) = (self.books.lock(), Vec::new());
        for found in objects {
            let is_touched = books
                .scan
                .iter()
                .any(|scan| scan.touched.contains(&found.id));
            if is_touched {
                self.store.evict_unclaimed(found);
                continue;
            }
            self.store.claim(found);
            segments.extend(found.filing.iter().flat_map(|own| &own.segments));
        }
        if let Some(title) = title_of(&objects[0]) {
            books.add_scanned(title, segments, last);
        }
    }

    /// Call this before a change to an object's files or to its place, which the scan may be reading.
    pub(super) fn claim_early(&self, books: &mut Books, object: &Object) {
        let (Some(scan), stored) = (&mut books.scan, &object.stored) else {
            return;
        };
        scan.touched.insert(stored.id);
        let (geometry, placement) = (object.geometry(), object.placement());
        let segments = self.store.claim_early(stored).into_iter().map(|id| {
            let charge = stored.charge(geometry.segment_blocks(id.index).start);
            self.segment(id, (geometry, object.length()), charge, &placement)
        });
        books.add_scanned(placement.title, segments.collect(), Time::now());
    }

    /// Offers the blocks again that the scan has had no room for so far.
    fn offer_deferred(&self) {
        let deferred: Vec<_> = match &mut self.books.lock().scan {
            Some(scan) => std::mem::take(&mut scan.deferred),
            None => Vec::new(),
        };
        for (object, block) in deferred {
            if let Some((data, state)) = self.buffer.get(&object.stored, block) {
                self.offer(&object, block, data, state);
            }
        }
    }

    /// Queues the popularity counts for the disk, if they have changed and are complete.
    pub fn save_popularity(&self) {
        let mut books = self.books();
        if books.scan.is_some() {
            return;
        }
        self.record_usage(&mut books);
        if self.unsaved.swap(false, Relaxed) {
            let titles = books.policy.resident().titles();
            let cached = titles.filter(|(_, title)| !title.segments.is_empty());
            self.store.write_state(
                StateFile::Popularity,
                encode_popularity(cached.map(|(id, title)| (id, title.last))),
            );
            let room = self.room_for(StateFile::Counts);
            if let Some(counts) = books.policy.save_counts(room) {
                self.store.write_state(StateFile::Counts, counts);
            }
        }
    }

    /// Queues a snapshot of the segments, which spares the next start most of its scan. For a stop.
    pub fn save_snapshot(&self) {
        let mut books = self.books();
        if books.scan.is_none() {
            let is_whole = |id: SegmentId| self.store.is_whole(id.object, id.version);
            let snapshot = Snapshot::encode(books.policy.resident(), self.terms(), is_whole);
            self.store.write_state(StateFile::Segments, snapshot);
            books.has_snapshot = true;
        }
    }

    /// Call this before any segment changes its place.
    pub(super) fn void_snapshot(&self, books: &mut Books) {
        if std::mem::take(&mut books.has_snapshot) {
            self.store.remove_state(StateFile::Segments);
        }
    }

    fn terms(&self) -> Terms {
        [self.opening, self.least_charge]
    }

    /// Call this before queuing a write that the usage on record may not cover.
    pub(super) fn record_usage(&self, books: &mut Books) {
        if let Some(used) = books.used()
            && let Some(usage) = books.room.usage_to_record(used)
        {
            let bytes = usage.to_le_bytes().into();
            self.store.write_state(StateFile::Usage, bytes);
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

fn decode_popularity(bytes: &[u8]) -> HashMap<TitleId, Time, ById> {
    let decode = |mut record: &[u8]| (TitleId(record.get_u64_le()), Time(record.get_u64_le()));
    bytes.chunks_exact(16).map(decode).collect()
}
