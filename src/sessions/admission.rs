//! Admits viewings to the link, and moves them along their titles.
//!
//! A *rung* here is the playheads that one quality needs: that of its own track, and then that of
//! any audio which goes with it. A *ladder* is rungs from the lowest quality to the highest.

use std::sync::Arc;

use tokio::time::{Instant, timeout_at};

use super::playhead::{Playhead, offer};
use super::reservation::{AdmissionState, HiddenRenditions, ViewingReservation};
use super::viewing::Viewing;
use crate::cache::Cache;
use crate::config::{AdmissionSettings, WhenFull};
use crate::ids::ObjectId;
use crate::link::{Admission, AdmissionRequest, Shortage, ViewingId};
use crate::metrics::{Metrics, Verdict};
use crate::origin::Pacer;
use crate::time::Time;
use crate::units::Rate;

/// What to ask of the link before a viewer plays.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AdmissionStep {
    /// Nothing, as for subtitles, or while the bitrate is unknown.
    Skip,
    /// Admission, unless the viewing has been decided on.
    Admit,
    /// More than the viewing has been admitted to. It is never refused for that.
    Upgrade,
}

/// A viewer asks for media.
pub struct PlayRequest<'a> {
    /// The qualities that would do, at the place asked for.
    pub ladder: Vec<Vec<Playhead>>,
    pub admission: AdmissionStep,
    /// The title's path, which sets its revenue in the queue.
    pub path: &'a str,
    /// Whether the playheads' clock comes from the player's own word.
    pub has_stated_slack: bool,
    /// Whether the place is far behind the edge of a live track.
    pub is_time_shifted: bool,
}

/// What a [`PlayRequest`] gets.
pub struct Playback {
    /// The rung to play, as an index into the ladder.
    pub rung: usize,
    /// When the track's start was or would have been played.
    pub epoch: Time,
    /// The title is too large for the link, and gets only what is left over.
    pub is_download: bool,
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

    /// Admits the viewing if need be, and moves its playhead and its reservation to the best rung
    /// that fits. Every request for media, of any kind and protocol, comes through here.
    pub async fn play(
        &self,
        viewing: &Viewing,
        mut request: PlayRequest<'_>,
    ) -> Result<Playback, Shortage> {
        let best = match request.admission {
            AdmissionStep::Admit if self.needs_decision(viewing) => {
                // Boxed, so that the requests of an admitted viewing do not carry this future around.
                Box::pin(self.decide(viewing, &request.ladder, request.path, |_, _| {})).await?
            }
            AdmissionStep::Upgrade => self.upgrade(viewing, &request.ladder),
            AdmissionStep::Admit | AdmissionStep::Skip => None,
        };
        // With no verdict, or as a download, the viewer gets the quality that they asked for.
        let rung = best.unwrap_or(request.ladder.len() - 1);
        let mut playheads = request.ladder.swap_remove(rung).into_iter();
        let mut own = playheads.next().expect("a rung has a playhead");
        own.set_time_shifted(request.is_time_shifted);
        let mut reservation = viewing.reservation();
        Ok(Playback {
            rung,
            epoch: reservation.advance(own, playheads, request.has_stated_slack),
            is_download: reservation.state() == AdmissionState::Download,
        })
    }

    /// Admits a viewing that has asked for the playlist of one rung.
    pub async fn admit(
        &self,
        viewing: &Viewing,
        rung: Vec<Playhead>,
        path: &str,
    ) -> Result<(), Shortage> {
        self.decide(viewing, &[rung], path, |_, _| {})
            .await
            .map(drop)
    }

    /// Admits a viewing that has asked for a `manifest` with several rungs, and hides those that do
    /// not fit. `renditions` gives each rung the number that [`Viewing::hidden_renditions`] returns.
    pub async fn admit_to_ladder(
        &self,
        viewing: &Viewing,
        ladder: &[Vec<Playhead>],
        (manifest, renditions): (ObjectId, &[usize]),
        path: &str,
    ) -> Result<(), Shortage> {
        let limit_ladder = |reservation: &mut ViewingReservation, fits: &[bool]| {
            let best = best_rung(fits).map(|rung| ladder[rung][0].playable().clone());
            let renditions = renditions
                .iter()
                .zip(fits)
                .filter(|(_, fits)| !**fits)
                .map(|(rendition, _)| *rendition)
                .collect();
            reservation.limit_ladder(
                best,
                HiddenRenditions {
                    manifest,
                    renditions,
                },
            );
        };
        self.decide(viewing, ladder, path, limit_ladder)
            .await
            .map(drop)
    }

    /// Decides on a viewing if that is due, and returns the best rung that it was admitted to.
    /// `on_admitted` learns which rungs fit, under the same lock that publishes the verdict.
    async fn decide(
        &self,
        viewing: &Viewing,
        ladder: &[Vec<Playhead>],
        path: &str,
        on_admitted: impl FnOnce(&mut ViewingReservation, &[bool]),
    ) -> Result<Option<usize>, Shortage> {
        let _alone = viewing.lock_admission().await;
        if ladder.is_empty() || !self.needs_decision(viewing) {
            return Ok(None);
        }
        if self.pacer.predates_limit(viewing.began()) {
            // It was promised the whole link, so it is not turned away now, and reserves what there is.
            let mut reservation = viewing.reservation();
            reservation.set_state(AdmissionState::Admitted);
            reservation.update();
            return Ok(None);
        }
        let highest_rate = || {
            let rates = ladder.iter().map(|rung| offer(rung, &self.cache).rate());
            rates.max().unwrap_or_default()
        };
        let _fleet_request = self.pacer.ask_fleet(highest_rate).await;
        let mut admission = self.apply(viewing, ladder);
        if admission == Admission::Refused(Shortage::Link)
            && self.settings.when_full == WhenFull::Queue
        {
            admission = self.wait_in_queue(viewing, ladder, path).await;
        }

        match admission {
            Admission::Admitted(fits) => {
                self.count(if fits.contains(&false) {
                    Verdict::Lowered
                } else {
                    Verdict::Admitted
                });
                let mut reservation = viewing.reservation();
                reservation.set_state(AdmissionState::Admitted);
                on_admitted(&mut reservation, &fits);
                Ok(best_rung(&fits))
            }
            Admission::TooLarge => {
                self.count(Verdict::Download);
                viewing.reservation().set_state(AdmissionState::Download);
                Ok(None)
            }
            Admission::Refused(shortage) => {
                self.count(Verdict::Refused);
                Err(shortage)
            }
        }
    }

    /// The best rung that an admitted viewing can get now. `None` leaves it to best effort.
    fn upgrade(&self, viewing: &Viewing, ladder: &[Vec<Playhead>]) -> Option<usize> {
        if viewing.admission_state() != AdmissionState::Admitted {
            return None;
        }
        match self.apply(viewing, ladder) {
            Admission::Admitted(fits) => best_rung(&fits),
            _ => None,
        }
    }

    fn apply(&self, viewing: &Viewing, ladder: &[Vec<Playhead>]) -> Admission {
        let request = AdmissionRequest {
            viewing: viewing.id(),
            client: viewing.client(),
            offers: ladder.iter().map(|rung| offer(rung, &self.cache)).collect(),
        };
        self.pacer
            .with_link(|link| link.apply(&request, self.may_lower()))
            .unwrap_or(Admission::TooLarge)
    }

    async fn wait_in_queue(
        &self,
        viewing: &Viewing,
        ladder: &[Vec<Playhead>],
        path: &str,
    ) -> Admission {
        const REFUSAL: Admission = Admission::Refused(Shortage::Link);
        let (id, revenue) = (viewing.id(), self.revenue_of(path));
        let rate = ladder
            .last()
            .map_or(Rate(0), |top| offer(top, &self.cache).rate());
        if self
            .pacer
            .with_link(|link| link.queue.join(id, rate, revenue))
            != Some(true)
        {
            return REFUSAL;
        }
        self.count(Verdict::Queued);
        let _place = QueuePlace(&self.pacer, id);
        let deadline = Instant::now() + self.settings.queue_timeout;
        loop {
            let room = self.pacer.room.notified();
            if self.pacer.with_link(|link| link.queue.is_next(id)) == Some(true) {
                let admission = self.apply(viewing, ladder);
                if admission != REFUSAL {
                    return admission;
                }
            }
            if timeout_at(deadline, room).await.is_err() {
                return REFUSAL;
            }
        }
    }

    fn count(&self, verdict: Verdict) {
        self.metrics.admissions.of(verdict).inc();
    }
}

fn best_rung(fits: &[bool]) -> Option<usize> {
    fits.iter().rposition(|fits| *fits)
}

/// A place in the queue, given up when its request ends.
struct QueuePlace<'a>(&'a Pacer, ViewingId);

impl Drop for QueuePlace<'_> {
    fn drop(&mut self) {
        self.0.with_link(|link| link.queue.leave(self.1));
        self.0.room.notify_waiters();
    }
}
