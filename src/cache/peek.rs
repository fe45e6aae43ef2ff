//! Small reads into memory, for callers that parse an object, and the timing that they store with it.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryStreamExt;

use super::reader::{RangeReader, ReadMode};
use super::rules::{ReplyRange, Validator};
use super::{ObjectHandle, WatchProgress};
use crate::media::Timing;
use crate::origin::HEAD_SIZE;
use crate::source::{Chunks, Error};

/// Beyond this, the memory for a range grows with the bytes that really come.
const MOST_RESERVED: u64 = 16 << 20;

impl ObjectHandle {
    pub fn timing(&self) -> Option<Timing> {
        *self.object.timing.lock()
    }

    pub fn set_timing(&self, timing: Timing) {
        if self.object.timing.lock().replace(timing) != Some(timing) {
            self.cache.eviction.describe(&self.object);
        }
    }

    /// The bytes of `range`, through the cache. This is not a viewer's read: it neither uses up
    /// buffered blocks nor keeps a fill going.
    pub async fn bytes(&self, range: Range<u64>) -> Result<Bytes, Error> {
        self.gather(
            range.clone(),
            RangeReader::new(self, range, ReadMode::Internal).into_chunks(),
        )
        .await
    }

    /// The same, counted in a viewer's `watch_progress`.
    pub fn bytes_for(
        &self,
        watch_progress: &Arc<WatchProgress>,
        range: Range<u64>,
    ) -> impl Future<Output = Result<Bytes, Error>> + use<> {
        let read_mode = ReadMode::Viewer {
            prefetch_end: 0,
            window: 0,
            watch_progress: Some(watch_progress.clone()),
        };
        self.gather(range.clone(), self.read_as(range, read_mode))
    }

    fn gather(
        &self,
        range: Range<u64>,
        mut chunks: Chunks,
    ) -> impl Future<Output = Result<Bytes, Error>> + use<> {
        let length = range
            .end
            .min(self.object.length().unwrap_or(0))
            .saturating_sub(range.start);
        async move {
            let mut all = Vec::with_capacity(length.min(MOST_RESERVED) as usize);
            while let Some(chunk) = chunks.try_next().await? {
                all.extend_from_slice(&chunk.into_bytes().await?);
            }
            Ok(all.into())
        }
    }

    /// Whether [`Self::bytes`] would cost the link nothing more, and take next to no time.
    pub fn is_available(&self, range: &Range<u64>) -> bool {
        if range.end <= HEAD_SIZE {
            return self.is_expected(range);
        }
        let blocks = self.geometry().blocks(range);
        (blocks.start.until(blocks.end)).all(|block| self.object.has(block))
    }

    /// Whether the origin is believed to send a range by itself.
    pub fn is_seekable(&self) -> bool {
        self.object.is_seekable()
    }

    /// Whether all of `range` is here, or will be brought by a fill that is running.
    pub fn is_expected(&self, range: &Range<u64>) -> bool {
        let fills = self.object.fills.lock();
        let blocks = self.geometry().blocks(range);
        (blocks.start.until(blocks.end)).all(|block| self.object.has_or_expects(&fills, block))
    }

    /// The bytes of `range`, straight from the origin. A whole block would be too much to take
    /// from a full link for a viewer who may yet be refused. `None` if the origin will not oblige.
    pub async fn peek(&self, range: Range<u64>) -> Option<Bytes> {
        let (request, object) = (&self.request, &self.object);
        if !object.is_seekable() {
            return None;
        }
        let mut reply = request.ask_for(object, Some(range.clone())).await.ok()?;
        let asked = ReplyRange {
            start: range.start,
            end: Some(range.end),
            total: object.length(),
            is_range: true,
        };
        let validator = Validator::of(
            &reply.headers,
            request.origin.settings.trust_length_and_date,
        );
        if ReplyRange::of(reply.status, &reply.headers, reply.length) != Ok(asked)
            || validator != object.validator
        {
            return None;
        }
        let length = (range.end - range.start) as usize;
        reply
            .body
            .collect(length)
            .await
            .ok()?
            .filter(|bytes| bytes.len() == length)
    }
}
