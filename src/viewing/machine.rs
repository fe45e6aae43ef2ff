//! The state of one viewing, and how events change it.

use std::net::IpAddr;
use std::time::Duration;

use super::application::{self, Application, Verdict};
use super::bid::{Bidder, alternatives};
use super::outlook::{CacheView, Rendition};
use super::player::{Choice, Player};
use super::playhead::{Playhead, PlayheadId, Playheads, Request};
use super::steering::{Pace, Prefetch, Steering};
use crate::config::{Settings, WhenFull};
use crate::ids::TrackId;
use crate::link::{AdmissionRequest, Allowance, Bid, ViewingId};
use crate::media::Medium;
use crate::time::Time;
use crate::units::Rate;

/// A viewer who is promised the best rung is given this long to reach it.
const CLIMB: Duration = Duration::from_secs(30);

/// A player that asks for so many parts above its target with an empty buffer cannot be steered.
const STUBBORN_PARTS: u32 = 3;

/// The settings that a viewing goes by.
#[derive(Clone, Copy)]
pub struct Rules {
    /// Whether a viewing that does not fit is given a lower quality.
    pub may_lower: bool,
    pub pacing: bool,
    /// How long a playhead keeps its floor after its buffer has run out.
    pub grace: Duration,
}

impl Rules {
    pub fn new(settings: &Settings) -> Self {
        Self {
            may_lower: settings.admission.when_full == WhenFull::Negotiate,
            pacing: settings.admission.pacing,
            grace: settings.viewing.silence / 3,
        }
    }
}

/// Where a viewing stands with the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AdmissionState {
    /// It has not had to ask: its bitrate is unknown, it has only probed, or the link is unlimited.
    Undecided,
    Admitted,
    /// Too large for the link, so served from what is left over.
    Download,
}

/// What a viewer would like to play.
#[derive(Clone)]
pub struct Applicant<R> {
    /// From the lowest bitrate up. Never empty.
    pub ladder: Vec<R>,
    pub choice: Choice,
    pub player: Player,
    pub position: Duration,
    pub is_time_shifted: bool,
}

pub struct ViewingMachine<R> {
    rules: Rules,
    state: AdmissionState,
    player: Player,
    choice: Choice,
    /// The rungs that the viewer may play, from the lowest bitrate up.
    ladder: Vec<R>,
    playheads: Playheads<R>,
    /// The rung that was reserved at admission, as a playhead that nobody reads, and when it lapses.
    held: Option<(Playhead<R>, Time)>,
    /// The rung that the player has shown that it will not leave.
    pinned: Option<TrackId>,
    /// Parts in a row that it has asked for above its target, with an empty buffer.
    stubborn_parts: u32,
    allowance: Allowance,
    needs_link: bool,
    is_bid_due: bool,
}

impl<R: Rendition> ViewingMachine<R> {
    pub fn new(rules: Rules) -> Self {
        Self {
            rules,
            state: AdmissionState::Undecided,
            player: Player::Unknown,
            choice: Choice::Once,
            ladder: Vec::new(),
            playheads: Playheads::new(),
            held: None,
            pinned: None,
            stubborn_parts: 0,
            allowance: Allowance::default(),
            needs_link: false,
            is_bid_due: false,
        }
    }

    /// What the link must decide on. [`Self::on_verdict`] takes the answer.
    pub fn apply(
        &self,
        (viewing, client): (ViewingId, IpAddr),
        applicant: &Applicant<R>,
        cache: &impl CacheView<R>,
        now: Time,
    ) -> Application {
        let Applicant { ladder, choice, .. } = applicant;
        let place = applicant.request(0).place(now);
        let is_steerable = match choice {
            Choice::Player => self.rules.pacing && applicant.player == Player::Adaptive,
            Choice::Continuous => true,
            Choice::Once => false,
        };
        let facts = |rung: &R| (rung.bitrate(), rung.codecs());
        Application {
            request: AdmissionRequest {
                viewing,
                client,
                offers: application::offers(ladder, *choice, place, cache),
            },
            rungs: ladder.iter().map(facts).collect(),
            choice: *choice,
            may_lower: self.rules.may_lower,
            is_steerable: is_steerable && self.rules.may_lower,
        }
    }

    pub fn on_verdict(&mut self, applicant: Applicant<R>, verdict: &Verdict, now: Time) {
        match verdict {
            Verdict::Refused(_) => {}
            Verdict::Download => self.state = AdmissionState::Download,
            Verdict::Admitted(admitted) => {
                let held = Playhead::new(PlayheadId(0), applicant.request(admitted.reserved), now);
                self.held = Some((held, now + self.rules.grace));
                self.on_return(applicant.player);
                let rungs = applicant.ladder.into_iter().zip(&admitted.shown);
                let shown = rungs.filter_map(|(rung, shown)| shown.then_some(rung));
                self.set_ladder(shown.collect(), applicant.choice);
            }
        }
    }

    /// The viewer is in the middle of the title, and so is admitted whether or not there is room.
    pub fn on_return(&mut self, player: Player) {
        (self.state, self.player) = (AdmissionState::Admitted, player);
        self.is_bid_due = true;
    }

    /// Whether a request for `rendition`, with its rung picked by `choice`, is on the known ladder.
    pub fn is_on_ladder(&self, rendition: &R, choice: Choice) -> bool {
        self.choice == choice && self.ladder.iter().any(|rung| rung.id() == rendition.id())
    }

    pub fn set_ladder(&mut self, mut ladder: Vec<R>, choice: Choice) {
        ladder.sort_by_key(Rendition::bitrate);
        (self.ladder, self.choice, self.is_bid_due) = (ladder, choice, true);
    }

    /// The request is open until [`Self::on_close`].
    pub fn on_request(&mut self, request: Request<R>, now: Time) -> PlayheadId {
        let (rendition, medium) = (request.rendition.id(), request.rendition.medium());
        let previous = self.playheads.latest(medium);
        let previous = previous.map(|playhead| playhead.rendition.id());
        let id = self.playheads.request(request, now);
        if self.state != AdmissionState::Admitted {
            return id;
        }
        if let Some((held, until)) = &mut self.held
            && held.rendition.medium() == medium
        {
            let is_fixed = self.player == Player::Fixed && self.choice == Choice::Player;
            let is_promised = !self.rules.may_lower && self.choice == Choice::Player;
            if is_fixed && previous.is_some_and(|previous| previous != rendition) {
                // FFmpeg samples every rung, and then every rung again, before it settles on one.
                *until = now + CLIMB;
            } else if is_fixed || is_promised && held.rendition.id() != rendition {
                *until = (*until).min(now + CLIMB);
            } else {
                (self.held, self.is_bid_due) = (None, true);
            }
        }
        if self.choice == Choice::Player && self.ladder.iter().any(|rung| rung.id() == rendition) {
            self.judge_player(id, previous, now);
        }
        id
    }

    /// Pins a player that does not adapt to its rung, and frees it when it switches.
    fn judge_player(&mut self, id: PlayheadId, previous: Option<TrackId>, now: Time) {
        let Some(steering) = self.steering(id, now) else {
            return;
        };
        let (playhead, own) = (steering.playhead, &steering.playhead.rendition);
        let is_best =
            || alternatives(&self.ladder, own).all(|rung| rung.bitrate() <= own.bitrate());
        let is_starving =
            steering.is_above_target() && playhead.buffer(now) < 2 * playhead.request_length;
        let (stubborn_parts, is_pinned) = match previous {
            None => (0, self.player == Player::Unknown && is_best()),
            Some(previous) if previous != own.id() => (0, false),
            Some(_) if is_starving => {
                let is_stubborn = self.stubborn_parts >= STUBBORN_PARTS;
                (
                    self.stubborn_parts + 1,
                    is_stubborn && own.bitrate() <= self.room(),
                )
            }
            Some(_) => (0, self.pinned.is_some()),
        };
        let pinned = is_pinned.then(|| own.id());
        self.is_bid_due |= pinned != self.pinned;
        (self.stubborn_parts, self.pinned) = (stubborn_parts, pinned);
    }

    /// A further response reads on behalf of an open request.
    pub fn on_open(&mut self, id: PlayheadId, now: Time) {
        self.playheads.open(id, now);
    }

    pub fn on_close(&mut self, id: PlayheadId, now: Time) {
        self.playheads.close(id, now);
    }

    /// A response has nothing to send for the moment, so its silence is not the viewer's.
    pub fn on_waiting(&mut self, id: PlayheadId) {
        self.playheads.note_waiting(id);
    }

    /// The viewer has been sent all up to `position`, and can have played no further than
    /// `playable`. `is_done` says that the track ends there.
    pub fn on_delivered(
        &mut self,
        id: PlayheadId,
        (position, playable): (Duration, Duration),
        is_done: bool,
        now: Time,
    ) {
        self.playheads
            .deliver(id, (position, playable), is_done, now);
    }

    /// Called about once a second, so that the bid follows the viewer and the cache.
    pub fn on_tick(&mut self, now: Time) {
        self.playheads.tick(self.rules.grace, now);
        if self.held.as_ref().is_some_and(|(_, until)| now >= *until) {
            self.held = None;
        }
        self.is_bid_due |= self.needs_link;
    }

    /// Something about the title has changed that may change its needs.
    pub fn on_title_change(&mut self) {
        self.is_bid_due = true;
    }

    /// Play has ended, or the viewer has gone to another title. It stays admitted.
    pub fn on_stop(&mut self) {
        self.held = None;
        self.playheads.put_all_to_sleep();
    }

    /// Play goes on from `position` after a pause.
    pub fn on_resume(&mut self, position: Duration, now: Time) {
        self.playheads.resume_at(position, now);
    }

    /// What to ask of the link now, if that may differ from the last time.
    pub fn poll_bid(&mut self, cache: &impl CacheView<R>, now: Time) -> Option<Bid> {
        let is_due = self.playheads.take_change() | std::mem::take(&mut self.is_bid_due);
        if !is_due || self.state != AdmissionState::Admitted {
            return None;
        }
        let has = |medium| {
            let mut awake = self.playheads.awake();
            awake.any(|playhead| playhead.rendition.medium() == medium)
        };
        let held = self.held.as_ref().map(|(held, _)| held);
        // Until the player has asked for that medium, the held rung stands for it.
        let stand_in = held.filter(|held| !has(held.rendition.medium())).cloned();
        let ladder = if self.is_movable() {
            &self.ladder[..]
        } else {
            &[]
        };
        let mut bidder = Bidder::new(
            cache,
            (ladder, held.map(|held| &held.rendition)),
            has(Medium::Audio),
            &self.allowance,
            now,
        );
        if let Some(mut stand_in) = stand_in {
            bidder.add(&mut stand_in, false);
        }
        for playhead in self.playheads.playing_mut() {
            let is_idle = playhead.is_idle(self.rules.grace, now);
            bidder.add(playhead, is_idle);
        }
        let (bid, needs_link) = bidder.finish();
        self.needs_link = needs_link;
        Some(bid)
    }

    pub fn on_allowance(&mut self, allowance: Allowance) {
        self.allowance = allowance;
    }

    /// How to send the `size` bytes that a playhead has just asked for. `None` is at once.
    pub fn pace(&self, id: PlayheadId, size: u64, now: Time) -> Option<Pace> {
        if !self.rules.pacing || self.choice != Choice::Player {
            return None;
        }
        let mut pace = self.steering(id, now)?.pace(size)?;
        if self.stubborn_parts > STUBBORN_PARTS {
            // It will stall whatever is done, and must not make others stall too.
            pace.rate = pace.rate.min(self.room());
        }
        Some(pace)
    }

    /// When a playhead's track starts, for the deadlines of its bytes.
    pub fn epoch(&self, id: PlayheadId, now: Time) -> Option<Time> {
        match self.steering(id, now) {
            Some(steering) if self.choice == Choice::Player => Some(steering.epoch()),
            _ => self.playheads.get(id).map(Playhead::epoch),
        }
    }

    /// When the video starts, unless none is being played or held.
    pub fn video_epoch(&self) -> Option<Time> {
        let held = self.held.as_ref().map(|(held, _)| held);
        let mut playheads = self.playheads.awake().rev().chain(held);
        playheads
            .find(|playhead| playhead.rendition.medium() == Medium::Video)
            .map(Playhead::epoch)
    }

    /// What to fetch ahead of a playhead of an admitted viewing.
    pub fn prefetch(&self, id: PlayheadId, now: Time) -> Option<Prefetch<R>> {
        let steering = self.steering(id, now)?;
        let ladder = if self.rules.pacing {
            steering.ladder
        } else {
            &[]
        };
        Some(Steering { ladder, ..steering }.prefetch())
    }

    /// How far it pays to read ahead of the viewer of a file.
    pub fn read_ahead(&self, now: Time) -> Option<Duration> {
        Some(self.main_steering(now)?.depth())
    }

    /// The best rung that its share of the link carries.
    pub fn target(&self, now: Time) -> Option<&R> {
        Some(self.main_steering(now)?.target())
    }

    /// The rung that the player should keep to. `None` if it may take the best.
    pub fn limit(&self, now: Time) -> Option<&R> {
        let steering = self.main_steering(now)?;
        steering.throughput().map(|_| steering.allowed())
    }

    pub fn state(&self) -> AdmissionState {
        self.state
    }

    pub fn ladder(&self) -> &[R] {
        &self.ladder
    }

    pub fn allowance(&self) -> &Allowance {
        &self.allowance
    }

    pub fn playheads(&self) -> &Playheads<R> {
        &self.playheads
    }

    /// Whether it needs anything from the link, or may come to.
    pub fn needs_link(&self) -> bool {
        self.needs_link
    }

    /// The most that it could reserve.
    fn room(&self) -> Rate {
        let room = self.allowance.granted + self.allowance.free.unwrap_or(Rate(u64::MAX));
        room.max(self.ladder.first().map_or(Rate(0), Rendition::bitrate))
    }

    /// Whether it is steered, and not left on a rung of its own choice.
    pub fn is_steered(&self) -> bool {
        self.ladder.len() > 1 && self.is_movable()
    }

    /// Whether its floor may be below the rung that it plays.
    fn is_movable(&self) -> bool {
        let is_willing = match self.choice {
            Choice::Player => self.pinned.is_none() && self.player != Player::Fixed,
            Choice::Continuous => true,
            Choice::Once => false,
        };
        is_willing && self.rules.may_lower
    }

    fn steering(&self, id: PlayheadId, now: Time) -> Option<Steering<'_, R>> {
        self.steer(self.playheads.get(id)?, now)
    }

    /// That of the pictures, or else of the audio.
    fn main_steering(&self, now: Time) -> Option<Steering<'_, R>> {
        let held = self.held.as_ref().map(|(held, _)| held);
        let playhead = self.playheads.latest(Medium::Video).or(held);
        self.steer(playhead.or(self.playheads.latest(Medium::Audio))?, now)
    }

    fn steer<'a>(&'a self, playhead: &'a Playhead<R>, now: Time) -> Option<Steering<'a, R>> {
        (self.state == AdmissionState::Admitted).then(|| Steering {
            playhead,
            ladder: if self.is_movable() { &self.ladder } else { &[] },
            allowance: &self.allowance,
            now,
        })
    }
}

impl<R: Rendition> Applicant<R> {
    fn request(&self, rung: usize) -> Request<R> {
        Request {
            is_time_shifted: self.is_time_shifted,
            ..Request::at(self.ladder[rung].clone(), self.position)
        }
    }
}
