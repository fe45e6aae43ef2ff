//! Gives a probe the bytes of an object at the least cost to the link, and stores what it finds.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout_at};

use crate::cache::ObjectHandle;
use crate::link::effective_rate;
use crate::media::mp4::ByteSource;
use crate::media::{Finding, Medium, ProbeStop, ProbedFile};
use crate::source::Source;
use crate::title::Placement;
use crate::units::Rate;

/// How much is asked of the origin to see one header, since its body is often wanted next.
const LEAST_FETCH: u64 = 8 * 1024;

/// How far into a reply that ignores ranges a viewer's probe reads, and how long it waits for that.
/// About as much crosses the link into socket buffers, whether or not it is read.
const MAX_LEAD: u64 = 512 * 1024;
const LEAD_TIMEOUT: Duration = Duration::from_secs(2);

/// A follower polls, since whoever listens to a fill also keeps it going.
const FOLLOW_PERIOD: Duration = Duration::from_millis(100);

/// How long a follower waits while no fill is bringing its bytes.
const FOLLOW_TIMEOUT: Duration = Duration::from_secs(5);

/// What a probe does about bytes that the cache lacks.
#[derive(Clone, Copy)]
pub enum ProbeMode {
    /// It stops.
    Cached,
    /// It asks the origin for them.
    Fetch,
    /// It waits for a viewer's fill to bring them.
    Follow,
}

pub struct ProbedObject<'a> {
    object: &'a ObjectHandle,
    mode: ProbeMode,
    loss: f64,
    lead_deadline: Instant,
    /// After one failed fetch there is no other, since each may start the whole object on its way.
    has_fetch_failed: bool,
    /// The offset and the bytes of the last fetch.
    fetched: (u64, Bytes),
}

impl<'a> ProbedObject<'a> {
    pub fn new(object: &'a ObjectHandle, mode: ProbeMode, loss: f64) -> Self {
        Self {
            object,
            mode,
            loss,
            lead_deadline: Instant::now() + LEAD_TIMEOUT,
            has_fetch_failed: false,
            fetched: (0, Bytes::new()),
        }
    }

    async fn read_cached(&self, range: Range<u64>) -> Result<Bytes, ProbeStop> {
        let bytes = self.object.bytes(range).await;
        bytes.map_err(|_| ProbeStop::RetryLater)
    }

    async fn fetch(&mut self, range: Range<u64>) -> Result<Bytes, ProbeStop> {
        let (start, bytes) = &self.fetched;
        if range.start < *start || range.end > start + bytes.len() as u64 {
            let end = range.end.max(range.start + LEAST_FETCH).min(self.length());
            let bytes = self.object.peek(range.start..end).await;
            self.has_fetch_failed = bytes.is_none();
            self.fetched = (range.start, bytes.ok_or(ProbeStop::Unreachable)?);
        }
        let (start, bytes) = &self.fetched;
        Ok(bytes.slice((range.start - start) as usize..(range.end - start) as usize))
    }

    /// Reads from the start of the one reply that brings the whole object.
    async fn read_lead(&self, range: Range<u64>) -> Result<Bytes, ProbeStop> {
        if range.end > MAX_LEAD || !self.object.is_expected(&range) {
            return Err(ProbeStop::Unreachable);
        }
        let reading = timeout_at(self.lead_deadline, self.read_cached(range));
        reading.await.unwrap_or(Err(ProbeStop::Unreachable))
    }

    async fn read_in_passing(&self, range: Range<u64>) -> Result<Bytes, ProbeStop> {
        let mut expected_at = Instant::now();
        while !self.object.is_available(&range) {
            if self.object.is_expected(&range) {
                expected_at = Instant::now();
            } else if expected_at.elapsed() > FOLLOW_TIMEOUT {
                return Err(ProbeStop::RetryLater);
            }
            sleep(FOLLOW_PERIOD).await;
        }
        self.read_cached(range).await
    }
}

impl ByteSource for ProbedObject<'_> {
    type Error = ProbeStop;

    fn length(&self) -> u64 {
        self.object.length().unwrap_or(0)
    }

    async fn read(&mut self, range: Range<u64>) -> Result<Bytes, ProbeStop> {
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        if self.object.is_available(&range) {
            return self.read_cached(range).await;
        }
        match (
            self.mode,
            self.object.is_seekable() && !self.has_fetch_failed,
        ) {
            (ProbeMode::Cached, true) => Err(ProbeStop::RetryLater),
            (ProbeMode::Cached, false) => Err(ProbeStop::Unreachable),
            (ProbeMode::Fetch, true) => self.fetch(range).await,
            (ProbeMode::Fetch, false) => self.read_lead(range).await,
            (ProbeMode::Follow, _) => self.read_in_passing(range).await,
        }
    }

    async fn compute<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        spawn_blocking(work).await.ok()
    }
}

impl ProbedFile for ProbedObject<'_> {
    fn is_available(&self, range: &Range<u64>) -> bool {
        matches!(self.mode, ProbeMode::Follow) || self.object.is_available(range)
    }

    fn effective_rate(&self, intervals: &[(u64, Duration)]) -> Option<Rate> {
        effective_rate(intervals, self.loss)
    }

    fn report(&self, finding: Finding) {
        let (object, placement) = (self.object, self.object.placement());
        let place_as = |medium| {
            object.place(Placement {
                medium,
                ..placement
            })
        };
        match finding {
            Finding::TrailingIndex(offset) => object.place(Placement {
                opening_from: Some(offset),
                ..placement
            }),
            Finding::AudioOnly => place_as(Medium::Audio),
            // A guess that was slower than the final answer must not replace it.
            Finding::Timing(timing)
                if !timing.is_exact && object.timing().is_some_and(|known| known.is_exact) => {}
            Finding::Timing(timing) => {
                if placement.medium == Medium::Other {
                    place_as(Medium::Video);
                }
                object.set_timing(timing);
            }
        }
    }
}
