//! Small reads that strata makes for itself, to learn what an object is, and what they found.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;

use super::reader::{RangeReader, ReadMode};
use super::rules::{ReplyRange, Validator};
use super::{ObjectHandle, WatchProgress};
use crate::media::Timing;
use crate::origin::HEAD_SIZE;
use crate::source::{Chunks, Error};
use crate::time::Time;

/// How long to leave an object alone after its timing could not be found out.
const SURVEY_PERIOD: Duration = Duration::from_millis(500);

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

    /// Whether there may be more to learn of its timing.
    pub fn is_survey_open(&self) -> bool {
        self.object.survey_after.load(Relaxed) != u64::MAX
    }

    pub fn close_survey(&self) {
        self.object.survey_after.store(u64::MAX, Relaxed);
    }

    /// True for one caller at a time, and not too often.
    pub fn take_survey_turn(&self) -> bool {
        let now = Time::now();
        let take = |after| (after <= now.0).then_some((now + SURVEY_PERIOD).0);
        self.object
            .survey_after
            .fetch_update(Relaxed, Relaxed, take)
            .is_ok()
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

    /// The same for a viewer who leaves this `watch_progress`.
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
        let fills = self.object.fills.lock();
        let blocks = self.geometry().blocks(range);
        blocks
            .start
            .until(blocks.end)
            .all(|block| match range.end <= HEAD_SIZE {
                true => self.cache.is_cached_or_coming(&self.object, &fills, block),
                false => self.cache.has(&self.object, block),
            })
    }

    /// The bytes of `range`, straight from the origin. A whole block would be too much to take
    /// from a full link for a viewer who may yet be refused. `None` if the origin will not oblige.
    pub async fn peek(&self, range: Range<u64>) -> Option<Bytes> {
        let (request, object) = (&self.request, &self.object);
        object.is_seekable().then_some(())?;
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
        (ReplyRange::of(reply.status, &reply.headers, reply.length) == Ok(asked)
            && validator == object.validator)
            .then_some(())?;
        let length = (range.end - range.start) as usize;
        reply
            .body
            .collect(length)
            .await
            .ok()?
            .filter(|bytes| bytes.len() == length)
    }
}
