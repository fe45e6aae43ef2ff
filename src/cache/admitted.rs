//! Remembers whom an origin has let in, for `access_grace`.
//!
//! Guarded audio or video admits its viewer to all media of that title. A manifest or a key may be
//! written for one viewer, so it admits them only to those very bytes.

use std::collections::HashMap;
use std::fmt::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::{Buf, BufMut};
use http::header;
use parking_lot::Mutex;

use super::CacheRequest;
use super::object::Object;
use super::rules::Audience;
use super::state::SavedState;
use crate::config::Access;
use crate::origin::credential_lines;
use crate::store::Store;
use crate::time::Time;

/// Beyond this many, the older half is forgotten.
const MAX_ADMISSIONS: usize = 100_000;

pub struct AdmittedViewers {
    store: Arc<Store>,
    /// By a digest of the viewer and of what they were let into: when that last was.
    times: Mutex<HashMap<u64, Time>>,
    is_unsaved: AtomicBool,
}

fn newest_first(times: &HashMap<u64, Time>) -> Vec<(u64, Time)> {
    let mut all = Vec::from_iter(times.iter().map(|(digest, time)| (*digest, *time)));
    all.sort_unstable_by_key(|(_, time)| std::cmp::Reverse(*time));
    all
}

fn has_password(request: &CacheRequest) -> bool {
    let authorization = request.incoming.headers.get(header::AUTHORIZATION);
    let scheme = authorization.and_then(|value| value.as_bytes().get(..6));
    scheme.is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"basic "))
}

impl AdmittedViewers {
    pub(super) fn new(store: Arc<Store>) -> Self {
        Self {
            store,
            times: Mutex::default(),
            is_unsaved: AtomicBool::new(false),
        }
    }

    /// The origin has answered `request` with `object`.
    pub(super) fn note(&self, request: &CacheRequest, object: &Object) {
        let settings = &request.origin.settings;
        if settings.access_grace.is_none() || !object.status.is_success() {
            return;
        }
        // A free preview shows no right to the rest.
        let shows_right = object.sharing.read().is_document
            || object.audience() == Audience::Members
            || settings.effective_access() == Access::Origin;
        if shows_right && let Some(digest) = self.digest(request, object) {
            let mut times = self.times.lock();
            if times.len() >= MAX_ADMISSIONS {
                *times = newest_first(&times)
                    .into_iter()
                    .take(MAX_ADMISSIONS / 2)
                    .collect();
            }
            times.insert(digest, Time::now());
            if has_password(request) {
                times.insert(self.password_mark(request, object), Time::now());
            }
            self.is_unsaved.store(true, Relaxed);
        }
    }

    /// Whether the sender of `request` was let in recently enough to have `object` without a check.
    pub(super) fn covers(&self, request: &CacheRequest, object: &Object) -> bool {
        self.is_recent(request, || self.digest(request, object))
            && !object.sharing.read().is_written_for_another(request)
    }

    /// Whether `request` has no password, and somebody at its address was let in by one.
    pub(super) fn expects_password(&self, request: &CacheRequest, object: &Object) -> bool {
        !has_password(request)
            && self.is_recent(request, || Some(self.password_mark(request, object)))
    }

    fn is_recent(&self, request: &CacheRequest, digest: impl FnOnce() -> Option<u64>) -> bool {
        let Some(grace) = request.origin.settings.access_grace else {
            return false;
        };
        let admitted = digest().and_then(|digest| self.times.lock().get(&digest).copied());
        admitted.is_some_and(|time| Time::now() - time < grace)
    }

    fn password_mark(&self, request: &CacheRequest, object: &Object) -> u64 {
        let title = object.placement().title.0;
        self.store
            .id(&format!("password {title} {:?}", request.address()))
            .0
    }

    /// It is keyed by the folder's salt, and so is the same after a restart.
    fn digest(&self, request: &CacheRequest, object: &Object) -> Option<u64> {
        let (title, incoming) = (object.placement().title, &request.incoming);
        let sharing = object.sharing.read();
        let subject = if sharing.is_document {
            (object.key.id.0, Some(sharing.body_digest?))
        } else {
            (title.0, None)
        };
        let mut text = format!(
            "{subject:?} {:?} {:?}",
            request.address(),
            credential_lines(&incoming.headers)
        );
        for parameter in request.ignored_parameters() {
            let _infallible = write!(text, " {parameter}");
        }
        Some(self.store.id(&text).0)
    }

    /// Queues the latest admissions for the disk, if there are new ones.
    pub fn save(&self, file: &SavedState<'_>) {
        if !self.is_unsaved.swap(false, Relaxed) {
            return;
        }
        let (all, mut bytes) = (newest_first(&self.times.lock()), Vec::new());
        for (digest, time) in all.into_iter().take(file.capacity() as usize / 16) {
            bytes.put_u64_le(digest);
            bytes.put_u64_le(time.0);
        }
        file.write(bytes);
    }

    /// Blocks.
    pub fn load(&self, file: &SavedState<'_>) {
        let (bytes, mut times) = (file.read(), self.times.lock());
        for mut record in bytes.chunks_exact(16) {
            let digest = record.get_u64_le();
            times.entry(digest).or_insert(Time(record.get_u64_le()));
        }
    }
}
