//! One person watching one title, over many requests.

use std::net::IpAddr;
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use super::context::SessionContext;
use super::delivery::{ContentPlace, Delivery};
use super::driver::Driver;
use super::playable::Playable;
use super::prefetch::Prefetcher;
use super::snapshot::{self, ViewingSnapshot};
use super::untimed::UntimedFile;
use super::viewer::ViewerKey;
use crate::cache::{ObjectHandle, OriginSession, WatchProgress};
use crate::ids::{ObjectId, TitleId, TrackId};
use crate::link::ViewingId;
use crate::media::Medium;
use crate::media::cmsd::LinkHeadroom;
use crate::media::packed::QualitySelector;
use crate::policy::Purpose;
use crate::time::Time;
use crate::title::{PartRef, Track};
use crate::viewing::{
    AdmissionState, Applicant, Choice, Player, Playhead, PlayheadId, Prefetch, Request, Verdict,
};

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
    /// The streams of a packed title that it has been redirected from, and where to.
    redirects: Vec<(QualitySelector, QualitySelector)>,
    delivery: Delivery,
    driver: Driver,
    hidden: Option<HiddenRenditions>,
    untimed: Option<UntimedFile>,
    /// The session id that its requests for media carry, if its manifests came without one.
    claimed_by: Option<ViewerKey>,
    /// From when the viewer last opened the title to their latest request for media.
    activity: Range<Time>,
}

/// The renditions of one manifest that a viewing is not shown. They stay the same while it lasts.
pub struct HiddenRenditions {
    manifest: ObjectId,
    renditions: Vec<usize>,
}

impl HiddenRenditions {
    pub(super) fn new(manifest: ObjectId, renditions: &[usize], shown: &[bool]) -> Self {
        let hidden = renditions.iter().zip(shown).filter(|(_, shown)| !**shown);
        Self {
            manifest,
            renditions: hidden.map(|(rendition, _)| *rendition).collect(),
        }
    }
}

/// What a request for media gets.
pub struct Playback {
    /// Which of the lower qualities to play, if not the one that was asked for.
    pub lowered_to: Option<usize>,
    /// When the track's start is due, which sets the deadlines of its bytes.
    pub epoch: Time,
    /// The title is too large for the link, and gets only what is left over.
    pub is_download: bool,
    /// What to fetch ahead, if the viewing is admitted to a link with a rate.
    pub prefetch: Option<Prefetch<Playable>>,
}

/// How a viewing plays a track that it needs nothing for.
pub struct Steady {
    /// What its playhead is on, if it has one.
    pub rendition: Option<Playable>,
    /// It plays a file of unknown bitrate on a link with a rate.
    pub is_untimed: bool,
    /// What to tell the player of the link.
    pub headroom: Option<LinkHeadroom>,
}

/// While it exists, nothing of its title is evicted, and the link holds its reservation.
pub struct Viewing {
    id: ViewingId,
    title: TitleId,
    client: IpAddr,
    began: Time,
    /// That of its first request.
    pub user_agent: OnceLock<Box<str>>,
    /// Held by the one request that applies for admission.
    applying: tokio::sync::Mutex<()>,
    state: Mutex<ViewingState>,
    prefetcher: Prefetcher,
    watch_progress: Arc<WatchProgress>,
    origin_session: Arc<OriginSession>,
    context: Arc<SessionContext>,
}

impl Viewing {
    /// It starts with one open request.
    pub(super) fn begin(title: TitleId, client: IpAddr, context: &Arc<SessionContext>) -> Self {
        context.cache.eviction().begin(title, Purpose::Viewing);
        let (id, began) = (context.pacer.next_id(), Time::now());
        let state = ViewingState {
            open_requests: 1,
            last_seen: Time::default(),
            name: None,
            wanted: Vec::new(),
            offered: Vec::new(),
            redirects: Vec::new(),
            delivery: Delivery::default(),
            driver: Driver::new(id, client, context.clone()),
            hidden: None,
            untimed: None,
            claimed_by: None,
            activity: began..began,
        };
        Self {
            id,
            title,
            client,
            began,
            user_agent: OnceLock::new(),
            applying: tokio::sync::Mutex::default(),
            state: Mutex::new(state),
            prefetcher: Prefetcher::new(id, context.clone()),
            watch_progress: Arc::default(),
            origin_session: Arc::default(),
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

    pub fn origin_session(&self) -> &Arc<OriginSession> {
        &self.origin_session
    }

    /// Names the title unless it has a name, which makes the viewing outlast its requests.
    pub fn init_name(&self, name: impl FnOnce() -> Arc<str>) {
        self.state.lock().name.get_or_insert_with(name);
    }

    /// `None` until it has a name.
    pub fn snapshot(&self) -> Option<ViewingSnapshot> {
        let state = self.state.lock();
        let (name, bytes) = (state.name.clone()?, state.delivery.bytes());
        let mut snapshot = ViewingSnapshot::new(name, bytes, &state.driver);
        snapshot.is_lowered |= state.hidden.iter().any(|own| !own.renditions.is_empty());
        if snapshot.playheads.is_empty()
            && let Some((playhead, buffer)) = state.delivery.progress(Time::now())
        {
            (snapshot.playheads, snapshot.buffer) = (vec![playhead], Some(buffer));
        }
        Some(snapshot)
    }

    /// Whether it is of audio or video, and not of a page's scripts, styles or images.
    pub fn is_of_media(&self) -> bool {
        let state = self.state.lock();
        !state.offered.is_empty()
            || !state.delivery.is_not_media()
            || state.driver.playheads().latest_of_any().is_some()
    }

    /// What to tell the player of the link.
    pub fn headroom(&self) -> Option<LinkHeadroom> {
        let driver = self.driver();
        snapshot::headroom(&driver, driver.limit(Time::now()))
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

    /// `None` unless it has been playing `track`, needs nothing of the link, and is not held to a rung.
    pub fn steady_on(&self, track: TrackId, medium: Medium, now: Time) -> Option<Steady> {
        let state = self.state.lock();
        let (driver, is_untimed) = (&state.driver, state.untimed.is_some());
        let is_free = !self.context.pacer.is_limited()
            || (is_untimed || driver.state() == AdmissionState::Admitted)
                && !driver.needs_link()
                && driver.limit(now).is_none();
        if !is_free || !state.delivery.has_started() || !state.wanted.contains(&track) {
            return None;
        }
        let playhead = driver.playheads().latest(medium);
        Some(Steady {
            rendition: playhead.map(Playhead::rendition).cloned(),
            is_untimed,
            headroom: snapshot::headroom(driver, None),
        })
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
        self.driver().state()
    }

    pub fn hidden_renditions(&self, manifest: ObjectId) -> Vec<usize> {
        match &self.state.lock().hidden {
            Some(hidden) if hidden.manifest == manifest => hidden.renditions.clone(),
            _ => Vec::new(),
        }
    }

    pub fn has_playhead(&self) -> bool {
        self.driver().playheads().latest_of_any().is_some()
    }

    /// It has asked for a packed title's audio apart from the video. Returns when the title starts,
    /// if it plays video or has been admitted to.
    pub fn note_separate_audio(&self) -> Option<Time> {
        let mut state = self.state.lock();
        state.delivery.note_separate_audio();
        state.driver.video_epoch()
    }

    /// How many layers it has last asked for, if its title is packed.
    pub fn playing_layers(&self) -> Option<usize> {
        match self.driver().playheads().latest_of_any()?.rendition() {
            Playable::Layers(_, count) => Some(*count),
            _ => None,
        }
    }

    /// How many layers its share of the link carries, if that is fewer than it could have.
    pub fn layer_limit(&self) -> Option<usize> {
        match self.driver().limit(Time::now())? {
            Playable::Layers(_, count) => Some(*count),
            _ => None,
        }
    }

    /// The plain file that it is playing.
    pub fn playing_file(&self) -> Option<Arc<ObjectHandle>> {
        let state = self.state.lock();
        match state
            .driver
            .playheads()
            .latest_of_any()
            .map(Playhead::rendition)
        {
            Some(Playable::File(file, _)) => Some(file.clone()),
            _ => Some(state.untimed.as_ref()?.file().clone()),
        }
    }

    /// It plays a `file` of unknown bitrate, and will reserve what it is seen to consume.
    pub fn play_untimed(&self, file: &ObjectHandle) {
        let untimed = &mut self.state.lock().untimed;
        untimed.get_or_insert_with(|| UntimedFile::new(file.detached()));
    }

    /// The viewer has opened the title, perhaps again.
    pub fn note_opened(&self) {
        self.state.lock().activity = Time::now()..Time::now();
    }

    /// Works out anew what it needs from the link, because something about its title has changed.
    pub fn update_reservation(&self) {
        self.drive(|driver, _| driver.on_title_change());
    }

    /// Play has ended, and needs nothing from the link until it starts again.
    pub fn stop(&self) {
        self.drive(|driver, _| driver.on_stop());
    }

    /// Play goes on from `position` after a pause.
    pub fn resume_at(&self, position: Duration) {
        self.drive(|driver, now| driver.on_resume(position, now));
    }

    /// Lets its bid follow the viewer, the cache and the clock. Called every second.
    pub(super) fn review(&self) {
        let ViewingState {
            driver, untimed, ..
        } = &mut *self.state.lock();
        let now = Time::now();
        if let Some(request) = untimed.as_mut().and_then(UntimedFile::take_request) {
            if driver.state() == AdmissionState::Undecided {
                driver.on_return(Player::Unknown);
            }
            let playhead = driver.on_request(request, now);
            driver.on_close(playhead, now);
        }
        driver.on_tick(now);
        driver.sync(now);
        self.watch_progress.set_read_ahead(driver.read_ahead(now));
        self.prefetcher.keep_only(driver.playheads());
    }

    /// Tells the machine of an event, and the link of what follows from that.
    fn drive(&self, event: impl FnOnce(&mut Driver, Time)) {
        let (mut driver, now) = (self.driver(), Time::now());
        event(&mut driver, now);
        driver.sync(now);
        self.prefetcher.keep_only(driver.playheads());
    }

    /// Locks the viewing.
    pub(super) fn driver(&self) -> MappedMutexGuard<'_, Driver> {
        MutexGuard::map(self.state.lock(), |state| &mut state.driver)
    }

    /// Publishes a verdict and the renditions that it hides under one lock, so that no request sees
    /// the one without the other.
    pub(super) fn settle(
        &self,
        applicant: Applicant<Playable>,
        verdict: &Verdict,
        hidden: Option<HiddenRenditions>,
    ) {
        let (mut state, now) = (self.state.lock(), Time::now());
        state.hidden = hidden.or(state.hidden.take());
        state.driver.on_verdict(applicant, verdict, now);
        state.driver.sync(now);
    }

    /// Admits a viewer who is in the middle of the title. Their next request says what they need.
    pub(super) fn readmit(&self, player: Player) {
        self.driver().on_return(player);
    }

    /// Moves the nearest playhead to `request`, and leaves a request open on it. `replaced` is closed.
    /// Also tells whether the link has just granted it less than its floor.
    pub(super) fn open_playhead(
        &self,
        request: Request<Playable>,
        choice: Choice,
        replaced: Option<PlayheadId>,
    ) -> (PlayheadId, bool) {
        let (mut state, now) = (self.state.lock(), Time::now());
        (state.activity.end, state.untimed) = (now, None);
        let driver = &mut state.driver;
        if let Some(replaced) = replaced {
            driver.on_close(replaced, now);
        }
        let is_admitted = driver.state() == AdmissionState::Admitted;
        if is_admitted
            && choice != Choice::Continuous
            && !driver.is_on_ladder(&request.rendition, choice)
        {
            let ladder = request.rendition.ladder();
            if !ladder.is_empty() {
                driver.set_ladder(ladder, choice);
            }
        }
        let id = driver.on_request(request, now);
        let is_short = driver.sync(now);
        self.prefetcher.keep_only(driver.playheads());
        (id, is_short)
    }

    /// What the request that is open on a playhead gets.
    pub(super) fn playback(&self, playhead: PlayheadId) -> Playback {
        let (driver, now) = (self.driver(), Time::now());
        Playback {
            lowered_to: None,
            epoch: driver.epoch(playhead, now).unwrap_or(now),
            is_download: driver.state() == AdmissionState::Download,
            prefetch: driver.prefetch(playhead, now),
        }
    }

    /// Lets a session id continue a viewing whose manifests came without one. Only the first can,
    /// and only before any media has been played without one.
    pub(super) fn claim(&self, session: ViewerKey) -> bool {
        let mut state = self.state.lock();
        if state.claimed_by.is_none() && !state.delivery.has_started() {
            state.claimed_by = Some(session);
        }
        state.claimed_by == Some(session)
    }

    pub(super) fn activity(&self) -> Range<Time> {
        self.state.lock().activity.clone()
    }

    /// Gives up its floor for another title of its viewer, unless it has a request open.
    pub(super) fn give_way(&self) {
        if self.state.lock().open_requests == 0 {
            self.stop();
        }
    }

    /// Waits until no other request of this viewing is applying for admission.
    pub(super) async fn lock_admission(&self) -> tokio::sync::MutexGuard<'_, ()> {
        self.applying.lock().await
    }

    pub fn title(&self) -> TitleId {
        self.title
    }

    pub(super) fn open_request(&self, playhead: Option<PlayheadId>) {
        let mut state = self.state.lock();
        state.open_requests += 1;
        if let Some(playhead) = playhead {
            state.driver.on_open(playhead, Time::now());
        }
    }

    pub(super) fn close_request(&self, playhead: Option<PlayheadId>) {
        let (mut state, now) = (self.state.lock(), Time::now());
        state.open_requests -= 1;
        state.last_seen = now;
        if let Some(playhead) = playhead {
            state.driver.on_close(playhead, now);
            state.driver.sync(now);
        }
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
        state.delivery.has_started() || state.driver.state() == AdmissionState::Admitted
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
        let playheads = state.driver.playheads();
        for playhead in playheads.awake().rev() {
            if let Playable::Parts(track, _) = playhead.rendition()
                && let Some(part) = track.find(object, playhead.position())
            {
                return Some(part);
            }
        }
        let position = playheads.latest_of_any();
        let position = position.map_or(Duration::ZERO, Playhead::position);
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

    /// A response has nothing to send for the moment.
    pub(super) fn note_waiting(&self, playhead: Option<PlayheadId>) {
        let mut state = self.state.lock();
        if let Some(playhead) = playhead {
            state.driver.on_waiting(playhead);
        } else if let Some(untimed) = &mut state.untimed {
            untimed.note_waiting(Time::now());
        }
    }

    /// `bytes` of content of `length` bytes have gone to the viewer. Tells whether the title has
    /// now been watched to its end.
    pub(super) fn note_delivered(
        &self,
        playhead: Option<PlayheadId>,
        place: &ContentPlace,
        bytes: &Range<u64>,
        length: Option<u64>,
    ) -> bool {
        let ViewingState {
            delivery,
            driver,
            untimed,
            ..
        } = &mut *self.state.lock();
        let (position, is_track_end) = delivery.add(place, bytes, length);
        if let (None, Some(untimed)) = (playhead, untimed) {
            untimed.note_delivered(bytes.end - bytes.start, bytes.end, Time::now());
        }
        let playhead = match playhead {
            Some(playhead) if place.is_playing => Some(playhead),
            // Even a look at the last bytes ends the track, once most of it has been read.
            _ if is_track_end => driver.playheads().latest(place.medium).map(Playhead::id),
            _ => None,
        };
        if let Some(playhead) = playhead {
            // A player starts on a part only when it has all of it.
            let playable = if place.is_whole_part() {
                place.time.start
            } else {
                position
            };
            let now = Time::now();
            driver.on_delivered(playhead, (position, playable), is_track_end, now);
            driver.sync(now);
        }
        let is_subtitle = place.is_part && place.medium == Medium::Other;
        is_track_end
            && !is_subtitle
            && !delivery.awaits_other_track()
            && driver.playheads().have_reached_end()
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
