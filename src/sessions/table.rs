//! Groups requests into viewings, by viewer and title.

use std::net::IpAddr;
use std::ops::Deref;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use dashmap::DashMap;
use dashmap::mapref::entry::Entry;

use super::context::SessionContext;
use super::demand::DemandLog;
use super::viewer::ViewerId;
use super::viewing::Viewing;
use crate::cache::Cache;
use crate::config::Settings;
use crate::ids::TitleId;
use crate::metrics::Metrics;
use crate::origin::Pacer;
use crate::time::Time;
use crate::title::{PartRef, Track};

/// Beyond this many, a viewing lasts for one request only.
const MAX_VIEWINGS: usize = 100_000;

/// How many of a viewer's viewings are searched for a part that several titles list.
const MAX_RECENT: usize = 8;

/// The viewings that a further request would continue.
pub struct Sessions {
    viewings: DashMap<(ViewerId, TitleId), Arc<Viewing>>,
    /// Each viewer's viewings that began with a manifest, the latest first.
    recent: DashMap<ViewerId, Vec<Weak<Viewing>>>,
    count: AtomicUsize,
    /// How long a viewing lasts without a request.
    idle_timeout: Duration,
    context: Arc<SessionContext>,
}

impl Sessions {
    pub fn new(
        settings: &Settings,
        cache: Arc<Cache>,
        pacer: Arc<Pacer>,
        demand: Arc<DemandLog>,
        metrics: Arc<Metrics>,
    ) -> Self {
        let context = SessionContext {
            cache,
            pacer,
            demand,
            metrics,
            read_ahead: settings.cache.read_ahead.0,
        };
        Self {
            viewings: DashMap::new(),
            recent: DashMap::new(),
            count: AtomicUsize::new(0),
            idle_timeout: settings.viewing.silence,
            context: Arc::new(context),
        }
    }

    pub fn idle_timeout(&self) -> Duration {
        self.idle_timeout
    }

    /// Adds a request to its viewing, which begins now if there is none.
    pub fn join(
        self: &Arc<Self>,
        viewer: ViewerId,
        client: IpAddr,
        title: TitleId,
    ) -> SessionGuard {
        let cutoff = Time::now() - self.idle_timeout;
        let entry = self.viewings.entry((viewer, title));
        let viewing = match &entry {
            Entry::Occupied(known) if !known.get().is_over(cutoff) => {
                known.get().open_request();
                known.get().clone()
            }
            _ => {
                let viewing = Arc::new(Viewing::begin(title, client, &self.context));
                let is_replacing = matches!(entry, Entry::Occupied(_));
                if is_replacing || self.count.fetch_add(1, Relaxed) < MAX_VIEWINGS {
                    entry.insert(viewing.clone());
                }
                viewing
            }
        };
        SessionGuard {
            sessions: self.clone(),
            viewer,
            viewing,
        }
    }

    /// Restarts the idle timeout of the `viewer`'s viewing of `title`, if there is one.
    pub fn keep_alive(&self, viewer: ViewerId, title: TitleId) {
        if let Some(viewing) = self.viewings.get(&(viewer, title)) {
            viewing.keep_alive();
        }
    }

    /// The place, in what this `viewer` is watching, of a part that is listed in several.
    pub fn viewers_part(&self, viewer: ViewerId, latest: &PartRef) -> Option<PartRef> {
        let recent = self.recent.get(&viewer).map(|recent| recent.clone());
        let of_title = self
            .viewings
            .get(&(viewer, latest.track.title))
            .map(|own| own.clone());
        recent
            .iter()
            .flatten()
            .filter_map(Weak::upgrade)
            .chain(of_title)
            .find_map(|viewing| viewing.find_part(latest.part().id))
    }

    /// The viewings of `title` that are admitted or have begun to play. It takes a pass over all.
    pub fn playing(&self, title: TitleId) -> Vec<Weak<Viewing>> {
        self.viewings
            .iter()
            .filter(|viewing| viewing.title() == title && viewing.is_playing())
            .map(|viewing| Arc::downgrade(&viewing))
            .collect()
    }

    /// Ends the viewings that have timed out, and returns the others.
    pub fn expire(&self) -> Vec<Arc<Viewing>> {
        let cutoff = Time::now() - self.idle_timeout;
        self.viewings.retain(|_, viewing| !viewing.is_over(cutoff));
        self.count.store(self.viewings.len(), Relaxed);
        self.recent.retain(|_, recent| {
            recent.retain(|viewing| viewing.strong_count() > 0);
            !recent.is_empty()
        });
        self.viewings
            .iter()
            .map(|viewing| viewing.clone())
            .collect()
    }
}

/// One request's part in a viewing, which cannot time out while this exists.
pub struct SessionGuard {
    sessions: Arc<Sessions>,
    viewer: ViewerId,
    viewing: Arc<Viewing>,
}

impl SessionGuard {
    /// The viewing has been given a manifest with these `tracks`.
    pub fn note_manifest(&self, tracks: &[Arc<Track>]) {
        if self.viewing.note_offered(tracks) {
            let mut recent = self.sessions.recent.entry(self.viewer).or_default();
            recent.insert(0, Arc::downgrade(&self.viewing));
            recent.truncate(MAX_RECENT);
        }
    }

    /// The title has been watched to its end. The viewer's next request begins a new viewing.
    pub fn finish(&self) {
        let (sessions, key) = (&self.sessions, (self.viewer, self.viewing.title()));
        let is_own = |_: &_, viewing: &_| Arc::ptr_eq(viewing, &self.viewing);
        if sessions.viewings.remove_if(&key, is_own).is_some() {
            let _was_zero = sessions
                .count
                .fetch_update(Relaxed, Relaxed, |count| count.checked_sub(1));
        }
    }
}

impl Deref for SessionGuard {
    type Target = Viewing;

    fn deref(&self) -> &Viewing {
        &self.viewing
    }
}

impl Clone for SessionGuard {
    fn clone(&self) -> Self {
        self.viewing.open_request();
        Self {
            sessions: self.sessions.clone(),
            viewer: self.viewer,
            viewing: self.viewing.clone(),
        }
    }
}

impl Drop for SessionGuard {
    fn drop(&mut self) {
        self.viewing.close_request();
    }
}
