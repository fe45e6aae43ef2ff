//! An object as one request found it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};

use super::fill::FillLease;
use super::head::ResponseHead;
use super::object::Object;
use super::reader::{RangeReader, ReadMode};
use super::rules::Audience;
use super::{Cache, CacheKey, CacheRequest};
use crate::geometry::{Block, Geometry};
use crate::ids::{ObjectId, Version};
use crate::media::ContentKind;
use crate::source::{CacheStatus, Chunks, Error, Forward, Outcome, RangeSpec, Source};
use crate::time::Time;
use crate::title::Placement;
use crate::units::Rate;

pub struct ObjectHandle {
    pub(super) cache: Arc<Cache>,
    pub(super) request: Arc<CacheRequest>,
    pub(super) object: Arc<Object>,
    pub(super) head: Arc<ResponseHead>,
    /// The fills that this request depends on, until its readers take over.
    pub(super) leases: Vec<FillLease>,
    /// How the head was had. Which blocks are cached is added when the ranges are known.
    pub(super) status: CacheStatus,
    /// What the origin set for this viewer alone.
    pub(super) own_headers: Vec<(HeaderName, HeaderValue)>,
    /// Where in a broadcast this viewer's content begins.
    pub(super) joined_at: Option<u64>,
}

impl ObjectHandle {
    pub(super) fn new(
        cache: &Arc<Cache>,
        request: &Arc<CacheRequest>,
        object: Arc<Object>,
        head: Arc<ResponseHead>,
        leases: Vec<FillLease>,
    ) -> Self {
        if let Some(placer) = &request.placer
            && object.status == StatusCode::OK
            && object.length().is_some()
        {
            cache.eviction.place(&object, placer.place(object.length()));
        }
        let (cache, request) = (cache.clone(), request.clone());
        Self {
            cache,
            request,
            object,
            head,
            leases,
            status: CacheStatus::new(Outcome::Hit),
            own_headers: Vec::new(),
            joined_at: None,
        }
    }

    /// A handle on the same object that keeps no fill going.
    pub fn detached(&self) -> Self {
        Self::new(
            &self.cache,
            &self.request,
            self.object.clone(),
            self.head.clone(),
            Vec::new(),
        )
    }

    pub fn key(&self) -> &CacheKey {
        &self.object.key
    }

    /// Tells this version of the object from all others.
    pub fn version_id(&self) -> (ObjectId, Version) {
        (self.object.stored.id, self.object.stored.version)
    }

    pub fn kind(&self) -> ContentKind {
        self.head.kind(self.key())
    }

    /// When its content was last known to be the origin's.
    pub fn confirmed_at(&self) -> Time {
        self.head.confirmed_at()
    }

    /// Whether it may be a broadcast, so that its end is not worth waiting for.
    pub fn may_be_live(&self) -> bool {
        self.object.detector.as_ref().is_some_and(|detector| {
            let detector = detector.lock();
            detector.is_live() || self.request.ranges == [RangeSpec::WHOLE]
        })
    }

    /// Whether the origin is known to give it to anybody.
    pub fn is_public(&self) -> bool {
        matches!(self.object.audience(), Audience::Everyone(_))
    }

    pub fn geometry(&self) -> Geometry {
        self.object.geometry()
    }

    pub fn placement(&self) -> Placement {
        self.object.placement()
    }

    pub fn place(&self, placement: Placement) {
        self.cache.eviction.place(&self.object, placement);
    }

    pub fn read_as(&self, range: Range<u64>, read_mode: ReadMode) -> Chunks {
        // It can never be completed, so the request had better start over.
        let has_failed = |lease: &FillLease| lease.fill.progress.lock().failure.is_some();
        if self.object.length().is_none() && self.leases.iter().any(has_failed) {
            return stream::iter([Err(Error::Changed)]).boxed();
        }
        let shift = |offset: u64| offset.saturating_add(self.joined_at.unwrap_or(0));
        RangeReader::new(self, shift(range.start)..shift(range.end), read_mode).into_chunks()
    }

    /// Brings `range` into the cache, or into memory, for a viewer who will ask for it.
    pub async fn prefetch(&self, range: Range<u64>) -> Result<(), Error> {
        RangeReader::new(self, range, ReadMode::Internal)
            .into_chunks()
            .try_for_each(|_| async { Ok(()) })
            .await
    }

    /// The byte ranges that are not stored.
    pub fn gaps(&self) -> Vec<Range<u64>> {
        self.cache.gaps_in(&self.object)
    }

    /// The same, without a thought for blocks that are in memory.
    pub fn stored_gaps(&self) -> Vec<Range<u64>> {
        let offset = |block| self.geometry().offset(block);
        self.object
            .stored
            .gaps(self.object.end())
            .into_iter()
            .map(|gap| offset(gap.start)..offset(gap.end))
            .collect()
    }

    /// Whether the object's share of its track's opening was cached when the request came.
    pub fn has_opening(&self) -> bool {
        let length = self
            .cache
            .eviction
            .opening_length(&self.placement(), self.length());
        let opening = self.blocks(&(0..length));
        self.status.outcome != Outcome::Miss && self.count(&opening) == opening.end - opening.start
    }

    /// How many bytes of the object are on disk or on their way there, to within a block.
    pub fn stored_bytes(&self) -> u64 {
        let bytes =
            self.object.stored.count(Block(0)..self.object.end()) * self.geometry().block_size();
        bytes.min(self.length().unwrap_or(u64::MAX))
    }

    /// Waits for an origin that named no length to finish, for as long as the cache takes what
    /// it sends.
    pub async fn await_length(&self) {
        let Some(mut lease) = self.leases.first().cloned() else {
            return;
        };
        let largest = self.geometry().block(self.cache.eviction.largest_whole());
        lease.fill.demand(largest + 1);
        loop {
            lease.announcements.mark_unchanged();
            let is_running = {
                let progress = lease.fill.progress.lock();
                progress.failure.is_none()
                    && !progress.blocks.is_empty()
                    && progress.blocks.start <= largest
            };
            if !is_running || self.may_be_live() || lease.announcements.changed().await.is_err() {
                return;
            }
        }
    }

    /// Keeps the object's fetched blocks in memory between the requests of a viewing.
    pub fn pin(&self) -> BufferPin {
        self.object.pins.fetch_add(1, Relaxed);
        BufferPin {
            cache: self.cache.clone(),
            object: self.object.clone(),
        }
    }

    /// Whether nothing that its request wants has to cross the link.
    pub(super) fn has_all(&self) -> bool {
        if !self.request.wants_body() {
            return true;
        }
        let length = self.length().unwrap_or(u64::MAX);
        let specs = self.request.specs().iter();
        specs.filter_map(|spec| spec.resolve(length)).all(|range| {
            let blocks = self.blocks(&range);
            self.count(&blocks) == blocks.end - blocks.start
        })
    }

    fn blocks(&self, range: &Range<u64>) -> Range<Block> {
        let blocks = self.geometry().blocks(range);
        blocks.start..blocks.end.min(self.object.end())
    }

    /// How many of `blocks` need not cross the link.
    fn count(&self, blocks: &Range<Block>) -> u64 {
        let stored = &self.object.stored;
        match stored.count(blocks.clone()) {
            all if all == blocks.end - blocks.start => all,
            _ => self.cache.buffer.count_with_store(stored, blocks.clone()),
        }
    }
}

impl Source for ObjectHandle {
    fn status(&self) -> StatusCode {
        self.object.status
    }

    fn headers(&self) -> HeaderMap {
        let mut headers = self.head.headers.to_map();
        let age = (Time::now() - self.head.freshness.born).as_secs();
        if age > 0 || self.status.forward.is_none() {
            headers.insert(header::AGE, age.into());
        }
        for (name, value) in &self.own_headers {
            headers.append(name, value.clone());
        }
        headers
    }

    fn length(&self) -> Option<u64> {
        self.object.length().filter(|_| self.joined_at.is_none())
    }

    fn cache_status(&self, ranges: &[Range<u64>]) -> CacheStatus {
        let mut status = self.status;
        if matches!(status.outcome, Outcome::Miss | Outcome::Pass) {
            return status;
        }
        let blocks = ranges.iter().map(|range| self.blocks(range));
        let (wanted, cached) = blocks.fold((0, 0), |(wanted, cached), blocks| {
            (
                u64::saturating_add(wanted, blocks.end - blocks.start),
                cached + self.count(&blocks),
            )
        });
        if cached < wanted {
            let (outcome, why) = if cached == 0 {
                (Outcome::Miss, Forward::Miss)
            } else {
                (Outcome::Partial, Forward::Partial)
            };
            status.outcome = outcome;
            status.forward.get_or_insert(why);
        } else if status.forward.is_none() {
            status.collapsed = false;
        }
        if cached == wanted {
            status.ttl = Some(self.head.freshness.ttl(Time::now()));
        }
        status
    }

    fn read(&self, range: Range<u64>) -> Chunks {
        self.read_as(
            range,
            ReadMode::Viewer {
                prefetch_end: 0,
                window: 0,
                watch_progress: None,
            },
        )
    }
}

/// While one exists, an object's buffered blocks stay for as long as memory allows.
pub struct BufferPin {
    cache: Arc<Cache>,
    object: Arc<Object>,
}

impl BufferPin {
    /// The object's mean bitrate, once that is known.
    pub fn bitrate(&self) -> Option<Rate> {
        let timing = (*self.object.timing.lock())?;
        Some(Rate::of(self.object.length()?, timing.duration))
    }

    pub fn is_on(&self, handle: &ObjectHandle) -> bool {
        Arc::ptr_eq(&self.object, &handle.object)
    }
}

impl Drop for BufferPin {
    fn drop(&mut self) {
        let object = &self.object;
        // During a scan, refused blocks may yet be stored.
        if object.pins.fetch_sub(1, Relaxed) == 1
            && object.was_buffered.load(Relaxed)
            && !object.stored.is_whole()
            && self.cache.eviction.is_recovered()
        {
            self.cache.buffer.clear(&object.stored);
        }
    }
}
