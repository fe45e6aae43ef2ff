//! Keeps one origin's availability on the real clock, and tells the operator when it changes.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::Reply;
use super::availability::{Availability, Outage, Outcome};
use crate::source::Error;
use crate::time::Time;

/// An origin's state, for people and for the next run.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct OriginReport {
    pub url: String,
    /// When it last went down or came up, in milliseconds since 1970. `None` until it has been asked.
    pub since: Option<u64>,
    /// Why it is down. `None` while it is up.
    pub error: Option<String>,
}

/// Origins with the same URL share one, and it outlasts reloads.
pub struct OriginMonitor {
    pub url: String,
    availability: Mutex<Availability>,
    /// A copy, so that hits take no lock.
    is_down: AtomicBool,
}

fn whole_seconds(duration: Duration) -> Duration {
    Duration::from_secs(duration.as_secs())
}

/// `None` if the result says nothing of the origin.
pub(super) fn outcome_of(result: &Result<Reply, Error>) -> Option<Outcome> {
    match result {
        Ok(reply) if matches!(reply.status.as_u16(), 502..=504) => {
            Some(Outcome::GatewayError(Error::Status(reply.status)))
        }
        Ok(_) | Err(Error::Bucket(..) | Error::Listing) => Some(Outcome::Answered),
        Err(error @ Error::Broken(_)) => Some(Outcome::GatewayError(error.clone())),
        Err(error @ (Error::Unreachable(_) | Error::Timeout)) => {
            Some(Outcome::NoAnswer(error.clone()))
        }
        Err(_) => None,
    }
}

impl OriginMonitor {
    pub(super) fn new(url: String) -> Self {
        Self {
            url,
            availability: Mutex::new(Availability::new(Time::now())),
            is_down: AtomicBool::new(false),
        }
    }

    pub fn is_down(&self) -> bool {
        self.is_down.load(Relaxed)
    }

    /// When the present outage began.
    pub fn down_since(&self) -> Option<Time> {
        self.is_down().then(|| self.availability.lock().since)?
    }

    /// How long its latest answer took. Zero until there has been one.
    pub fn round_trip(&self) -> Duration {
        self.availability.lock().round_trip
    }

    /// What a request gets in place of a wait that would be in vain.
    pub(super) fn verdict(&self) -> Result<(), Error> {
        let availability = self.availability.lock();
        match (&availability.outage, availability.since) {
            (Some(outage), Some(since)) if outage.is_slow_to_fail => Err(Error::Down(
                whole_seconds(Time::now() - since),
                outage.cause.clone().into(),
            )),
            _ => Ok(()),
        }
    }

    pub(super) fn note_bytes(&self) {
        self.availability.lock().note_bytes(Time::now());
    }

    pub(super) fn note(&self, outcome: Outcome, is_probe: bool, asked_at: Time) {
        let (mut availability, now) = (self.availability.lock(), Time::now());
        let lasted = whole_seconds(now - availability.since.unwrap_or(now));
        availability.note(outcome, is_probe, asked_at, now);
        let was_down = self.is_down.swap(availability.outage.is_some(), Relaxed);
        match (&availability.outage, was_down) {
            (Some(outage), false) => self.log_outage(&outage.cause),
            (None, true) => tracing::info!(
                "origin {} is back after {}",
                self.url,
                humantime::format_duration(lasted)
            ),
            _ => {}
        }
    }

    fn log_outage(&self, cause: &Error) {
        tracing::warn!(
            "origin {} is down, so only what is cached plays: {cause}",
            self.url
        );
    }

    pub(super) fn take_due_probe(&self, interval: Duration) -> bool {
        self.availability
            .lock()
            .take_due_probe(interval, Time::now())
    }

    pub(super) fn take_probe_if_silent_since(&self, time: Time) -> bool {
        self.availability
            .lock()
            .take_probe_if_silent_since(time, Time::now())
    }

    pub fn report(&self) -> OriginReport {
        let availability = self.availability.lock();
        OriginReport {
            url: self.url.clone(),
            since: availability.since.map(Time::millis),
            error: availability
                .outage
                .as_ref()
                .map(|own| own.cause.to_string()),
        }
    }

    /// Goes on from an earlier run's `report`. An outage lasts until a probe is answered.
    pub fn restore(&self, report: &OriginReport) {
        let mut availability = self.availability.lock();
        availability.since = report.since.map(|since| Time(since.saturating_mul(1000)));
        if report.error.is_some() {
            let cause = Error::Unreachable("it was down when strata stopped".into());
            self.log_outage(&cause);
            self.is_down.store(true, Relaxed);
            availability.outage = Some(Outage {
                cause,
                is_slow_to_fail: true,
            });
        }
    }
}
