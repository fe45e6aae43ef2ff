//! Groups requests into viewings: one person watching one title.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use dashmap::DashMap;
use dashmap::mapref::entry::Entry;
use parking_lot::Mutex;

use super::viewer::ViewerId;
use crate::cache::{Found, Hold, Keeper};
use crate::ids::TitleId;
use crate::metrics::Metrics;
use crate::policy::Purpose;
use crate::time::Time;

/// Beyond this many, a viewing lasts for one request only.
const MAX_VIEWINGS: usize = 100_000;

/// How many sets of credentials a viewing remembers the origin's consent to.
const MAX_CONSENTS: usize = 16;

type Name = (ViewerId, TitleId);

#[derive(Default)]
struct State {
    requests: u32,
    last_seen: Time,
    /// Whether any content has been asked of it.
    has_started: bool,
    delivered: u64,
    /// Where its latest read stopped.
    position: Option<u64>,
    hold: Option<Hold>,
    consents: VecDeque<u64>,
}

/// The policy hears of it for as long as it exists.
struct Viewing {
    name: Name,
    state: Mutex<State>,
    keeper: Arc<Keeper>,
}

impl Drop for Viewing {
    fn drop(&mut self) {
        self.keeper.end(self.name.1);
    }
}

/// The viewings that a further request would continue.
pub struct Sessions {
    viewings: DashMap<Name, Arc<Viewing>>,
    /// Their number at the last expiry, plus those begun since.
    count: AtomicUsize,
    silence: Duration,
    keeper: Arc<Keeper>,
    metrics: Arc<Metrics>,
}

impl Sessions {
    pub fn new(silence: Duration, keeper: Arc<Keeper>, metrics: Arc<Metrics>) -> Self {
        Self {
            viewings: DashMap::new(),
            count: AtomicUsize::new(0),
            silence,
            keeper,
            metrics,
        }
    }

    /// Adds a request to its viewing, which begins now if there is none.
    pub fn attend(self: &Arc<Self>, viewer: ViewerId, title: TitleId) -> Attendance {
        let name = (viewer, title);
        let entry = self.viewings.entry(name);
        let viewing = match &entry {
            Entry::Occupied(known) if !self.is_over(known.get(), Time::now()) => {
                known.get().clone()
            }
            _ => {
                self.keeper.begin(title, Purpose::Viewing);
                Arc::new(Viewing {
                    name,
                    state: Mutex::default(),
                    keeper: self.keeper.clone(),
                })
            }
        };
        let mut state = viewing.state.lock();
        state.requests += 1;
        if !state.has_started
            && state.requests == 1
            && self.count.fetch_add(1, Relaxed) < MAX_VIEWINGS
        {
            entry.insert(viewing.clone());
        }
        drop(state);
        Attendance {
            sessions: self.clone(),
            viewing,
        }
    }

    fn is_over(&self, viewing: &Viewing, now: Time) -> bool {
        let state = viewing.state.lock();
        state.requests == 0 && (!state.has_started || now - state.last_seen >= self.silence)
    }

    pub fn expire(&self) {
        let now = Time::now();
        self.viewings
            .retain(|_, viewing| !self.is_over(viewing, now));
        self.count.store(self.viewings.len(), Relaxed);
    }
}

/// One request's part in a viewing.
pub struct Attendance {
    sessions: Arc<Sessions>,
    viewing: Arc<Viewing>,
}

impl Attendance {
    pub fn has_consent(&self, credentials: u64) -> bool {
        self.viewing.state.lock().consents.contains(&credentials)
    }

    pub fn note_consent(&self, credentials: u64) {
        let consents = &mut self.viewing.state.lock().consents;
        if !consents.contains(&credentials) {
            consents.push_front(credentials);
            consents.truncate(MAX_CONSENTS);
        }
    }

    /// A read of `found` starts at `offset`. Tells whether that is where the last one stopped.
    pub fn start_read(&self, found: &Found, offset: u64) -> bool {
        let mut state = self.viewing.state.lock();
        if !std::mem::replace(&mut state.has_started, true) {
            self.sessions.metrics.viewings.inc();
            self.sessions
                .metrics
                .delayed_starts
                .inc_by((!found.has_opening()).into());
        }
        if state.hold.as_ref().is_none_or(|hold| !hold.is_on(found)) {
            state.hold = Some(found.hold());
        }
        state.position == Some(offset)
    }

    /// `bytes` of a title of `length` bytes have gone to the viewer. The last byte ends a viewing
    /// that has read half of the title; before that, it is a player looking for an index.
    pub fn note_delivery(&self, bytes: &Range<u64>, length: Option<u64>) {
        let mut state = self.viewing.state.lock();
        state.delivered += bytes.end - bytes.start;
        state.position = Some(bytes.end);
        let is_finished = length == Some(bytes.end) && state.delivered >= bytes.end / 2;
        drop(state);
        if is_finished {
            let is_own = |_: &_, viewing: &_| Arc::ptr_eq(viewing, &self.viewing);
            self.sessions.viewings.remove_if(&self.viewing.name, is_own);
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
