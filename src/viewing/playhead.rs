//! The places in a title that a viewing is reading.
//!
//! One address and user agent may be a person who seeks, or a room of identical laptops. A new place
//! is first taken for a seek, which puts the old one to sleep. If places keep being read on in turn,
//! the viewing is a room, and each place stays awake for as long as it is read.

use std::time::Duration;

use super::outlook::{Place, Rendition};
use crate::link::WINDOW;
use crate::media::Medium;
use crate::time::Time;

/// A request further than this from what a playhead has buffered is for another place.
const SEEK_DISTANCE: Duration = WINDOW;

/// A request this close to where a playhead stopped reads on from there.
const READING_ON: Duration = Duration::from_secs(1);

/// A player that has paused for an unknown time is taken to have kept at least this much buffered.
const BUFFER_AFTER_PAUSE: Duration = Duration::from_secs(15);

/// A viewing is a room once sleeping playheads have been read on so often.
const ROOM_EVIDENCE: u32 = 2;

const MAX_AWAKE: usize = 64;
const MAX_ASLEEP: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PlayheadId(pub u32);

/// A viewer asks for media.
pub struct Request<R> {
    pub rendition: R,
    pub position: Duration,
    /// How much play it asks for. Zero for the rest of a file.
    pub length: Duration,
    /// How long the player has said that it can wait.
    pub slack: Option<Duration>,
    /// Whether the place is far behind the edge of a live track.
    pub is_time_shifted: bool,
}

impl<R> Request<R> {
    /// For the rest of `rendition` from `position` on.
    pub fn at(rendition: R, position: Duration) -> Self {
        Self {
            rendition,
            position,
            length: Duration::ZERO,
            slack: None,
            is_time_shifted: false,
        }
    }

    pub(super) fn place(&self, now: Time) -> Place {
        Place {
            position: self.position,
            epoch: now + self.slack.unwrap_or_default() - self.position,
            is_time_shifted: self.is_time_shifted,
        }
    }
}

#[derive(Clone)]
pub struct Playhead<R> {
    pub(super) id: PlayheadId,
    pub(super) rendition: R,
    pub(super) place: Place,
    /// Where the latest request ends, and how long it is.
    pub(super) requested_until: Duration,
    pub(super) request_length: Duration,
    /// Where its rendition's next gap was at the last bid.
    pub(super) cached_until: Duration,
    pub(super) on_rung_since: Time,
    /// When and where its first request began.
    pub(super) started_at: Time,
    first_position: Duration,
    last_active: Time,
    open_requests: u32,
    /// A response is waiting for its bytes, and not for the viewer to take them.
    is_waiting: bool,
    is_done: bool,
    is_asleep: bool,
}

impl<R: Rendition> Playhead<R> {
    pub(super) fn new(id: PlayheadId, request: Request<R>, now: Time) -> Self {
        Self {
            id,
            place: request.place(now),
            requested_until: request.position + request.length,
            request_length: request.length,
            cached_until: request.position,
            started_at: now,
            first_position: request.position,
            rendition: request.rendition,
            on_rung_since: now,
            last_active: now,
            open_requests: 0,
            is_waiting: false,
            is_done: false,
            is_asleep: false,
        }
    }

    pub fn id(&self) -> PlayheadId {
        self.id
    }

    pub fn rendition(&self) -> &R {
        &self.rendition
    }

    /// How far the viewer has read.
    pub fn position(&self) -> Duration {
        self.place.position
    }

    /// When the track's start was or would have been played.
    pub fn epoch(&self) -> Time {
        self.place.epoch
    }

    /// How much the player has been sent and has not played, by estimate.
    pub fn buffer(&self, now: Time) -> Duration {
        self.place.epoch + self.place.position - now
    }

    /// Where the picture is.
    pub(super) fn playing_at(&self, now: Time) -> Duration {
        self.place.position.saturating_sub(self.buffer(now))
    }

    pub(super) fn is_on_first_part(&self) -> bool {
        self.requested_until <= self.first_position + self.request_length
    }

    /// Whether it may need anything more.
    pub(super) fn is_playing(&self) -> bool {
        !self.is_asleep && !self.is_done
    }

    /// Whether the viewer has taken nothing for `grace` longer than its last request lasts.
    pub(super) fn is_idle(&self, grace: Duration, now: Time) -> bool {
        !self.is_waiting && now - self.last_active > grace + self.request_length
    }

    fn is_silent(&self, grace: Duration, now: Time) -> bool {
        self.is_idle(grace, now) && now > self.place.epoch + self.place.position + grace
    }

    /// How far `request` is from it, unless that is too far to be the same place.
    fn distance_to(&self, request: &Request<R>, now: Time) -> Option<Duration> {
        if self.rendition.medium() != request.rendition.medium()
            || self.place.is_time_shifted != request.is_time_shifted
        {
            return None;
        }
        // A player that has moved up a rung may fetch what it has buffered again.
        let earliest = self.playing_at(now).saturating_sub(SEEK_DISTANCE);
        let reached = self.place.position.max(self.requested_until);
        let is_near = (earliest..=reached + SEEK_DISTANCE).contains(&request.position);
        (is_near || request.rendition.is_live()).then(|| request.position.abs_diff(reached))
    }

    /// Tells whether that changes what it needs.
    fn follow(&mut self, request: Request<R>, now: Time) -> bool {
        let (mut place, is_live) = (request.place(now), request.rendition.is_live());
        let is_switch = self.rendition.id() != request.rendition.id();
        let is_jump = !is_live && place.position.abs_diff(self.place.position) > SEEK_DISTANCE;
        let has_changed = is_switch || is_jump || !self.is_playing();
        if is_switch || self.is_asleep {
            self.on_rung_since = now;
        }
        // A player that asks for two parts at once has not got the first yet.
        let is_pipelined = self.open_requests > 0 && place.position >= self.place.position;
        // One that has let more than a part's time go by has paused, or has plenty. It is not starving.
        if !is_jump
            && self.open_requests == 0
            && now - self.last_active > self.request_length + READING_ON
        {
            let had = self
                .buffer(self.last_active)
                .saturating_sub(self.request_length);
            place.epoch = place
                .epoch
                .max(now + had.min(BUFFER_AFTER_PAUSE) - place.position);
        }
        if request.slack.is_some() || is_live {
            self.place = request.place(now);
        } else if !is_pipelined || is_jump {
            self.place = Place {
                epoch: place.epoch.max(self.place.epoch),
                ..place
            };
        }
        self.requested_until = request.position + request.length;
        self.request_length = request.length;
        self.rendition = request.rendition;
        (self.is_done, self.is_asleep) = (false, false);
        has_changed
    }
}

/// A viewing's playheads, the most recently requested last.
pub struct Playheads<R> {
    all: Vec<Playhead<R>>,
    last_id: u32,
    /// How often a playhead that another had put to sleep has been read on.
    wakings: u32,
    has_changed: bool,
}

impl<R: Rendition> Playheads<R> {
    pub fn new() -> Self {
        Self {
            all: Vec::new(),
            last_id: 0,
            wakings: 0,
            has_changed: false,
        }
    }

    pub fn get(&self, id: PlayheadId) -> Option<&Playhead<R>> {
        self.all.iter().rfind(|playhead| playhead.id == id)
    }

    fn get_mut(&mut self, id: PlayheadId) -> Option<&mut Playhead<R>> {
        self.all.iter_mut().rfind(|playhead| playhead.id == id)
    }

    pub fn awake(&self) -> impl DoubleEndedIterator<Item = &Playhead<R>> {
        self.all.iter().filter(|playhead| !playhead.is_asleep)
    }

    pub fn playing_mut(&mut self) -> impl Iterator<Item = &mut Playhead<R>> {
        self.all.iter_mut().filter(|playhead| playhead.is_playing())
    }

    /// The most recently requested playhead of `medium`, awake or not.
    pub fn latest(&self, medium: Medium) -> Option<&Playhead<R>> {
        let mut all = self.all.iter();
        all.rfind(|playhead| playhead.rendition.medium() == medium)
    }

    pub fn latest_of_any(&self) -> Option<&Playhead<R>> {
        self.all.last()
    }

    fn is_room(&self) -> bool {
        self.wakings >= ROOM_EVIDENCE
    }

    /// Subtitles are read far ahead or not at all, and so do not count.
    pub fn have_reached_end(&self) -> bool {
        let mut awake = self.awake();
        awake.all(|playhead| playhead.is_done || playhead.rendition.medium() == Medium::Other)
    }

    /// Whether their needs have changed since the last call, other than by reading on.
    pub fn take_change(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }

    /// Moves the nearest playhead to `request`, or adds one. The request is open until [`Self::close`].
    pub fn request(&mut self, request: Request<R>, now: Time) -> PlayheadId {
        let near = self.all.iter().enumerate().filter_map(|(index, playhead)| {
            Some((
                playhead.distance_to(&request, now)?,
                playhead.is_asleep,
                index,
            ))
        });
        let playhead = if let Some((distance, is_asleep, index)) = near.min() {
            let mut playhead = self.all.remove(index);
            let is_alone = self.awake().next().is_none();
            self.wakings += u32::from(is_asleep && !is_alone && distance <= READING_ON);
            self.has_changed |= playhead.follow(request, now);
            playhead
        } else {
            self.last_id = self.last_id.wrapping_add(1);
            self.has_changed = true;
            Playhead::new(PlayheadId(self.last_id), request, now)
        };
        let id = playhead.id;
        self.all.push(playhead);
        self.open(id, now);
        self.retire_superseded();
        id
    }

    pub fn open(&mut self, id: PlayheadId, now: Time) {
        if let Some(playhead) = self.get_mut(id) {
            playhead.open_requests += 1;
            (playhead.is_waiting, playhead.last_active) = (true, now);
        }
    }

    pub fn close(&mut self, id: PlayheadId, now: Time) {
        if let Some(playhead) = self.get_mut(id) {
            playhead.open_requests -= 1;
            playhead.is_waiting &= playhead.open_requests > 0;
            playhead.last_active = now;
        }
        self.retire_superseded();
    }

    pub fn note_waiting(&mut self, id: PlayheadId) {
        if let Some(playhead) = self.get_mut(id) {
            playhead.is_waiting = true;
        }
    }

    /// The viewer has been sent all up to `position`. The picture cannot be past `playable`.
    pub fn deliver(
        &mut self,
        id: PlayheadId,
        (position, playable): (Duration, Duration),
        is_done: bool,
        now: Time,
    ) {
        let Some(playhead) = self.get_mut(id) else {
            return;
        };
        let place = &mut playhead.place;
        place.position = place.position.max(position);
        place.epoch = place.epoch.max(now - playable);
        (playhead.is_waiting, playhead.last_active) = (false, now);
        playhead.is_done |= is_done;
        let was_asleep = std::mem::take(&mut playhead.is_asleep);
        self.has_changed |= was_asleep || is_done;
    }

    /// Puts the playheads to sleep that have been silent for `grace` longer than their buffers last.
    pub fn tick(&mut self, grace: Duration, now: Time) {
        for playhead in &mut self.all {
            if playhead.is_playing() && playhead.is_silent(grace, now) {
                (playhead.is_asleep, self.has_changed) = (true, true);
                self.wakings = self.wakings.min(ROOM_EVIDENCE - 1);
            }
        }
    }

    pub fn put_all_to_sleep(&mut self) {
        for playhead in &mut self.all {
            playhead.is_asleep = true;
        }
        self.has_changed = true;
    }

    /// Restarts the viewer's clock at `position`, as after a pause.
    pub fn resume_at(&mut self, position: Duration, now: Time) {
        for playhead in &mut self.all {
            if playhead.open_requests > 0 {
                (playhead.place.epoch, playhead.last_active) = (now - position, now);
                playhead.is_asleep = false;
            }
        }
        self.has_changed = true;
    }

    /// Puts the places to sleep that the viewer has left for another, and forgets the oldest.
    fn retire_superseded(&mut self) {
        let limit = if self.is_room() { MAX_AWAKE } else { 1 };
        let (mut awake, mut asleep) = ([0; 3], 0);
        for index in (0..self.all.len()).rev() {
            let playhead = &mut self.all[index];
            let later = &mut awake[playhead.rendition.medium() as usize];
            if playhead.open_requests > 0 || !playhead.is_asleep && *later < limit {
                *later += 1;
            } else {
                self.has_changed |= !std::mem::replace(&mut playhead.is_asleep, true);
                asleep += 1;
                if asleep > MAX_ASLEEP {
                    self.all.remove(index);
                }
            }
        }
    }
}
