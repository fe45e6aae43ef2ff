//! Reads one range of one object, from wherever each block is, and keeps fills running ahead.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::StreamExt;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout_at};

use super::buffer::BlockState;
use super::fill::{self, Fill, FillLease, FillRead};
use super::object::Object;
use super::transfer::start_fill;
use super::{Cache, CacheRequest, Initiator, ObjectHandle, WatchProgress};
use crate::geometry::Block;
use crate::source::{Chunk, Chunks, Error, Extent};
use crate::store::{ReadResult, StoredObject};

/// How long to wait for a fill to reach the wanted block, before asking for that block anew.
const OVERTAKE_TIMEOUT: Duration = Duration::from_millis(250);

/// How often one read may find its block gone again, as when memory is far too small.
const MAX_SETBACKS: u32 = 16;

/// Who is reading.
pub enum ReadMode {
    /// Reading ahead goes on to `prefetch_end` if that is beyond the range, and its window has at
    /// least `window` bytes. What is read counts for the policy if it leaves a `watch_progress`.
    Viewer {
        prefetch_end: u64,
        window: u64,
        watch_progress: Option<Arc<WatchProgress>>,
    },
    /// strata itself. What it reads stays unread, and what it started stops with it.
    Internal,
}

pub struct RangeReader {
    cache: Arc<Cache>,
    object: Arc<Object>,
    request: Arc<CacheRequest>,
    /// What is left to read.
    range: Range<u64>,
    first_block: Block,
    /// Where reading ahead stops. It may lie beyond the range.
    limit: Block,
    /// The block at which reading ahead was last brought up to date.
    planned_at: Option<Block>,
    leases: Vec<FillLease>,
    is_cold: bool,
    read_mode: ReadMode,
}

impl RangeReader {
    pub fn new(handle: &ObjectHandle, range: Range<u64>, read_mode: ReadMode) -> Self {
        let quota = &handle.request.origin.pacer().quota;
        let prefetch_end = match read_mode {
            ReadMode::Viewer { prefetch_end, .. } if !quota.is_short() => prefetch_end,
            _ => 0,
        };
        Self {
            cache: handle.cache.clone(),
            object: handle.object.clone(),
            request: handle.request.clone(),
            limit: handle.geometry().block_after(range.end.max(prefetch_end)),
            first_block: handle.geometry().block(range.start),
            planned_at: None,
            leases: handle.leases.clone(),
            is_cold: false,
            read_mode,
            range,
        }
    }

    pub fn into_chunks(self) -> Chunks {
        let next =
            |mut reader: Self| async move { Ok(reader.next().await?.map(|chunk| (chunk, reader))) };
        futures_util::stream::try_unfold(self, next).boxed()
    }

    async fn next(&mut self) -> Result<Option<Chunk>, Error> {
        for _ in 0..MAX_SETBACKS {
            self.range.end = self.range.end.min(self.object.length().unwrap_or(u64::MAX));
            if self.range.is_empty() {
                self.finish();
                return Ok(None);
            }
            let block = self.object.geometry().block(self.range.start);
            if self.planned_at.replace(block) != Some(block) {
                if let ReadMode::Viewer {
                    watch_progress: Some(watch_progress),
                    ..
                } = &self.read_mode
                {
                    watch_progress.note(&self.cache, &self.object, block);
                }
                self.read_ahead(block);
            }
            let chunk = match self.object.stored.read(&self.range) {
                ReadResult::Ready(extent) => Some(Chunk::File(extent)),
                ReadResult::Cold => {
                    let extent =
                        read_from_disk(&self.object.stored, &self.range, Vec::new()).await?;
                    extent.map(Chunk::File)
                }
                ReadResult::Absent => Box::pin(self.read_fetched(block)).await?,
            };
            if let Some(chunk) = chunk {
                self.range.start += chunk.len() as u64;
                // Whoever knows the length does not ask again after the last byte.
                if self.range.is_empty() {
                    self.finish();
                }
                return Ok(Some(chunk));
            }
        }
        Err(Error::Broken(
            "fetched blocks were lost before they could be read".into(),
        ))
    }

    /// Reads a block that is not on disk. `None` means that it has moved: look again.
    async fn read_fetched(&mut self, block: Block) -> Result<Option<Chunk>, Error> {
        let offset = (self.range.start - self.object.geometry().offset(block)) as usize;
        if let Some(chunk) = self.read_buffer(block, offset) {
            return Ok(Some(chunk));
        }
        let Some(mut lease) = self.source_of(block)? else {
            return Ok(None);
        };
        lease.fill.hurry();
        let deadline = Instant::now() + OVERTAKE_TIMEOUT;
        loop {
            lease.announcements.mark_unchanged();
            match lease
                .fill
                .offer(block, offset, self.range.end - self.range.start)
            {
                FillRead::Bytes(bytes) => return Ok(Some(Chunk::Memory(bytes))),
                FillRead::Elsewhere => return Ok(self.read_buffer(block, offset)),
                FillRead::Failed(error) => return self.after_failure(&lease.fill, error),
                FillRead::Wait(distance) if distance > 0 && self.can_overtake(&lease.fill) => {
                    if distance > self.cache.window
                        || timeout_at(deadline, lease.announcements.changed())
                            .await
                            .is_err()
                        || Instant::now() >= deadline
                    {
                        self.take_over(&lease.fill, block);
                        return Ok(None);
                    }
                }
                FillRead::Wait(_) => drop(lease.announcements.changed().await),
            }
        }
    }

    fn read_buffer(&self, block: Block, offset: usize) -> Option<Chunk> {
        let (data, state) = self.cache.buffer.get(&self.object.stored, block)?;
        let bytes = fill::share(&data, offset, self.range.end - self.range.start);
        let is_spent = offset + bytes.len() == data.len();
        let is_last = self.range.start + bytes.len() as u64 == self.range.end;
        if !matches!(self.read_mode, ReadMode::Internal)
            && state != BlockState::Writing
            && (is_spent || is_last)
        {
            // The block may be worth more now that a viewer has come to it.
            self.cache.eviction.offer(
                &self.object,
                block,
                data,
                if is_spent { BlockState::Spent } else { state },
            );
        }
        (!bytes.is_empty()).then_some(Chunk::Memory(bytes))
    }

    /// The nearest fill that will bring `block`, started now if need be. `None` if it is here.
    fn source_of(&mut self, block: Block) -> Result<Option<FillLease>, Error> {
        // What a failed fill has brought is delivered. One that cannot be repeated is not started over.
        let offset = (self.range.start - self.object.geometry().offset(block)) as usize;
        let is_final = self.object.validator.is_none() || self.object.is_retired();
        let failed = self.leases.iter().find(|lease| {
            lease.fill.progress.lock().failure.is_some()
                && match lease.fill.offer(block, offset, 1) {
                    FillRead::Bytes(_) => true,
                    FillRead::Failed(_) => is_final,
                    FillRead::Wait(_) | FillRead::Elsewhere => false,
                }
        });
        let is_coming = |lease: &FillLease| {
            lease.fill.progress.lock().failure.is_none() && lease.fill.blocks().contains(&block)
        };
        if let Some(failed) = failed.filter(|_| !self.leases.iter().any(is_coming)) {
            return Ok(Some(failed.clone()));
        }
        self.read_ahead(block);
        let coming = self.leases.iter().filter(|lease| is_coming(lease));
        match coming.max_by_key(|lease| lease.fill.blocks().start) {
            Some(lease) => Ok(Some(lease.clone())),
            None if self.object.validator.is_some() || self.object.has(block) => Ok(None),
            None if self
                .object
                .length()
                .is_some_and(|length| length <= self.range.start) =>
            {
                Ok(None)
            }
            None => {
                self.cache.table.supersede(&self.object);
                Err(Error::Changed)
            }
        }
    }

    /// Another request's fill may have failed for reasons of its own: its link has expired, or it was
    /// a prefetch that came too early. Then this reader tries for itself.
    fn after_failure(&mut self, fill: &Arc<Fill>, error: Error) -> Result<Option<Chunk>, Error> {
        let has_other_credentials = || fill.request.credentials() != self.request.credentials();
        // A guard may turn a request away with a redirect or a 404, which looks like a change.
        let is_personal = error.status().is_client_error()
            || matches!(error, Error::Changed) && has_other_credentials()
            || fill.request.initiator == Initiator::Speculation;
        if !is_personal || Arc::ptr_eq(&fill.request, &self.request) {
            return Err(error);
        }
        self.leases.retain(|lease| !Arc::ptr_eq(&lease.fill, fill));
        Ok(None)
    }

    fn can_overtake(&self, fill: &Fill) -> bool {
        !fill.is_sole_source && self.object.is_seekable()
    }

    /// Has a new fill start at `block`, which `fill` is slow to reach.
    fn take_over(&mut self, fill: &Fill, block: Block) {
        let mut fills = self.object.fills.lock();
        let expected = fill.expected();
        if expected.start >= block || !expected.contains(&block) {
            return;
        }
        if fill.is_open_ended() {
            // Its link may work only once, so it ends only when the origin has answered another.
            let (cache, request) = (&self.cache, &self.request);
            let lease = start_fill(
                cache,
                &self.object,
                &mut fills,
                request,
                block..expected.end,
            );
            self.leases.push(lease);
        } else {
            fill.end_before(block);
        }
    }

    /// Leases the fills in the window after `block`, and starts one for each gap in its nearer
    /// half. Waiting for that half to open is what merges blocks into few requests.
    fn read_ahead(&mut self, block: Block) {
        let (cache, object) = (&self.cache, &self.object);
        let at_least = match &self.read_mode {
            ReadMode::Viewer {
                window,
                watch_progress: Some(progress),
                ..
            } => progress.deepen(*window),
            ReadMode::Viewer { window, .. } => *window,
            ReadMode::Internal => 0,
        };
        let want = object.geometry().block_after(self.range.end) - self.first_block;
        let window = cache.window(&self.request, object.geometry(), at_least);
        let window = cache.ramp(&self.request, window, block - self.first_block, want);
        let limit = self.limit.min(object.end());
        let horizon = limit.min(block + window);
        if !self.is_cold && object.stored.count(block..horizon) == horizon - block {
            return;
        }
        let is_first = !std::mem::replace(&mut self.is_cold, true);
        if is_first {
            cache.cold_readers.fetch_add(1, Relaxed);
            // Its viewing may move on to another object, and drop what was read ahead for this range.
            object.pins.fetch_add(1, Relaxed);
        }

        let mut fills = object.fills.lock();
        let is_needed = |fill: &&Arc<Fill>| {
            let blocks = fill.blocks();
            let is_leased = || self.leases.iter().any(|own| Arc::ptr_eq(&own.fill, fill));
            if blocks.end <= block {
                false
            } else if fill.is_sole_source {
                // Even once it is past this range, what follows could not be had alone.
                blocks.start < limit || is_leased()
            } else if fill.is_open_ended() {
                // A first transfer stays with its own viewer, and is not dragged along by one far ahead.
                let is_near = block < fill.expected().end || block - blocks.start <= window;
                is_near && (blocks.start < horizon || is_leased())
            } else {
                blocks.start < horizon || is_leased() && blocks.start < limit
            }
        };
        let leases: Vec<_> = fills.iter().filter(is_needed).map(Fill::lease).collect();
        let has_last_bytes = |lease: &FillLease| {
            let progress = lease.fill.progress.lock();
            progress.failure.is_some()
                && block <= progress.blocks.start
                && !progress.partial.is_empty()
        };
        self.leases.retain(has_last_bytes);
        self.leases.extend(leases);
        self.leases.iter().for_each(|lease| {
            lease.fill.demand(horizon);
            lease.fill.add_claim(self.request.claim.as_ref(), is_first);
        });
        if object.validator.is_none() {
            return;
        }
        let mut next = block;
        while let Some(start) = next
            .until(horizon.min(block + window / 2 + 1))
            .find(|&b| !object.has_or_expects(&fills, b))
        {
            next = (start + 1)
                .until(horizon)
                .find(|&b| object.has_or_expects(&fills, b))
                .unwrap_or(horizon);
            self.leases.push(start_fill(
                cache,
                object,
                &mut fills,
                &self.request,
                start..next,
            ));
        }
    }

    /// The range is done. What was started for it is worth finishing: the viewer may be back.
    fn finish(&mut self) {
        for lease in self.leases.drain(..) {
            lease.fill.progress.lock().is_kept |= !matches!(self.read_mode, ReadMode::Internal);
        }
    }
}

/// The first bytes of `range`, by way of the blocking pool. `None` if they are damaged or gone.
/// The same trip starts the reads of the objects that will be wanted `next`.
pub(super) async fn read_from_disk(
    stored: &Arc<StoredObject>,
    range: &Range<u64>,
    next: Vec<Arc<StoredObject>>,
) -> Result<Option<Extent>, Error> {
    let (stored, range) = (stored.clone(), range.clone());
    let read = move || {
        if !next.is_empty() {
            stored.start_reading();
        }
        for object in next {
            object.start_reading();
        }
        stored.fetch(&range)
    };
    let result = spawn_blocking(read).await;
    result.ok().and_then(Result::ok).ok_or(Error::Exhausted)
}

impl Drop for RangeReader {
    fn drop(&mut self) {
        if self.is_cold {
            self.cache.cold_readers.fetch_sub(1, Relaxed);
            self.object.pins.fetch_sub(1, Relaxed);
        }
    }
}
