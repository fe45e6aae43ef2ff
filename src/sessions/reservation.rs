//! One viewing's hold on the link, which follows its playheads.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use super::context::SessionContext;
use super::playhead::{Playable, Playhead, offer};
use crate::ids::ObjectId;
use crate::link::{Need, ViewingId};
use crate::media::Medium;
use crate::time::Time;
use crate::units::Rate;

/// How often a reservation is checked against what the cache has gained meanwhile.
const REVIEW_PERIOD: Duration = Duration::from_secs(2);

/// Players start low and climb, and are given this long to reach the best rung that they are shown.
const CLIMB: Duration = Duration::from_secs(30);

/// Where a viewing stands with the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AdmissionState {
    /// It has not had to ask: its bitrate is unknown, it has only probed, or the link is unlimited.
    Undecided,
    Admitted,
    /// Too large for the link, so served from what is left over.
    Download,
}

/// The renditions of one manifest that a viewing is not shown. They stay the same while it lasts.
pub struct HiddenRenditions {
    pub manifest: ObjectId,
    pub renditions: Vec<usize>,
}

/// The link holds the reservation until this is dropped.
pub struct ViewingReservation {
    viewing: ViewingId,
    client: IpAddr,
    context: Arc<SessionContext>,
    state: AdmissionState,
    hidden: Option<HiddenRenditions>,
    /// At most one for each medium.
    playheads: Vec<Playhead>,
    /// The best rung that it was admitted to, until it has played that or had the time to.
    goal: Option<(Playable, Time)>,
    /// When its needs were last worked out. `None` if it has none and will have none.
    reviewed_at: Option<Time>,
}

impl ViewingReservation {
    pub fn new(viewing: ViewingId, client: IpAddr, context: Arc<SessionContext>) -> Self {
        Self {
            viewing,
            client,
            context,
            state: AdmissionState::Undecided,
            hidden: None,
            playheads: Vec::new(),
            goal: None,
            reviewed_at: None,
        }
    }

    pub fn state(&self) -> AdmissionState {
        self.state
    }

    pub fn set_state(&mut self, state: AdmissionState) {
        self.state = state;
    }

    pub fn playheads(&self) -> &[Playhead] {
        &self.playheads
    }

    /// Whether it needs anything from the link, or may come to.
    pub fn is_active(&self) -> bool {
        self.reviewed_at.is_some()
    }

    /// Hides the rungs that did not fit, and keeps room for the `best` one while the player climbs.
    pub fn limit_ladder(&mut self, best: Option<Playable>, hidden: HiddenRenditions) {
        self.goal = best.map(|best| (best, Time::now() + CLIMB));
        self.hidden = Some(hidden);
    }

    pub fn hidden_renditions(&self, manifest: ObjectId) -> Vec<usize> {
        match &self.hidden {
            Some(hidden) if hidden.manifest == manifest => hidden.renditions.clone(),
            _ => Vec::new(),
        }
    }

    pub fn has_hidden_renditions(&self) -> bool {
        self.hidden
            .as_ref()
            .is_some_and(|hidden| !hidden.renditions.is_empty())
    }

    /// Replaces the playhead of the same medium, and returns the new one's epoch. `companions` will
    /// be played along with it, and are added where the viewing has nothing of their medium.
    pub fn advance(
        &mut self,
        mut playhead: Playhead,
        companions: impl Iterator<Item = Playhead>,
        has_stated_slack: bool,
    ) -> Time {
        let has_changed = match self.index_of(playhead.medium()) {
            Some(at) => playhead.succeed(&self.playheads.remove(at), has_stated_slack),
            None => true,
        };
        let epoch = playhead.epoch();
        self.playheads.push(playhead);
        for companion in companions {
            if self.index_of(companion.medium()).is_none() {
                self.playheads.push(companion);
            }
        }
        if has_changed {
            self.update();
        }
        epoch
    }

    /// Moves the playhead of `medium` as bytes are delivered.
    pub fn move_playhead(&mut self, medium: Medium, position: Duration, is_done: bool) {
        if let Some(at) = self.index_of(medium) {
            self.playheads[at].move_to(position, is_done);
        }
        if is_done {
            self.update();
        }
    }

    /// Subtitles are read far ahead or not at all, and so do not count.
    pub fn has_reached_end(&self) -> bool {
        let mut playheads = self.playheads.iter();
        playheads.all(|playhead| playhead.is_done() || playhead.medium() == Medium::Other)
    }

    /// Gives the link back, but stays admitted.
    pub fn stop(&mut self) {
        for playhead in &mut self.playheads {
            playhead.move_to(playhead.position(), true);
        }
        self.update();
        self.playheads.clear();
    }

    /// Restarts the viewer's clock at `position`, as after a pause.
    pub fn resume_at(&mut self, position: Duration) {
        let epoch = Time::now() - position;
        for playhead in &mut self.playheads {
            playhead.set_epoch(epoch);
        }
        self.update();
    }

    /// Updates the reservation, if that is due.
    pub fn review(&mut self) {
        if self
            .reviewed_at
            .is_some_and(|at| Time::now() - at >= REVIEW_PERIOD)
        {
            self.update();
        }
    }

    /// Makes the reservation match the playheads.
    pub fn update(&mut self) {
        if self.state != AdmissionState::Admitted || self.playheads.is_empty() {
            return;
        }
        let mut needs = offer(&self.playheads, &self.context.cache).needs;
        needs.extend(self.room_to_climb());
        // What is cached stays while the title is played, so only a seek can bring a new need.
        let has_rates = self
            .playheads
            .iter()
            .all(|own| own.playable().rate().is_some());
        self.reviewed_at = (!needs.is_empty() || !has_rates).then(Time::now);
        let pacer = &self.context.pacer;
        pacer.with_link(|link| link.ledger.update(self.viewing, self.client, &needs));
        pacer.room.notify_waiters();
    }

    fn index_of(&self, medium: Medium) -> Option<usize> {
        self.playheads
            .iter()
            .position(|playhead| playhead.medium() == medium)
    }

    /// What the goal would need beyond the rung that the viewing is on.
    fn room_to_climb(&mut self) -> Option<Need> {
        let (goal, until) = self.goal.clone()?;
        let own = self.index_of(goal.medium()).map(|at| &self.playheads[at]);
        if Time::now() >= until || own.is_some_and(|own| own.playable().id() == goal.id()) {
            self.goal = None;
            return None;
        }
        // A player may start with its audio.
        let higher = own.or(self.playheads.first())?.switched_to(goal);
        let present = offer(own.cloned().as_slice(), &self.context.cache).rate();
        let needs = offer(&[higher], &self.context.cache).needs;
        Some(Need {
            rate: needs.iter().map(|need| need.rate).sum::<Rate>() - present,
            ..*needs.last()?
        })
    }
}

impl Drop for ViewingReservation {
    fn drop(&mut self) {
        if self.state == AdmissionState::Admitted {
            let pacer = &self.context.pacer;
            pacer.with_link(|link| link.ledger.release(self.viewing));
            pacer.room.notify_waiters();
        }
    }
}
