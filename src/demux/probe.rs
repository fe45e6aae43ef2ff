//! Probes cached media files for their timing, and remembers which are still worth probing.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::runtime::Handle;

use super::probed_object::{ProbeMode, ProbedObject};
use crate::cache::ObjectHandle;
use crate::config::Settings;
use crate::ids::{ObjectId, Version};
use crate::media::text::is_encoded;
use crate::media::{ContentKind, Medium, ProbeStop, Timing, container, has_extension};
use crate::source::Source;
use crate::time::Time;

/// How long to leave an object alone after its timing could not be found out.
const RETRY_PERIOD: Duration = Duration::from_millis(500);

/// These are parts of a manifest, even if each is a whole MP4 file.
const FRAGMENT_EXTENSIONS: [&str; 3] = ["cmfa", "cmfv", "m4s"];

/// From this length on, a file is probed although neither its name nor its type says media.
const LEAST_UNTYPED_LENGTH: u64 = 1 << 20;

struct ProbeSchedule {
    /// When the object may next be probed.
    next: AtomicU64,
    /// A task is waiting for a fill to bring the bytes that a probe needs.
    is_followed: AtomicBool,
}

impl ProbeSchedule {
    const NEVER: u64 = u64::MAX;

    fn is_done(&self) -> bool {
        self.next.load(Relaxed) == Self::NEVER
    }

    fn finish(&self) {
        self.next.store(Self::NEVER, Relaxed);
    }

    /// True for one caller in each [`RETRY_PERIOD`].
    fn take_turn(&self) -> bool {
        let now = Time::now();
        let postpone = |next| (next <= now.0).then_some((now + RETRY_PERIOD).0);
        self.next.fetch_update(Relaxed, Relaxed, postpone).is_ok()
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
        let Some(schedule) = self.pending(object) else {
            return;
        };
        let outcome = Box::pin(probe(object, &schedule, ProbeMode::Fetch, self.loss)).await;
        if outcome == Err(ProbeStop::Unreachable) && !object.is_seekable() {
            self.follow(object, schedule);
        }
    }

    /// Probes an object as it passes on its way to a viewer. The cache may not keep the bytes that
    /// tell its timing, and no later request could fetch them alone.
    fn follow(&self, object: &ObjectHandle, schedule: Arc<ProbeSchedule>) {
        if schedule.is_followed.swap(true, Relaxed) {
            return;
        }
        let (object, loss) = (object.detached(), self.loss);
        self.runtime.spawn(async move {
            let _pin = object.pin();
            let _is_in_schedule = probe(&object, &schedule, ProbeMode::Follow, loss).await;
            schedule.is_followed.store(false, Relaxed);
        });
    }

    /// Probes what the cache has of an object, and waits for the result.
    pub async fn probe_cached(&self, object: &ObjectHandle) {
        if let Some(schedule) = self.pending(object) {
            let _is_in_schedule = probe(object, &schedule, ProbeMode::Cached, self.loss).await;
        }
    }

    /// Probes what the cache has of an object in a task of its own, unless that was just tried.
    pub fn probe_in_background(&self, object: &ObjectHandle) {
        if let Some(schedule) = self.pending(object)
            && schedule.take_turn()
        {
            let (object, loss) = (object.detached(), self.loss);
            self.runtime
                .spawn(async move { probe(&object, &schedule, ProbeMode::Cached, loss).await });
        }
    }

    /// Whether [`Self::probe_in_background`] might have anything to do for this version of an object.
    pub fn is_due(&self, version: (ObjectId, Version), now: Time) -> bool {
        let schedule = self.schedules.get(&version);
        schedule.is_none_or(|schedule| schedule.next.load(Relaxed) <= now.0)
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
            let next = if is_known || !may_have_timing(object) {
                ProbeSchedule::NEVER
            } else {
                0
            };
            let schedule = Arc::new(ProbeSchedule {
                next: AtomicU64::new(next),
                is_followed: AtomicBool::new(false),
            });
            self.schedules.insert(object.version_id(), schedule.clone());
            schedule
        });
        (!schedule.is_done()).then_some(schedule)
    }
}

/// The first bytes decide what a file is. This only spares those that are plainly something else.
fn may_have_timing(object: &ObjectHandle) -> bool {
    let (path, Some(length)) = (object.key().path(), object.length()) else {
        return false;
    };
    let is_candidate = match (ContentKind::of_path(path), Medium::of_path(path)) {
        // Pictures, subtitles, and the files of a packed title.
        (ContentKind::Media, Medium::Other) => false,
        (ContentKind::Media, _) => !has_extension(path, &FRAGMENT_EXTENSIONS),
        _ if object.placement().medium != Medium::Other => true,
        _ => object.kind() == ContentKind::Other && length >= LEAST_UNTYPED_LENGTH,
    };
    is_candidate && !is_encoded(&object.headers())
}

async fn probe(
    object: &ObjectHandle,
    schedule: &ProbeSchedule,
    mode: ProbeMode,
    loss: f64,
) -> Result<(), ProbeStop> {
    let outcome = container::probe(&mut ProbedObject::new(object, mode, loss)).await;
    if matches!(outcome, Ok(()) | Err(ProbeStop::GiveUp)) {
        schedule.finish();
    }
    outcome
}
