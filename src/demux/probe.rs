//! Probes cached MP4 files for their timing, and remembers which are still worth probing.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use http::header;
use tokio::runtime::Handle;
use tokio::task::spawn_blocking;

use crate::cache::ObjectHandle;
use crate::config::Settings;
use crate::ids::{ObjectId, Version};
use crate::link::effective_rate;
use crate::media::mp4::{self, ByteSource, Finding, ProbeStop, ProbedFile};
use crate::media::{ContentKind, Medium, Timing, has_extension};
use crate::source::Source;
use crate::time::Time;
use crate::title::Placement;
use crate::units::Rate;

/// How long to leave an object alone after its timing could not be found out.
const RETRY_PERIOD: Duration = Duration::from_millis(500);

/// How much is asked of the origin to see one box's header, since its body is often wanted next.
const LEAST_FETCH: u64 = 8 * 1024;

/// When an object may next be probed.
struct ProbeSchedule(AtomicU64);

impl ProbeSchedule {
    const NEVER: u64 = u64::MAX;

    fn is_done(&self) -> bool {
        self.0.load(Relaxed) == Self::NEVER
    }

    fn finish(&self) {
        self.0.store(Self::NEVER, Relaxed);
    }

    /// True for one caller in each [`RETRY_PERIOD`].
    fn take_turn(&self) -> bool {
        let now = Time::now();
        let postpone = |next| (next <= now.0).then_some((now + RETRY_PERIOD).0);
        self.0.fetch_update(Relaxed, Relaxed, postpone).is_ok()
    }
}

pub struct Prober {
    /// An object that drops out of this is merely probed again.
    schedules: quick_cache::sync::Cache<(ObjectId, Version), Arc<ProbeSchedule>>,
    /// The `admission.loss` setting.
    loss: f64,
    runtime: Handle,
}

impl Prober {
    pub fn new(settings: &Settings) -> Self {
        Self {
            schedules: quick_cache::sync::Cache::new(
                settings.cache.max_open_files.clamp(1 << 10, 1 << 20),
            ),
            loss: settings.admission.loss.0,
            runtime: Handle::current(),
        }
    }

    /// Probes an object and waits for the result, at the cost of a few small requests to the origin.
    pub async fn probe_with_fetches(&self, object: &ObjectHandle) {
        if let Some(schedule) = self.pending(object) {
            Box::pin(probe(object, &schedule, true, self.loss)).await;
        }
    }

    /// Probes what the cache has of an object, and waits for the result.
    pub async fn probe_cached(&self, object: &ObjectHandle) {
        if let Some(schedule) = self.pending(object) {
            probe(object, &schedule, false, self.loss).await;
        }
    }

    /// Probes what the cache has of an object in a task of its own, unless that was just tried.
    pub fn probe_in_background(&self, object: &ObjectHandle) {
        if let Some(schedule) = self.pending(object)
            && schedule.take_turn()
        {
            let (object, loss) = (object.detached(), self.loss);
            self.runtime
                .spawn(async move { probe(&object, &schedule, false, loss).await });
        }
    }

    /// Gives an object a `timing` that is known from elsewhere. A probe may still improve on it.
    pub fn assume_timing(&self, object: &ObjectHandle, timing: Timing) {
        self.pending(object);
        object.set_timing(timing);
    }

    /// The object's schedule, if there may be more to find out about it.
    fn pending(&self, object: &ObjectHandle) -> Option<Arc<ProbeSchedule>> {
        let schedule = self.schedules.get(&object.version_id()).unwrap_or_else(|| {
            let is_known = object.timing().is_some_and(|timing| timing.is_exact);
            let next = if is_known || !may_be_mp4(object) {
                ProbeSchedule::NEVER
            } else {
                0
            };
            let schedule = Arc::new(ProbeSchedule(AtomicU64::new(next)));
            self.schedules.insert(object.version_id(), schedule.clone());
            schedule
        });
        (!schedule.is_done()).then_some(schedule)
    }
}

fn may_be_mp4(object: &ObjectHandle) -> bool {
    let path = object.key().path();
    let is_unnamed = ContentKind::of_path(path) == ContentKind::Other
        && object.placement().medium != Medium::Other;
    let is_named = has_extension(path, &["mp4", "m4v", "m4a", "mov", "3gp"]);
    (is_named || is_unnamed)
        && object.length().is_some()
        && !object.headers().contains_key(header::CONTENT_ENCODING)
}

async fn probe(object: &ObjectHandle, schedule: &ProbeSchedule, may_fetch: bool, loss: f64) {
    let mut file = ProbedObject {
        object,
        may_fetch,
        loss,
        fetched: (0, Bytes::new()),
    };
    match mp4::probe(&mut file).await {
        Ok(()) | Err(ProbeStop::GiveUp) => schedule.finish(),
        Err(ProbeStop::RetryLater) => {}
    }
}

struct ProbedObject<'a> {
    object: &'a ObjectHandle,
    may_fetch: bool,
    loss: f64,
    /// The offset and the bytes of the last fetch.
    fetched: (u64, Bytes),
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
            return self
                .object
                .bytes(range)
                .await
                .map_err(|_| ProbeStop::RetryLater);
        }
        let (start, bytes) = &self.fetched;
        if range.start < *start || range.end > start + bytes.len() as u64 {
            if !self.may_fetch {
                return Err(ProbeStop::RetryLater);
            }
            let end = range.end.max(range.start + LEAST_FETCH).min(self.length());
            let bytes = self.object.peek(range.start..end).await;
            self.fetched = (range.start, bytes.ok_or(ProbeStop::RetryLater)?);
        }
        let (start, bytes) = &self.fetched;
        Ok(bytes.slice((range.start - start) as usize..(range.end - start) as usize))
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
        self.object.is_available(range)
    }

    fn effective_rate(&self, intervals: &[(u64, Duration)]) -> Option<Rate> {
        effective_rate(intervals, self.loss)
    }

    fn report(&self, finding: Finding) {
        let (object, placement) = (self.object, self.object.placement());
        match finding {
            Finding::TrailingIndex(offset) => object.place(Placement {
                opening_from: Some(offset),
                ..placement
            }),
            Finding::AudioOnly => object.place(Placement {
                medium: Medium::Audio,
                ..placement
            }),
            Finding::Timing(timing) => object.set_timing(timing),
        }
    }
}
