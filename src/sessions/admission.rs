//! Admits viewings to the link, and moves them along their titles.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::playable::Playable;
use super::table::SessionGuard;
use super::viewing::{HiddenRenditions, Playback, Viewing};
use crate::cache::Cache;
use crate::config::{AdmissionSettings, WhenFull};
use crate::ids::ObjectId;
use crate::link::{Link, Shortage, ViewingId};
use crate::metrics::{self, Metrics};
use crate::origin::Pacer;
use crate::time::Time;
use crate::units::Rate;
use crate::viewing::{
    AdmissionState, Applicant, Application, Choice, Player, Rendition, Request, Verdict,
};

/// How long a newcomer waits for `auto` to measure the link. Players give up after eight seconds.
const MEASURING_TIMEOUT: Duration = Duration::from_secs(5);

/// What to ask of the link before a viewer plays.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AdmissionStep {
    /// Nothing, as for subtitles, or while the bitrate is unknown.
    Skip,
    /// Admission, unless the viewing has been decided on.
    Admit(Player),
    /// The same for a viewer in the middle of the title, who is never refused.
    Resume(Player),
    /// More than the viewing has been admitted to. It is never refused for that.
    Upgrade,
}

/// A viewer asks for media.
pub struct PlayRequest<'a> {
    pub request: Request<Playable>,
    /// Lower qualities that strata may pick instead, from the lowest up.
    pub lower: Vec<Playable>,
    pub choice: Choice,
    pub admission: AdmissionStep,
    /// The title's path, which sets its revenue in the queue.
    pub path: &'a str,
}

/// What becomes of a viewing that does not fit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum IfFull {
    /// It is queued or refused, by `admission.when_full`.
    Refuse,
    /// It stays undecided, and its first request for media settles the matter.
    Postpone,
    /// It is admitted all the same.
    Resume,
}

pub struct AdmissionControl {
    settings: AdmissionSettings,
    cache: Arc<Cache>,
    pacer: Arc<Pacer>,
    metrics: Arc<Metrics>,
}

impl AdmissionControl {
    pub fn new(
        settings: AdmissionSettings,
        cache: Arc<Cache>,
        pacer: Arc<Pacer>,
        metrics: Arc<Metrics>,
    ) -> Self {
        Self {
            settings,
            cache,
            pacer,
            metrics,
        }
    }

    /// Whether a viewing that does not fit is offered a lower quality.
    pub fn may_lower(&self) -> bool {
        self.settings.when_full == WhenFull::Negotiate
    }

    /// What a viewing of the title at `path` is worth.
    pub fn revenue_of(&self, path: &str) -> f64 {
        self.settings.revenue_of(path)
    }

    /// Whether there is a link to be admitted to, and the viewing has not been decided on.
    pub fn needs_decision(&self, viewing: &Viewing) -> bool {
        self.pacer.is_limited() && viewing.admission_state() == AdmissionState::Undecided
    }

    /// The least that `applicant` needs, and what is free, if the link's capacity is known.
    pub fn need_and_room(
        &self,
        viewing: &Viewing,
        applicant: &Applicant<Playable>,
    ) -> Option<(Rate, Rate)> {
        let need = self.application(viewing, applicant).least_rate();
        Some((need, self.pacer.with_link(|link| link.ledger.free())??))
    }

    /// Admits the viewing if need be, and moves its playhead. Every request for media, of any kind
    /// and protocol, comes through here. The playhead has an open request until `session` is dropped.
    pub async fn play(
        &self,
        session: &SessionGuard,
        mut play: PlayRequest<'_>,
    ) -> Result<Playback, Shortage> {
        let best = match play.admission {
            AdmissionStep::Admit(player) | AdmissionStep::Resume(player)
                if self.needs_decision(session) =>
            {
                // Boxed, so that the requests of an admitted viewing do not carry this future around.
                Box::pin(self.admit_to_play(session, &play, player)).await?
            }
            AdmissionStep::Upgrade => self.upgrade(session, play.applicant(Player::Unknown)),
            _ => None,
        };
        // With no verdict, or as a download, the viewer gets the quality that they asked for.
        let lowered_to = best.filter(|rung| *rung < play.lower.len());
        if let Some(rung) = lowered_to {
            play.request.rendition = play.lower[rung].clone();
        }
        let playback = session.playback(session.play(play.request, play.choice));
        Ok(Playback {
            lowered_to,
            ..playback
        })
    }

    async fn admit_to_play(
        &self,
        session: &SessionGuard,
        play: &PlayRequest<'_>,
        player: Player,
    ) -> Result<Option<usize>, Shortage> {
        let mut applicant = play.applicant(player);
        if play.admission == AdmissionStep::Admit(player) {
            return self
                .admit(session, applicant, IfFull::Refuse, play.path, None)
                .await;
        }
        let ladder = play.request.rendition.ladder();
        if play.choice == Choice::Player && !ladder.is_empty() {
            applicant.ladder = ladder;
        }
        self.admit(session, applicant, IfFull::Resume, play.path, None)
            .await
    }

    /// Decides on a viewing if that is due, and returns the best rung that it may play. If it has
    /// asked for a `manifest`, that comes with the number of each rung's rendition, as
    /// [`Viewing::hidden_renditions`] returns them.
    pub async fn admit(
        &self,
        session: &SessionGuard,
        applicant: Applicant<Playable>,
        if_full: IfFull,
        path: &str,
        manifest: Option<(ObjectId, &[usize])>,
    ) -> Result<Option<usize>, Shortage> {
        let _alone = session.lock_admission().await;
        if applicant.ladder.is_empty() || !self.needs_decision(session) {
            return Ok(None);
        }
        // A viewing that began on an unlimited link was promised all of it.
        if if_full == IfFull::Resume || self.pacer.predates_limit(session.began()) {
            self.resume(session, &applicant);
            return Ok(None);
        }
        let verdict = self.decide(session, &applicant, if_full, path).await;
        let (counted, best) = match &verdict {
            Verdict::Refused(_) if if_full == IfFull::Postpone => return Ok(None),
            Verdict::Refused(shortage) => {
                self.count(metrics::Verdict::Refused);
                return Err(*shortage);
            }
            Verdict::Download => (metrics::Verdict::Download, None),
            Verdict::Admitted(admitted) if admitted.shown.contains(&false) => {
                (metrics::Verdict::Lowered, Some(admitted.best()))
            }
            Verdict::Admitted(admitted) => (metrics::Verdict::Admitted, Some(admitted.best())),
        };
        self.count(counted);
        let hidden = match (&verdict, manifest) {
            (Verdict::Admitted(admitted), Some((manifest, renditions))) => {
                Some(HiddenRenditions::new(manifest, renditions, &admitted.shown))
            }
            _ => None,
        };
        session.settle(applicant, &verdict, hidden);
        session.list_among_viewers();
        Ok(best)
    }

    /// It gets what is free now, and the rest of its floor before any newcomer.
    fn resume(&self, session: &SessionGuard, applicant: &Applicant<Playable>) {
        let application = self.application(session, applicant);
        match self.with_link(|link| application.decide(link, Time::now())) {
            Verdict::Download | Verdict::Refused(Shortage::Address) => {
                self.count(metrics::Verdict::Download);
                session.settle(applicant.clone(), &Verdict::Download, None);
            }
            Verdict::Admitted(_) | Verdict::Refused(Shortage::Link) => {
                self.count(metrics::Verdict::Resumed);
                session.readmit(applicant.player);
                session.list_among_viewers();
            }
        }
    }

    async fn decide(
        &self,
        session: &SessionGuard,
        applicant: &Applicant<Playable>,
        if_full: IfFull,
        path: &str,
    ) -> Verdict {
        let application = self.application(session, applicant);
        let best = applicant.ladder.last().map(Rendition::bitrate);
        let has_room = self.with_link(|link| {
            application.fits_in_full(link) && link.has_spare(best.unwrap_or_default())
        });
        if !has_room {
            session.take_floors_of_earlier_titles();
        }
        let _fleet_request = self.pacer.ask_fleet(|| application.highest_rate()).await;

        let deadline = Instant::now() + MEASURING_TIMEOUT;
        let verdict = loop {
            let room = self.pacer.room.notified();
            let application = self.application(session, applicant);
            let verdict = self.with_link(|link| {
                let now = Time::now();
                let waits = application.is_premature(link, now) && Instant::now() < deadline;
                (!waits).then(|| application.decide(link, now))
            });
            match verdict {
                Some(verdict) => break verdict,
                None => drop(timeout_at(deadline, room).await),
            }
        };
        let may_queue = if_full == IfFull::Refuse && self.settings.when_full == WhenFull::Queue;
        if verdict == Verdict::Refused(Shortage::Link) && may_queue {
            let rate = application.highest_rate();
            return self.wait_in_queue(session, applicant, rate, path).await;
        }
        verdict
    }

    /// The best rung that an admitted viewing can get now. `None` leaves it to best effort.
    fn upgrade(&self, viewing: &Viewing, applicant: Applicant<Playable>) -> Option<usize> {
        if viewing.admission_state() != AdmissionState::Admitted {
            return None;
        }
        let application = self.application(viewing, &applicant);
        let verdict = self.with_link(|link| application.decide(link, Time::now()));
        let Verdict::Admitted(admitted) = &verdict else {
            return None;
        };
        viewing.settle(applicant, &verdict, None);
        Some(admitted.best())
    }

    async fn wait_in_queue(
        &self,
        viewing: &Viewing,
        applicant: &Applicant<Playable>,
        rate: Rate,
        path: &str,
    ) -> Verdict {
        const REFUSAL: Verdict = Verdict::Refused(Shortage::Link);
        let (id, revenue) = (viewing.id(), self.revenue_of(path));
        if !self.with_link(|link| link.queue.join(id, rate, revenue)) {
            return REFUSAL;
        }
        self.count(metrics::Verdict::Queued);
        let _place = QueuePlace(&self.pacer, id);
        let deadline = Instant::now() + self.settings.queue_timeout;
        loop {
            let room = self.pacer.room.notified();
            if self.with_link(|link| link.queue.is_next(id)) {
                let application = self.application(viewing, applicant);
                let verdict = self.with_link(|link| application.decide(link, Time::now()));
                if verdict != REFUSAL {
                    return verdict;
                }
            }
            if timeout_at(deadline, room).await.is_err() {
                return REFUSAL;
            }
        }
    }

    fn application(&self, viewing: &Viewing, applicant: &Applicant<Playable>) -> Application {
        let applying = (viewing.id(), viewing.client());
        let driver = viewing.driver();
        driver.apply(applying, applicant, &*self.cache, Time::now())
    }

    fn with_link<T>(&self, action: impl FnOnce(&mut Link) -> T) -> T {
        let outcome = self.pacer.with_link(action);
        outcome.expect("only a link with a rate is applied to, and it never loses that")
    }

    fn count(&self, verdict: metrics::Verdict) {
        self.metrics.admissions.of(verdict).inc();
    }
}

impl PlayRequest<'_> {
    fn applicant(&self, player: Player) -> Applicant<Playable> {
        let ladder = self.lower.iter().chain([&self.request.rendition]);
        Applicant {
            ladder: ladder.cloned().collect(),
            choice: self.choice,
            player,
            position: self.request.position,
            is_time_shifted: self.request.is_time_shifted,
        }
    }
}

/// A place in the queue, given up when its request ends.
struct QueuePlace<'a>(&'a Pacer, ViewingId);

impl Drop for QueuePlace<'_> {
    fn drop(&mut self) {
        self.0.with_link(|link| link.queue.leave(self.1));
        self.0.room.notify_waiters();
    }
}
