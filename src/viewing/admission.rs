//! Admits viewings to the link, and makes their reservations follow them.

use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::cursor::{self, Cursor};
use super::session::{Standing, State, Viewing};
use super::{Denial, Viewings};
use crate::config::WhenFull;
use crate::link::{Admission, AdmissionRequest, Need, Shortage, ViewingId};
use crate::metrics::Verdict;
use crate::origin::Pacer;
use crate::time::Time;
use crate::units::Rate;

/// How often a reservation is checked against what the cache has gained meanwhile.
const REVIEW_PERIOD: Duration = Duration::from_secs(2);

/// Players start low and climb, and are given this long to reach the best rung that they are shown.
const CLIMB: Duration = Duration::from_secs(30);

/// A place in the queue, given up when its request ends.
struct Place<'a>(&'a Pacer, ViewingId);

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.0.with_link(|link| link.queue.leave(self.1));
        self.0.room.notify_waiters();
    }
}

impl Viewings {
    /// Decides on a viewing that has not been decided on, and tells which of the `ladder`'s rungs
    /// it may play. `None` means that no decision was due, or that all of them are downloads.
    /// The rungs go from the lowest quality to the highest; `path` sets the revenue.
    pub(super) async fn admit(
        &self,
        viewing: &Viewing,
        ladder: &[Vec<Cursor>],
        path: &str,
    ) -> Result<Option<Vec<bool>>, Denial> {
        if !self.pacer.is_limited() || ladder.is_empty() {
            return Ok(None);
        }
        let _alone = viewing.application.lock().await;
        if viewing.state.lock().standing != Standing::Unasked {
            return Ok(None);
        }
        if self.pacer.predates_limit(viewing.began) {
            // It was promised the whole link, so it is not turned away now, and reserves what there is.
            let mut state = viewing.state.lock();
            state.standing = Standing::Admitted(None);
            viewing.reserve(&mut state);
            return Ok(None);
        }
        let dearest = || {
            let rates = ladder
                .iter()
                .map(|rung| cursor::offer(rung, &self.cache).rate());
            rates.max().unwrap_or_default()
        };
        let _asking = self.pacer.ask_fleet(dearest).await;
        let apply = || self.apply(viewing, ladder);
        let (mut admission, application) = apply();
        if admission == Admission::Refused(Shortage::Link)
            && self.settings.when_full == WhenFull::Queue
        {
            let rate = application
                .offers
                .last()
                .map_or(Rate(0), |offer| offer.rate());
            admission = self
                .queue(viewing.id, rate, self.settings.revenue_of(path), || {
                    apply().0
                })
                .await;
        }

        let (verdict, standing, result) = match admission {
            Admission::Admitted(fits) if fits.contains(&false) => {
                (Verdict::Lowered, Standing::Admitted(None), Ok(Some(fits)))
            }
            Admission::Admitted(fits) => {
                (Verdict::Admitted, Standing::Admitted(None), Ok(Some(fits)))
            }
            Admission::TooLarge => (Verdict::Download, Standing::Download, Ok(None)),
            Admission::Refused(shortage) => (
                Verdict::Refused,
                Standing::Unasked,
                Err(Denial::NoRoom(shortage)),
            ),
        };
        self.metrics.admissions.of(verdict).inc();
        viewing.state.lock().standing = standing;
        result
    }

    /// Lets a viewing that is admitted apply for a higher rung. `None` leaves it to best effort.
    pub(super) fn admit_more(
        &self,
        viewing: &Viewing,
        ladder: &[Vec<Cursor>],
    ) -> Option<Vec<bool>> {
        let is_admitted = matches!(viewing.state.lock().standing, Standing::Admitted(_));
        match is_admitted.then(|| self.apply(viewing, ladder).0)? {
            Admission::Admitted(fits) => Some(fits),
            _ => None,
        }
    }

    fn apply(&self, viewing: &Viewing, ladder: &[Vec<Cursor>]) -> (Admission, AdmissionRequest) {
        let offers = ladder
            .iter()
            .map(|rung| cursor::offer(rung, &self.cache))
            .collect();
        let application = AdmissionRequest {
            viewing: viewing.id,
            client: viewing.client,
            offers,
        };
        let may_lower = self.settings.when_full == WhenFull::Negotiate;
        let admission = self
            .pacer
            .with_link(|link| link.apply(&application, may_lower));
        (admission.unwrap_or(Admission::TooLarge), application)
    }

    async fn queue(
        &self,
        viewing: ViewingId,
        rate: Rate,
        revenue: f64,
        apply: impl Fn() -> Admission,
    ) -> Admission {
        let refusal = Admission::Refused(Shortage::Link);
        if self
            .pacer
            .with_link(|link| link.queue.join(viewing, rate, revenue))
            != Some(true)
        {
            return refusal;
        }
        self.metrics.admissions.of(Verdict::Queued).inc();
        let (_place, deadline) = (
            Place(&self.pacer, viewing),
            Instant::now() + self.settings.queue_timeout,
        );
        loop {
            let room = self.pacer.room.notified();
            let is_next = self.pacer.with_link(|link| link.queue.is_next(viewing)) == Some(true);
            if let Some(admission) = is_next
                .then(&apply)
                .filter(|admission| *admission != refusal)
            {
                return admission;
            }
            if timeout_at(deadline, room).await.is_err() {
                return refusal;
            }
        }
    }
}

impl Viewing {
    /// Notes where the viewer is now, and returns the epoch of that track. Of each medium a viewer
    /// plays one track at a time. `expected` are tracks that will be played along with it.
    pub fn advance(
        &self,
        mut cursor: Cursor,
        expected: impl IntoIterator<Item = Cursor>,
        has_stated_slack: bool,
    ) -> Time {
        let mut state = self.state.lock();
        let medium = cursor.subject.medium();
        let previous = state
            .cursors
            .extract_if(.., |other| other.subject.medium() == medium)
            .next();
        let has_changed =
            previous.is_none_or(|previous| cursor.succeed(&previous, has_stated_slack));
        let epoch = cursor.epoch;
        state.cursors.push(cursor);
        for other in expected {
            if state
                .cursors
                .iter()
                .all(|own| own.subject.medium() != other.subject.medium())
            {
                state.cursors.push(other);
            }
        }
        if has_changed {
            self.reserve(&mut state);
        }
        epoch
    }

    /// Called now and then.
    pub fn review(&self) {
        let mut state = self.state.lock();
        if state
            .reviewed_at
            .is_some_and(|at| Time::now() - at >= REVIEW_PERIOD)
        {
            self.reserve(&mut state);
        }
    }

    /// Makes the reservation match the cursors.
    pub fn reserve(&self, state: &mut State) {
        if !matches!(state.standing, Standing::Admitted(_)) || state.cursors.is_empty() {
            return;
        }
        let mut needs = cursor::offer(&state.cursors, &self.cache).needs;
        needs.extend(self.room_to_climb(state));
        // What is cached stays while the title is played, so no need can arise but by a seek.
        let is_settled = needs.is_empty()
            && state
                .cursors
                .iter()
                .all(|cursor| cursor.subject.rate().is_some());
        state.reviewed_at = (!is_settled).then(Time::now);
        self.pacer
            .with_link(|link| link.ledger.update(self.id, self.client, &needs));
        self.pacer.room.notify_waiters();
    }

    /// Keeps the room for the best rung of `ladder` that `fits`, while the viewer climbs to it.
    pub fn aim_at_best(&self, ladder: &[Vec<Cursor>], fits: &[bool]) {
        let best = ladder.iter().zip(fits).rfind(|(_, fits)| **fits);
        self.state.lock().goal =
            best.map(|(rung, _)| (rung[0].subject.clone(), Time::now() + CLIMB));
    }

    /// What the viewing's goal would need beyond the rung that it is on.
    fn room_to_climb(&self, state: &mut State) -> Option<Need> {
        let (goal, until) = state.goal.clone()?;
        let own = state
            .cursors
            .iter()
            .find(|cursor| cursor.subject.medium() == goal.medium());
        if Time::now() >= until || own.is_some_and(|own| own.subject.id() == goal.id()) {
            state.goal = None;
            return None;
        }
        // A player may start with its audio.
        let higher = Cursor {
            subject: goal,
            ..own.or(state.cursors.first())?.clone()
        };
        let present = cursor::offer(own.cloned().as_slice(), &self.cache).rate();
        let needs = cursor::offer(&[higher], &self.cache).needs;
        Some(Need {
            rate: needs.iter().map(|need| need.rate).sum::<Rate>() - present,
            ..*needs.last()?
        })
    }

    pub(super) fn release(&mut self) {
        if matches!(self.state.get_mut().standing, Standing::Admitted(_)) {
            self.pacer.with_link(|link| link.ledger.release(self.id));
            self.pacer.room.notify_waiters();
        }
    }
}
