//! Groups requests into viewings: one person watching one title.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use dashmap::DashMap;
use dashmap::mapref::entry::Entry;
use parking_lot::Mutex;

use super::Visit;
use super::cursor::{Cursor, Subject};
use super::demand::Demand;
use super::prefetch::Prefetcher;
use super::track::{PartRef, Track};
use super::viewer::ViewerId;
use crate::cache::{BufferPin, Cache, WatchProgress};
use crate::ids::{ObjectId, TitleId, TrackId};
use crate::link::ViewingId;
use crate::media::packed::QualitySelector;
use crate::metrics::Metrics;
use crate::origin::Pacer;
use crate::policy::Purpose;
use crate::time::Time;

/// Beyond this many, a viewing lasts for one request only.
const MAX_VIEWINGS: usize = 100_000;

/// How many sets of credentials a viewing remembers the origin's consent to.
const MAX_CONSENTS: usize = 16;

/// Of how many titles a viewer's own listings are remembered.
const MAX_TABS: usize = 8;

type Name = (ViewerId, TitleId);

/// Where a viewing stands with the link.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Standing {
    /// It has not had to ask: its rate is unknown, it has only probed, or the link is unlimited.
    #[default]
    Unasked,
    /// With the renditions of one manifest that it is not shown.
    Admitted(Option<(ObjectId, Vec<usize>)>),
    /// Too large for the link, so served from what is left over.
    Download,
}

impl Standing {
    /// The renditions of `manifest` that the viewing is not shown.
    pub fn hidden(&self, manifest: ObjectId) -> Vec<usize> {
        match self {
            Self::Admitted(Some((own, hidden))) if *own == manifest => hidden.clone(),
            _ => Vec::new(),
        }
    }
}

#[derive(Default)]
pub struct State {
    requests: u32,
    last_seen: Time,
    /// The title's name, once anything of it has been found. Until then the viewing lasts no
    /// longer than its requests.
    pub name: Option<Arc<str>>,
    /// Whether any of its tracks has been read.
    pub has_started: bool,
    pub delivered: u64,
    /// The tracks that it has asked for, and the largest share of any that it has got to.
    pub wanted: Vec<TrackId>,
    pub furthest: f64,
    /// The object and the offset at which its latest read stopped.
    pub position: Option<(ObjectId, u64)>,
    pub holds: Vec<BufferPin>,
    /// The streams of a packed title that it has been sent on from, and where to.
    pub redirects: Vec<(QualitySelector, QualitySelector)>,
    consents: VecDeque<u64>,
    pub standing: Standing,
    /// The tracks of the manifest that it began with.
    offered: Vec<Arc<Track>>,
    /// What it is playing.
    pub cursors: Vec<Cursor>,
    /// The best rung that it was admitted to, until it has played that or had the time to.
    pub goal: Option<(Subject, Time)>,
    /// When its needs were last worked out, unless it has none and will have none.
    pub reviewed_at: Option<Time>,
    pub prefetchers: Vec<Prefetcher>,
}

/// The policy hears of it, and the link holds its reservation, for as long as it exists.
pub struct Viewing {
    pub id: ViewingId,
    name: Name,
    pub client: IpAddr,
    pub began: Time,
    pub state: Mutex<State>,
    pub watch_progress: Arc<WatchProgress>,
    /// Held by the one request that applies for admission.
    pub application: tokio::sync::Mutex<()>,
    pub(super) cache: Arc<Cache>,
    demand: Arc<Demand>,
    pub(super) pacer: Arc<Pacer>,
}

impl Viewing {
    /// Where this viewing's tracks list `object`: one that it plays, or else one that it was offered.
    fn find(&self, object: ObjectId) -> Option<PartRef> {
        let state = self.state.lock();
        let playing = state
            .cursors
            .iter()
            .filter_map(|cursor| match &cursor.subject {
                Subject::Parts(track, _) => Some((track, cursor.position)),
                _ => None,
            });
        let position = state
            .cursors
            .first()
            .map_or(Duration::ZERO, |cursor| cursor.position);
        let offered = state.offered.iter().map(|track| (track, position));
        playing
            .chain(offered)
            .find_map(|(track, position)| track.find(object, position))
    }
}

impl Drop for Viewing {
    fn drop(&mut self) {
        self.cache.eviction.end(self.name.1);
        let state = self.state.get_mut();
        for track in state.wanted.iter().filter(|_| state.furthest > 0.0) {
            self.demand
                .note_ending((self.name.1, *track), state.furthest);
        }
        self.release();
    }
}

/// The viewings that a further request would continue.
pub struct Sessions {
    viewings: DashMap<Name, Arc<Viewing>>,
    /// Each viewer's viewings that began with a manifest, the latest first.
    tabs: DashMap<ViewerId, Vec<Weak<Viewing>>>,
    count: AtomicUsize,
    serial: AtomicU64,
    pub silence: Duration,
    cache: Arc<Cache>,
    demand: Arc<Demand>,
    pacer: Arc<Pacer>,
    metrics: Arc<Metrics>,
}

impl Sessions {
    pub fn new(
        silence: Duration,
        cache: Arc<Cache>,
        demand: Arc<Demand>,
        pacer: Arc<Pacer>,
        metrics: Arc<Metrics>,
    ) -> Self {
        let (viewings, tabs, count, serial) = Default::default();
        Self {
            viewings,
            tabs,
            count,
            serial,
            silence,
            cache,
            demand,
            pacer,
            metrics,
        }
    }

    /// An id under which to share the link. A request that is part of no viewing has its own.
    pub fn next_id(&self) -> ViewingId {
        ViewingId(self.serial.fetch_add(1, Relaxed) + 1)
    }

    /// Adds a request to its viewing, which begins now if there is none.
    pub fn attend(self: &Arc<Self>, visit: &Visit, title: TitleId) -> Attendance {
        let (name, now) = ((visit.viewer, title), Time::now());
        let entry = self.viewings.entry(name);
        let viewing = match &entry {
            Entry::Occupied(known) if !self.is_over(known.get(), now) => {
                known.get().state.lock().requests += 1;
                known.get().clone()
            }
            _ => {
                self.cache.eviction.begin(title, Purpose::Viewing);
                let viewing = Arc::new(Viewing {
                    id: self.next_id(),
                    name,
                    client: visit.client,
                    began: now,
                    state: Mutex::new(State {
                        requests: 1,
                        ..State::default()
                    }),
                    watch_progress: Arc::default(),
                    application: Default::default(),
                    cache: self.cache.clone(),
                    demand: self.demand.clone(),
                    pacer: self.pacer.clone(),
                });
                if matches!(entry, Entry::Occupied(_))
                    || self.count.fetch_add(1, Relaxed) < MAX_VIEWINGS
                {
                    entry.insert(viewing.clone());
                }
                viewing
            }
        };
        Attendance {
            sessions: self.clone(),
            viewing,
        }
    }

    /// Makes the `viewer`'s viewing of `title` last, if there is one.
    pub fn prolong(&self, viewer: ViewerId, title: TitleId) {
        if let Some(viewing) = self.viewings.get(&(viewer, title)) {
            viewing.state.lock().last_seen = Time::now();
        }
    }

    /// The place of a part that is listed in several, in what this `viewer` is watching.
    pub fn own_place(&self, viewer: ViewerId, latest: &PartRef) -> Option<PartRef> {
        let tabs = self
            .tabs
            .get(&viewer)
            .map(|tabs| tabs.clone())
            .unwrap_or_default();
        let of_title = self
            .viewings
            .get(&(viewer, latest.track.title))
            .map(|viewing| viewing.clone());
        let mut viewings = tabs.iter().filter_map(Weak::upgrade).chain(of_title);
        viewings.find_map(|viewing| viewing.find(latest.part().id))
    }

    /// The viewings of `title` that are admitted or have begun to play. It takes a pass over all.
    pub fn playing(&self, title: TitleId) -> Vec<Weak<Viewing>> {
        let of_title = self
            .viewings
            .iter()
            .filter(|viewing| viewing.name.1 == title);
        of_title
            .filter(|viewing| {
                let state = viewing.state.lock();
                state.has_started || matches!(state.standing, Standing::Admitted(_))
            })
            .map(|viewing| Arc::downgrade(&viewing))
            .collect()
    }

    fn is_over(&self, viewing: &Viewing, now: Time) -> bool {
        let state = viewing.state.lock();
        state.requests == 0 && (state.name.is_none() || now - state.last_seen >= self.silence)
    }

    /// Ends the viewings that have fallen silent, and returns the others.
    pub fn expire(&self) -> Vec<Arc<Viewing>> {
        let now = Time::now();
        self.viewings
            .retain(|_, viewing| !self.is_over(viewing, now));
        self.count.store(self.viewings.len(), Relaxed);
        self.tabs.retain(|_, tabs| {
            tabs.retain(|viewing| viewing.strong_count() > 0);
            !tabs.is_empty()
        });
        self.viewings
            .iter()
            .map(|viewing| viewing.clone())
            .collect()
    }
}

/// One request's part in a viewing.
pub struct Attendance {
    sessions: Arc<Sessions>,
    pub viewing: Arc<Viewing>,
}

impl Clone for Attendance {
    fn clone(&self) -> Self {
        self.viewing.state.lock().requests += 1;
        Self {
            sessions: self.sessions.clone(),
            viewing: self.viewing.clone(),
        }
    }
}

impl Attendance {
    /// The viewing reads its first bytes of a track.
    pub fn count_start(&self, has_opening: bool) {
        self.sessions.metrics.viewings.inc();
        self.sessions
            .metrics
            .delayed_starts
            .inc_by((!has_opening).into());
    }

    /// The viewing has been given a manifest with these `tracks`.
    pub fn note_offer(&self, tracks: &[Arc<Track>]) {
        let mut state = self.viewing.state.lock();
        state.name.get_or_insert_with(|| tracks[0].name.clone());
        if state.offered.is_empty() {
            state.offered = tracks.to_vec();
            drop(state);
            let mut tabs = self.sessions.tabs.entry(self.viewing.name.0).or_default();
            tabs.insert(0, Arc::downgrade(&self.viewing));
            tabs.truncate(MAX_TABS);
        }
    }

    pub fn has_authorization(&self, credentials: u64) -> bool {
        self.viewing.state.lock().consents.contains(&credentials)
    }

    pub fn note_authorization(&self, credentials: u64) {
        let consents = &mut self.viewing.state.lock().consents;
        if !consents.contains(&credentials) {
            consents.push_front(credentials);
            consents.truncate(MAX_CONSENTS);
        }
    }

    /// The title has been watched to its end. The viewer's next request begins a new viewing.
    pub fn finish(&self) {
        let is_own = |_: &_, viewing: &_| Arc::ptr_eq(viewing, &self.viewing);
        if self
            .sessions
            .viewings
            .remove_if(&self.viewing.name, is_own)
            .is_some()
        {
            self.sessions
                .count
                .fetch_update(Relaxed, Relaxed, |count| count.checked_sub(1))
                .ok();
        }
    }
}

impl Drop for Attendance {
    fn drop(&mut self) {
        let mut state = self.viewing.state.lock();
        state.requests -= 1;
        state.last_seen = Time::now();
    }
}
