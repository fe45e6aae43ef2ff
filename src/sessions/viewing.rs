//! One person watching one title, over many requests.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use super::context::SessionContext;
use super::delivery::{ContentPlace, Delivery};
use super::playhead::{Playable, Playhead};
use super::prefetch::Prefetcher;
use super::reservation::{AdmissionState, ViewingReservation};
use crate::cache::{ObjectHandle, WatchProgress};
use crate::ids::{ObjectId, TitleId, TrackId};
use crate::link::ViewingId;
use crate::media::Medium;
use crate::media::packed::QualitySelector;
use crate::policy::Purpose;
use crate::time::Time;
use crate::title::{PartRef, Track};

const MAX_AUTHORIZATIONS: usize = 16;
const MAX_REDIRECTS: usize = 16;

struct ViewingState {
    open_requests: u32,
    last_seen: Time,
    /// The title's name, once anything of it has been found. Until then the viewing lasts no
    /// longer than its requests.
    name: Option<Arc<str>>,
    /// The tracks that it has asked for.
    wanted: Vec<TrackId>,
    /// The tracks of the manifest that it began with.
    offered: Vec<Arc<Track>>,
    /// Digests of the credentials that the origin has accepted, the latest first.
    authorizations: VecDeque<u64>,
    /// The streams of a packed title that it has been redirected from, and where to.
    redirects: Vec<(QualitySelector, QualitySelector)>,
    delivery: Delivery,
    reservation: ViewingReservation,
}

/// A viewing at one moment, for reports.
pub struct ViewingSnapshot {
    pub name: Arc<str>,
    pub delivered_bytes: u64,
    pub admission: AdmissionState,
    pub has_hidden_renditions: bool,
    pub playheads: Vec<Playhead>,
}

/// While it exists, nothing of its title is evicted, and the link holds its reservation.
pub struct Viewing {
    id: ViewingId,
    title: TitleId,
    client: IpAddr,
    began: Time,
    /// Held by the one request that applies for admission.
    applying: tokio::sync::Mutex<()>,
    state: Mutex<ViewingState>,
    prefetcher: Prefetcher,
    watch_progress: Arc<WatchProgress>,
    context: Arc<SessionContext>,
}

impl Viewing {
    /// It starts with one open request.
    pub(super) fn begin(title: TitleId, client: IpAddr, context: &Arc<SessionContext>) -> Self {
        context.cache.eviction().begin(title, Purpose::Viewing);
        let id = context.pacer.next_id();
        let state = ViewingState {
            open_requests: 1,
            last_seen: Time::default(),
            name: None,
            wanted: Vec::new(),
            offered: Vec::new(),
            authorizations: VecDeque::new(),
            redirects: Vec::new(),
            delivery: Delivery::default(),
            reservation: ViewingReservation::new(id, client, context.clone()),
        };
        Self {
            id,
            title,
            client,
            began: Time::now(),
            applying: tokio::sync::Mutex::default(),
            state: Mutex::new(state),
            prefetcher: Prefetcher::new(id, context.clone()),
            watch_progress: Arc::default(),
            context: context.clone(),
        }
    }

    pub fn id(&self) -> ViewingId {
        self.id
    }

    pub fn client(&self) -> IpAddr {
        self.client
    }

    pub fn began(&self) -> Time {
        self.began
    }

    pub fn prefetcher(&self) -> &Prefetcher {
        &self.prefetcher
    }

    pub fn watch_progress(&self) -> &Arc<WatchProgress> {
        &self.watch_progress
    }

    /// Names the title unless it has a name, which makes the viewing outlast its requests.
    pub fn init_name(&self, name: impl FnOnce() -> Arc<str>) {
        self.state.lock().name.get_or_insert_with(name);
    }

    /// `None` until it has a name.
    pub fn snapshot(&self) -> Option<ViewingSnapshot> {
        let state = self.state.lock();
        Some(ViewingSnapshot {
            name: state.name.clone()?,
            delivered_bytes: state.delivery.bytes(),
            admission: state.reservation.state(),
            has_hidden_renditions: state.reservation.has_hidden_renditions(),
            playheads: state.reservation.playheads().to_vec(),
        })
    }

    pub fn delivered_bytes(&self) -> u64 {
        self.state.lock().delivery.bytes()
    }

    /// Notes a request for `track`, and tells whether it is the viewing's first.
    pub fn note_wanted(&self, track: TrackId) -> bool {
        let wanted = &mut self.state.lock().wanted;
        let is_new = !wanted.contains(&track);
        if is_new {
            wanted.push(track);
        }
        is_new
    }

    pub fn is_authorized(&self, credentials: u64) -> bool {
        self.state.lock().authorizations.contains(&credentials)
    }

    pub fn note_authorized(&self, credentials: u64) {
        let authorizations = &mut self.state.lock().authorizations;
        if !authorizations.contains(&credentials) {
            authorizations.push_front(credentials);
            authorizations.truncate(MAX_AUTHORIZATIONS);
        }
    }

    /// Where it was sent when it last asked for this stream of a packed title.
    pub fn redirect_for(&self, from: QualitySelector) -> Option<QualitySelector> {
        let state = self.state.lock();
        let (_, to) = state.redirects.iter().find(|(own, _)| *own == from)?;
        Some(*to)
    }

    pub fn note_redirect(&self, from: QualitySelector, to: QualitySelector) {
        let redirects = &mut self.state.lock().redirects;
        redirects.retain(|(other, _)| *other != from);
        redirects.insert(0, (from, to));
        redirects.truncate(MAX_REDIRECTS);
    }

    pub fn admission_state(&self) -> AdmissionState {
        self.reservation().state()
    }

    /// Whether it needs anything from the link, or may come to.
    pub fn needs_link(&self) -> bool {
        self.reservation().is_active()
    }

    pub fn hidden_renditions(&self, manifest: ObjectId) -> Vec<usize> {
        self.reservation().hidden_renditions(manifest)
    }

    pub fn has_playhead(&self) -> bool {
        !self.reservation().playheads().is_empty()
    }

    /// How many layers it is playing, if its title is packed.
    pub fn playing_layers(&self) -> Option<usize> {
        let reservation = self.reservation();
        reservation
            .playheads()
            .iter()
            .find_map(|playhead| match playhead.playable() {
                Playable::Layers(_, count) => Some(*count),
                _ => None,
            })
    }

    /// The plain files that it is playing.
    pub fn playing_files(&self) -> Vec<Arc<ObjectHandle>> {
        let reservation = self.reservation();
        let files =
            reservation
                .playheads()
                .iter()
                .filter_map(|playhead| match playhead.playable() {
                    Playable::File(file) => Some(file.clone()),
                    _ => None,
                });
        files.collect()
    }

    /// Works out anew what it needs from the link, because something about its title has changed.
    pub fn update_reservation(&self) {
        self.reservation().update();
    }

    /// Lets its reservation shrink by what the cache has gained. Called now and then.
    pub fn review(&self) {
        self.reservation().review();
    }

    /// Play has ended, and needs nothing from the link until it starts again.
    pub fn stop(&self) {
        self.reservation().stop();
    }

    /// Play goes on from `position` after a pause, and so falls behind those whose fills it shared.
    pub fn resume_at(&self, position: Duration) {
        self.reservation().resume_at(position);
    }

    /// Locks the viewing.
    pub(super) fn reservation(&self) -> MappedMutexGuard<'_, ViewingReservation> {
        MutexGuard::map(self.state.lock(), |state| &mut state.reservation)
    }

    /// Waits until no other request of this viewing is applying for admission.
    pub(super) async fn lock_admission(&self) -> tokio::sync::MutexGuard<'_, ()> {
        self.applying.lock().await
    }

    pub(super) fn title(&self) -> TitleId {
        self.title
    }

    pub(super) fn open_request(&self) {
        self.state.lock().open_requests += 1;
    }

    pub(super) fn close_request(&self) {
        let mut state = self.state.lock();
        state.open_requests -= 1;
        state.last_seen = Time::now();
    }

    pub(super) fn keep_alive(&self) {
        self.state.lock().last_seen = Time::now();
    }

    /// Whether it has no open request, and has had none since `cutoff`.
    pub(super) fn is_over(&self, cutoff: Time) -> bool {
        let state = self.state.lock();
        state.open_requests == 0 && (state.name.is_none() || state.last_seen <= cutoff)
    }

    pub(super) fn is_playing(&self) -> bool {
        let state = self.state.lock();
        state.delivery.has_started() || state.reservation.state() == AdmissionState::Admitted
    }

    /// It has been given a manifest with these `tracks`. Tells whether that is its first.
    pub(super) fn note_offered(&self, tracks: &[Arc<Track>]) -> bool {
        let mut state = self.state.lock();
        state.name.get_or_insert_with(|| tracks[0].name.clone());
        let is_first = state.offered.is_empty();
        if is_first {
            state.offered = tracks.to_vec();
        }
        is_first
    }

    /// Where its tracks list the part `object`: one that it plays, or else one that it was offered.
    pub(super) fn find_part(&self, object: ObjectId) -> Option<PartRef> {
        let state = self.state.lock();
        let playheads = state.reservation.playheads();
        for playhead in playheads {
            if let Playable::Parts(track, _) = playhead.playable()
                && let Some(part) = track.find(object, playhead.position())
            {
                return Some(part);
            }
        }
        let position = playheads.first().map_or(Duration::ZERO, Playhead::position);
        state
            .offered
            .iter()
            .find_map(|track| track.find(object, position))
    }

    /// A read from `offset` begins, which draws on `objects`. Tells whether it is sequential.
    pub(super) fn start_read(
        &self,
        place: &ContentPlace,
        objects: &[ObjectHandle],
        offset: u64,
    ) -> bool {
        let delivery = &mut self.state.lock().delivery;
        if !delivery.has_started() {
            let metrics = &self.context.metrics;
            metrics.viewings.inc();
            if !objects.iter().all(ObjectHandle::has_opening) {
                metrics.delayed_starts.inc();
            }
        }
        delivery.start_read(place, objects, offset)
    }

    /// `bytes` of content of `length` bytes have gone to the viewer. Tells whether the title has
    /// now been watched to its end.
    pub(super) fn note_delivered(
        &self,
        place: &ContentPlace,
        bytes: &Range<u64>,
        length: Option<u64>,
    ) -> bool {
        let mut state = self.state.lock();
        let (position, is_track_end) = state.delivery.add(place, bytes, length);
        if place.is_playing || is_track_end {
            state
                .reservation
                .move_playhead(place.medium, position, is_track_end);
        }
        let is_subtitle = place.is_part && place.medium == Medium::Other;
        is_track_end && !is_subtitle && state.reservation.has_reached_end()
    }
}

impl Drop for Viewing {
    fn drop(&mut self) {
        self.context.cache.eviction().end(self.title);
        let state = self.state.get_mut();
        let furthest = state.delivery.furthest();
        if furthest > 0.0 {
            for track in &state.wanted {
                self.context
                    .demand
                    .note_ending((self.title, *track), furthest);
            }
        }
    }
}
