//! Groups requests into viewings, by viewer and title.

use std::net::IpAddr;
use std::ops::{Deref, Range};
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use dashmap::mapref::entry::Entry;

use super::context::SessionContext;
use super::delivery::ContentPlace;
use super::demand::DemandLog;
use super::playable::Playable;
use super::viewer::{ViewerId, ViewerKey};
use super::viewing::Viewing;
use crate::cache::Cache;
use crate::config::Settings;
use crate::id_map::{IdMap, shrink_if_sparse};
use crate::ids::TitleId;
use crate::metrics::Metrics;
use crate::origin::Pacer;
use crate::time::Time;
use crate::title::{PartRef, Track};
use crate::viewing::{Choice, Pace, PlayheadId, Request, Rules};

/// Beyond this many, a viewing lasts for one request only.
const MAX_VIEWINGS: usize = 100_000;

/// How many of a viewer's viewings are searched for a part that several titles list.
const MAX_RECENT: usize = 8;

/// Titles that one device has played side by side for longer than this are not one person's.
const OVERLAP: Duration = Duration::from_millis(800);

/// The viewings that a further request would continue.
pub struct Sessions {
    viewings: IdMap<(ViewerKey, TitleId), Arc<Viewing>>,
    /// Each viewer's viewings that began with a manifest or were admitted, the latest first.
    recent: IdMap<ViewerKey, Vec<Weak<Viewing>>>,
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
            rules: Rules::new(settings),
            read_ahead: settings.cache.read_ahead.0,
            memory: settings.cache.memory.0,
        };
        Self {
            viewings: IdMap::default(),
            recent: IdMap::default(),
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
        let key = self.key_for(viewer, title);
        let entry = self.viewings.entry((key, title));
        let viewing = match &entry {
            Entry::Occupied(known) if !known.get().is_over(cutoff) => {
                known.get().open_request(None);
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
        self.guard(ViewerId { key, ..viewer }, viewing)
    }

    /// Adds a request to its viewing, if there is one.
    pub fn rejoin(
        self: &Arc<Self>,
        viewer: ViewerId,
        title: TitleId,
        now: Time,
    ) -> Option<SessionGuard> {
        let key = self.key_for(viewer, title);
        let viewing = self.viewings.get(&(key, title))?;
        if viewing.is_over(now - self.idle_timeout) {
            return None;
        }
        viewing.open_request(None);
        Some(self.guard(ViewerId { key, ..viewer }, viewing.clone()))
    }

    fn guard(self: &Arc<Self>, viewer: ViewerId, viewing: Arc<Viewing>) -> SessionGuard {
        SessionGuard {
            sessions: self.clone(),
            viewer,
            viewing,
            playhead: AtomicU32::new(0),
        }
    }

    /// Some players send their session id with parts but not with manifests. Their viewing stays
    /// filed under their device.
    fn key_for(&self, viewer: ViewerId, title: TitleId) -> ViewerKey {
        if viewer.key == viewer.device || self.viewings.contains_key(&(viewer.key, title)) {
            return viewer.key;
        }
        match self.viewings.get(&(viewer.device, title)) {
            Some(viewing) if viewing.claim(viewer.key) => viewer.device,
            _ => viewer.key,
        }
    }

    fn recent_of(&self, key: ViewerKey) -> Vec<Arc<Viewing>> {
        let recent = self.recent.get(&key).map(|recent| recent.clone());
        recent.iter().flatten().filter_map(Weak::upgrade).collect()
    }

    /// Restarts the idle timeout of the `viewer`'s viewing of `title`, if there is one.
    pub fn keep_alive(&self, viewer: ViewerId, title: TitleId) {
        let key = self.key_for(viewer, title);
        if let Some(viewing) = self.viewings.get(&(key, title)) {
            viewing.keep_alive();
        }
    }

    /// The place, in what this `viewer` is watching, of a part that is listed in several.
    pub fn viewers_part(&self, viewer: ViewerId, latest: &PartRef) -> Option<PartRef> {
        let mut recent = self.recent_of(viewer.key);
        if recent.is_empty() {
            recent = self.recent_of(viewer.device);
        }
        let of_title = self.viewings.get(&(viewer.key, latest.track.title));
        recent.extend(of_title.map(|own| own.clone()));
        let mut viewings = recent.iter();
        viewings.find_map(|viewing| viewing.find_part(latest.part().id))
    }

    /// The viewings of `title` that are admitted or have begun to play. It takes a pass over all.
    pub fn playing(&self, title: TitleId) -> Vec<Weak<Viewing>> {
        self.viewings
            .iter()
            .filter(|viewing| viewing.title() == title && viewing.is_playing())
            .map(|viewing| Arc::downgrade(&viewing))
            .collect()
    }

    /// Reviews every viewing, shares the link among them anew, and returns them. Called every second.
    pub fn review(&self) -> Vec<Arc<Viewing>> {
        let viewings = self.expire();
        for viewing in &viewings {
            viewing.review();
        }
        if self.context.pacer.with_link(|link| link.share()).is_some() {
            for viewing in &viewings {
                viewing.driver().refresh(Time::now());
            }
        }
        viewings
    }

    /// The viewings of audio and video that have not timed out.
    pub fn of_media(&self) -> Vec<Arc<Viewing>> {
        let mut viewings = self.expire();
        viewings.retain(|viewing| viewing.is_of_media());
        viewings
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
        shrink_if_sparse(&self.viewings);
        shrink_if_sparse(&self.recent);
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
    /// The playhead that the request has moved, or zero.
    playhead: AtomicU32,
}

impl SessionGuard {
    /// The viewing has been given a manifest with these `tracks`.
    pub fn note_manifest(&self, tracks: &[Arc<Track>]) {
        if self.viewing.note_offered(tracks) {
            self.list_under(self.viewer.key);
        }
    }

    pub fn playhead(&self) -> Option<PlayheadId> {
        Some(PlayheadId(self.playhead.load(Relaxed))).filter(|id| id.0 != 0)
    }

    /// How to send the `size` bytes that the request has asked for. `None` is at once.
    pub fn pace(&self, size: u64) -> Option<Pace> {
        let context = &self.sessions.context;
        if !context.pacer.is_limited() {
            return None;
        }
        let pace = self.driver().pace(self.playhead()?, size, Time::now())?;
        context.metrics.paced_responses.inc();
        Some(pace)
    }

    /// Moves the viewing's playhead to `request`. Whether it is admitted has been settled.
    pub fn play(&self, request: Request<Playable>, choice: Choice) -> PlayheadId {
        let (id, is_short) = self.open_playhead(request, choice, self.playhead());
        self.playhead.store(id.0, Relaxed);
        if is_short {
            self.take_floors_of_earlier_titles();
        }
        id
    }

    /// `bytes` of content of `length` bytes have gone to the viewer.
    pub fn deliver(&self, place: &ContentPlace, bytes: &Range<u64>, length: Option<u64>) {
        if self.note_delivered(self.playhead(), place, bytes, length) {
            self.finish();
        }
    }

    /// Lets a later title of the same device find the viewing.
    pub(super) fn list_among_viewers(&self) {
        self.list_under(self.viewer.device);
    }

    fn list_under(&self, key: ViewerKey) {
        let own = Arc::downgrade(&self.viewing);
        let mut recent = self.sessions.recent.entry(key).or_default();
        recent.retain(|other| !other.ptr_eq(&own));
        recent.insert(0, own);
        recent.truncate(MAX_RECENT);
    }

    /// Takes the device's other viewings for titles that one person has left, and has them give up
    /// their floors. Not if it has played two side by side, as a room of identical laptops does.
    pub(super) fn take_floors_of_earlier_titles(&self) {
        let viewings = self.sessions.recent_of(self.viewer.device);
        let mut spans: Vec<_> = viewings.iter().map(|viewing| viewing.activity()).collect();
        spans.sort_by_key(|span| span.start);
        let is_room = spans.iter().enumerate().any(|(index, earlier)| {
            let mut later = spans[index + 1..].iter();
            later.any(|later| later.end.min(earlier.end) - later.start > OVERLAP)
        });
        for viewing in viewings {
            if !is_room && !Arc::ptr_eq(&viewing, &self.viewing) {
                viewing.give_way();
            }
        }
    }

    /// The title has been watched to its end. The viewer's next request begins a new viewing.
    pub fn finish(&self) {
        let (sessions, key) = (&self.sessions, (self.viewer.key, self.viewing.title()));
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
        self.viewing.open_request(self.playhead());
        Self {
            sessions: self.sessions.clone(),
            viewer: self.viewer,
            viewing: self.viewing.clone(),
            playhead: AtomicU32::new(self.playhead.load(Relaxed)),
        }
    }
}

impl Drop for SessionGuard {
    fn drop(&mut self) {
        self.viewing.close_request(self.playhead());
    }
}
