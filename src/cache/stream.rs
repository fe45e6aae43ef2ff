//! Audio and video that comes with neither a length nor a validator, and so may never end.
//!
//! It starts as an object like any other. If it turns out to be a broadcast, no more of it is stored,
//! and later viewers join its one transfer where that has got to.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, StatusCode};
use tokio::time::sleep;

use super::head::ResponseHead;
use super::object::Object;
use super::request::without_lifetime;
use super::rules::Directives;
use super::{Cache, CacheRequest, ObjectHandle};
use crate::media::live::OBSERVATION;
use crate::notice::warn_once;
use crate::source::{CacheStatus, Forward, Outcome};
use crate::time::Time;
use crate::title::Placement;

/// How far a viewer may fall behind a broadcast before their response is cut.
const BACKLOG: u64 = 16 << 20;

/// A stream that its source has paced for this long may be live, though it cannot be joined. Its
/// start is then of no use to a newcomer.
const LONGEST_REPLAY: Duration = Duration::from_secs(10);

const POLL_PERIOD: Duration = Duration::from_millis(25);

/// What a request gets of a stream that is still arriving.
pub(super) enum StreamEntry {
    Live(ObjectHandle),
    /// It is read from its start, as a file is.
    File,
    /// The request needs a transfer of its own.
    Closed,
}

impl CacheRequest {
    /// Whether a broadcast with these `headers` may go to others too. Sharing it is not storing it.
    pub(super) fn may_share_live(&self, headers: &HeaderMap) -> bool {
        let ignore_set_cookie = self.origin.settings.ignore_set_cookie;
        let verdict = self.may_store(
            StatusCode::OK,
            &without_lifetime(headers),
            ignore_set_cookie,
        );
        verdict.is_ok() && !Directives::of(headers).private
    }
}

impl Object {
    /// Whether it may be a broadcast, and has not ended.
    pub(super) fn is_streaming(&self) -> bool {
        self.detector.is_some() && self.length().is_none()
    }
}

/// Shows the detector of `object` the `bytes` at `offset`.
pub(super) fn observe(cache: &Cache, object: &Object, bytes: &[u8], offset: u64, waited: Duration) {
    let Some(detector) = &object.detector else {
        return;
    };
    let (was_live, is_live) = {
        let mut detector = detector.lock();
        let was_live = detector.is_live();
        detector.note(bytes, offset, waited, Time::now());
        (was_live, detector.is_live())
    };
    if is_live && !was_live {
        let placement = Placement {
            is_passing: true,
            ..object.placement()
        };
        cache.eviction.place(object, placement);
        let problem =
            "an endless live stream is shared between viewers, but reserves no link bandwidth";
        warn_once(object.key.path(), problem);
    }
    if is_live && let Some(behind) = offset.checked_sub(BACKLOG) {
        let kept = object.geometry().block(behind);
        cache.buffer.clear_before(&object.stored, kept);
    }
}

/// Waits, if need be, until it is known whether `object` is a broadcast.
pub(super) async fn enter(
    cache: &Arc<Cache>,
    object: &Arc<Object>,
    head: &Arc<ResponseHead>,
    request: &Arc<CacheRequest>,
) -> StreamEntry {
    let Some(detector) = &object.detector else {
        return StreamEntry::File;
    };
    let is_undecided = || {
        let detector = detector.lock();
        let is_young = detector.age(Time::now()) < OBSERVATION * 3 / 2;
        is_young && detector.is_joinable() && !detector.is_live() && object.is_streaming()
    };
    while is_undecided() && !object.is_retired() {
        sleep(POLL_PERIOD).await;
    }
    let fills = object.fills.lock();
    let detector = detector.lock();
    match fills.first() {
        Some(fill) if detector.is_live() => {
            let (lease, start) = (fill.lease(), detector.entry_point(fill.position(object)));
            drop((fills, detector));
            let mut handle =
                ObjectHandle::new(cache, request, object.clone(), head.clone(), vec![lease]);
            handle.joined_at = Some(start);
            handle.status = CacheStatus::forwarded(Outcome::Miss, Forward::Miss, None);
            handle.status.collapsed = true;
            StreamEntry::Live(handle)
        }
        _ if object.placement().is_passing => StreamEntry::Closed,
        Some(_) if detector.is_paced() && detector.age(Time::now()) > LONGEST_REPLAY => {
            StreamEntry::Closed
        }
        _ => StreamEntry::File,
    }
}
