//! Puts the policy's verdicts into effect, and keeps its picture of the disk true.

mod books;
mod recovery;
mod room;
pub mod snapshot;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use crossbeam_queue::SegQueue;
use parking_lot::{Mutex, MutexGuard};

use super::buffer::{BlockState, Buffer};
use super::object::{Object, RetireReason};
use crate::config::Settings;
use crate::geometry::{Block, Geometry};
use crate::ids::{SegmentId, TitleId, TrackId};
use crate::metrics::{self, Metrics};
use crate::policy::{self, CacheBudget, CacheVerdict, Keep, Purpose, Reach, ResidentSet, Segment};
use crate::store::{FreeSpace, StateFile, Store};
use crate::time::Time;
use crate::title::Placement;
use books::{Books, Scan};
use room::{Room, capacity, room_for_state};

/// How many blocks wait for the scan to find room for them.
const MAX_DEFERRED: usize = 4096;

/// News for the policy. Hits queue it rather than wait for the policy's lock.
enum PolicyEvent {
    Begin(TitleId, Purpose, Time),
    Reach(TitleId, Reach, Time),
    End(TitleId),
    /// A superseded version has lost its last reader.
    Discard(TitleId, SegmentId),
    /// What the disk had `free` when the segments took `used` bytes. During a scan that is only a bound.
    Measured {
        used: u64,
        is_exact: bool,
        free: FreeSpace,
    },
}

pub struct EvictionManager {
    /// Jobs are queued at the store under this lock, so they run in the order of the verdicts.
    books: Mutex<Books>,
    events: Arc<SegQueue<PolicyEvent>>,
    store: Arc<Store>,
    buffer: Arc<Buffer>,
    metrics: Arc<Metrics>,
    /// What the whole folder may take, for those who do not hold the lock.
    usable: AtomicU64,
    /// The least that a segment is charged, which bounds their number and so the memory they take.
    least_charge: u64,
    /// The length of a track's opening, in bytes.
    opening: u64,
    recovered: AtomicBool,
    /// Viewings have begun since popularity was saved.
    unsaved: AtomicBool,
}

impl EvictionManager {
    pub(super) fn new(
        settings: &Settings,
        store: Arc<Store>,
        buffer: Arc<Buffer>,
        metrics: Arc<Metrics>,
    ) -> Self {
        let (own, geometry) = (&settings.cache, store.geometry());
        let capacity = capacity(own.size.0, store.allocation_unit());
        let budget = CacheBudget {
            capacity,
            opening_share: own.opening_share.0,
            geometry,
        };
        metrics::set(&metrics.cache_limit, own.size.0);
        metrics::set(&metrics.cache_room, own.size.0);
        metrics.cache_recovering.set(1);
        let mut books = Books {
            policy: policy::new(settings.policy, budget),
            room: Room::new(own.size.0, store.allocation_unit()),
            scan: Some(Scan::default()),
            has_warned: false,
            has_snapshot: true,
        };
        books.apply_room();
        Self {
            books: Mutex::new(books),
            events: Arc::default(),
            least_charge: capacity / own.max_objects.max(1),
            opening: own.opening_length(),
            recovered: AtomicBool::new(false),
            unsaved: AtomicBool::new(false),
            usable: AtomicU64::new(own.size.0),
            store,
            buffer,
            metrics,
        }
    }

    /// A viewing of `title` begins. Nothing of it is evicted until the matching [`Self::end`].
    pub fn begin(&self, title: TitleId, purpose: Purpose) {
        self.events
            .push(PolicyEvent::Begin(title, purpose, Time::now()));
    }

    pub(super) fn reach(&self, title: TitleId, reach: Reach) {
        self.events
            .push(PolicyEvent::Reach(title, reach, Time::now()));
    }

    pub fn end(&self, title: TitleId) {
        self.events.push(PolicyEvent::End(title));
    }

    /// Hands a planner's decision to the policy.
    pub fn follow(&self, keeps: Vec<Keep>) {
        let mut books = self.books();
        self.evict(books.policy.follow(keeps));
    }

    /// The bytes that the policy has to give.
    pub fn capacity(&self) -> u64 {
        capacity(self.usable.load(Relaxed), self.store.allocation_unit())
    }

    /// The most bytes that a state file may have.
    pub(super) fn room_for(&self, file: StateFile) -> u64 {
        room_for_state(file, self.usable.load(Relaxed))
    }

    pub(super) fn buffer(&self) -> &Buffer {
        &self.buffer
    }

    /// What has to go for a smaller size goes with the next ticks, as its viewings end.
    pub fn resize(&self, size: u64) {
        let mut books = self.books();
        books.room.size = size;
        self.apply_room(&mut books);
        metrics::set(&self.metrics.cache_limit, size);
    }

    /// Has the room follow what the disk has free. The store measures that in turn with its other
    /// jobs, so the figure is for just the segments that the policy has now. Called every second.
    pub fn measure_disk(&self) {
        let (books, events) = (self.books(), self.events.clone());
        if let Some(used) = books.used() {
            let is_exact = books.scan.is_none();
            self.store.measure(move |free| {
                events.push(PolicyEvent::Measured {
                    used,
                    is_exact,
                    free,
                })
            });
        }
    }

    fn apply_room(&self, books: &mut Books) {
        books.apply_room();
        self.usable.store(books.room.usable(), Relaxed);
        metrics::set(&self.metrics.cache_room, books.room.usable());
    }

    /// Whether the folder has been scanned, so that the policy knows all that is cached.
    pub fn is_recovered(&self) -> bool {
        self.recovered.load(Relaxed)
    }

    /// Passes on queued events, and brings the gauges up to date. Called now and then.
    pub fn tick(&self) {
        let Books { policy, scan, .. } = &mut *self.books();
        if scan.is_none() && policy.resident().used() > policy.resident().capacity() {
            self.evict(policy.trim());
        }
        metrics::set(&self.metrics.cache_bytes, policy.resident().used());
        metrics::set(&self.metrics.cache_titles, policy.resident().titles().len());
    }

    /// The books, with the policy told of all that has happened.
    fn books(&self) -> MutexGuard<'_, Books> {
        let mut books = self.books.lock();
        while let Some(event) = self.events.pop() {
            let policy = &mut books.policy;
            match event {
                PolicyEvent::Begin(title, purpose, time) => {
                    self.unsaved.store(true, Relaxed);
                    policy.begin(title, purpose, time);
                }
                PolicyEvent::Reach(title, reach, time) => policy.reach(title, reach, time),
                PolicyEvent::End(title) => self.evict(policy.end(title)),
                PolicyEvent::Discard(title, id) => {
                    policy.alter(title, |resident| {
                        resident.forget(title, id.object, Some(id.version))
                    });
                    self.store.remove(id.object, Some(id.version));
                }
                PolicyEvent::Measured {
                    used,
                    is_exact,
                    free,
                } => {
                    books.room.note_free_space(used, &free);
                    self.apply_room(&mut books);
                    if is_exact {
                        books.report_room();
                    }
                }
            }
        }
        books
    }

    /// The largest object that is kept as a whole when its origin cannot send it in parts.
    pub(super) fn largest_whole(&self) -> u64 {
        self.capacity() / 2
    }

    /// How many of an object's first bytes are part of its track's opening.
    pub(super) fn opening_length(&self, placement: &Placement, length: Option<u64>) -> u64 {
        let in_track = self.opening.saturating_sub(placement.offset);
        let scale = length
            .zip(placement.span)
            .map_or(1.0, |(length, span)| length as f64 / span as f64);
        (in_track as f64 * scale) as u64
    }

    /// A segment of an object of `length` bytes, as the policy sees it.
    fn segment(
        &self,
        id: SegmentId,
        (geometry, length): (Geometry, Option<u64>),
        charge: u64,
        placement: &Placement,
    ) -> Segment {
        let bytes = geometry.segment_bytes(id.index, length);
        let Range { start, end } = placement.in_track(&bytes, length);
        // A stream without end must not pass for one long opening.
        let late_opening = placement.opening_from.is_some_and(|from| {
            from < bytes.end && bytes.start < from.saturating_add(self.largest_whole())
        });
        Segment {
            id,
            track: placement.track,
            start,
            end,
            charge: charge.max(self.least_charge),
            opening: start < self.opening || late_opening,
            is_brief: placement.track != TrackId::PREAMBLE
                && placement
                    .track_length(length)
                    .is_none_or(|length| Segment::is_brief(length, self.opening)),
            is_upper: placement.is_upper,
            medium: placement.medium,
        }
    }

    /// Moves an object, with its stored segments, to where it has turned out to belong.
    pub(super) fn place(&self, object: &Object, mut placement: Placement) {
        let before = object.placement();
        placement.opening_from = placement.opening_from.or(before.opening_from);
        if placement == before {
            return;
        }
        let mut books = self.books();
        self.claim_early(&mut books, object);
        self.void_snapshot(&mut books);
        let policy = &mut books.policy;
        let before = std::mem::replace(&mut *object.placement.lock(), placement);
        for old in policy.alter(before.title, |resident| {
            resident.forget(before.title, object.stored.id, Some(object.stored.version))
        }) {
            let segment = self.segment(
                old.id,
                (object.geometry(), object.length()),
                old.charge,
                &placement,
            );
            policy.alter(placement.title, |resident| {
                resident.insert(placement.title, segment, Time::now())
            });
        }
        drop(books);
        self.describe(object);
    }

    /// Looks at what is cached, while nothing changes that.
    pub(super) fn with_resident<T>(&self, look: impl FnOnce(&ResidentSet) -> T) -> T {
        look(self.books().policy.resident())
    }

    /// The disk space that a title takes.
    pub fn bytes_of(&self, title: TitleId) -> u64 {
        self.with_resident(|resident| {
            let segments = resident
                .title(title)
                .into_iter()
                .flat_map(|own| &own.segments);
            segments.map(|segment| segment.charge).sum()
        })
    }

    /// The stretches of a track's first `length` bytes of which nothing is cached.
    pub fn gaps(&self, title: TitleId, track: TrackId, length: u64) -> Vec<Range<u64>> {
        self.books().policy.resident().gaps(title, track, length)
    }

    /// Makes a block readable, and stores it if the policy agrees. Otherwise it stays in memory as
    /// `refused`. Tells whether it is stored.
    pub(super) fn offer(
        &self,
        object: &Arc<Object>,
        block: Block,
        data: Bytes,
        refused: BlockState,
    ) -> bool {
        let stored = &object.stored;
        if stored.has(block) {
            return true;
        }
        let mut books = self.books();
        self.claim_early(&mut books, object);
        let (geometry, placement) = (object.geometry(), object.placement());
        let segment = self.segment(
            stored.segment_id(geometry.segment(block)),
            (geometry, object.length()),
            stored.charge(block),
            &placement,
        );
        let is_storable = !object.is_retired() && !placement.is_passing;
        let is_possible =
            is_storable && self.store.is_writable() && self.buffer.has_room_to_write();
        let verdict = is_possible.then(|| books.offer(placement.title, segment));
        object.was_buffered.store(true, Relaxed);
        let Some(CacheVerdict::Keep(evicted)) = verdict else {
            self.buffer.put(stored, block, data, refused);
            if let Some(scan) = &mut books.scan
                && is_storable
                && scan.deferred.len() < MAX_DEFERRED
            {
                scan.deferred.push((object.clone(), block));
            }
            return false;
        };
        self.evict(evicted);
        self.record_usage(&mut books);
        stored.remind(|| object.description());
        self.buffer
            .put(stored, block, data.clone(), BlockState::Writing);
        let (buffer, object) = (self.buffer.clone(), object.clone());
        let settle = move |is_written| buffer.settle(&object.stored, block, is_written);
        self.store.write(stored.clone(), block, data, settle);
        true
    }

    fn evict(&self, segments: Vec<SegmentId>) {
        self.metrics.evictions.inc_by(segments.len() as u64);
        segments
            .into_iter()
            .for_each(|segment| self.store.evict(segment));
    }

    /// Saves an object's present headers with its blocks.
    pub(super) fn describe(&self, object: &Object) {
        let _in_order = self.books.lock();
        if !object.is_retired() && !object.is_broadcast() {
            self.store.describe(&object.stored, object.description());
        }
    }

    /// Ends the storing of an object's blocks, and makes sure that it is never loaded again.
    pub(super) fn retire(&self, object: &Object, why: RetireReason) {
        let mut books = self.books();
        self.claim_early(&mut books, object);
        object.retire_reason.get_or_init(|| why);
        match why {
            RetireReason::Superseded => self.store.unlist(object.stored.id, object.stored.version),
            RetireReason::Purged => {
                let title = object.placement().title;
                books.policy.alter(title, |resident| {
                    resident.forget(title, object.stored.id, None)
                });
                self.store.remove(object.stored.id, None);
            }
        }
    }

    /// An object has left memory.
    pub(super) fn release(&self, object: &Object) {
        if object.was_buffered.load(Relaxed) {
            self.buffer.clear(&object.stored);
        }
        if object.retire_reason.get() == Some(&RetireReason::Superseded) {
            self.events.push(PolicyEvent::Discard(
                object.placement().title,
                object.stored.segment_id(0),
            ));
        }
    }

    /// Waits until the disk has all that is queued for it.
    pub async fn flush(&self) -> std::io::Result<()> {
        self.tick();
        self.store.sync().await
    }
}
