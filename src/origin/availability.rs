//! Judges from the outcomes of requests whether an origin is down, and when to probe it. Time is an argument.
//!
//! One title may be slow or broken at an origin that is well. So a failure counts only if nothing else
//! has come from the origin since that request was sent, and gateway errors only if a probe meets one too.

use std::time::Duration;

use crate::source::Error;
use crate::time::Time;

/// An origin that takes longer than this to fail is not asked while it is down. Any other is, since
/// that costs a viewer nothing and finds its return at once.
const QUICK_FAILURE: Duration = Duration::from_millis(500);

/// So many gateway errors in a row call for a probe.
const GATEWAY_ERRORS: u32 = 3;

/// How often an origin that is down is probed: at first, and once the outage has lasted.
const FIRST_PROBES: Duration = Duration::from_secs(2);
const LATER_PROBES: Duration = Duration::from_secs(10);
const LASTING: Duration = Duration::from_secs(600);

/// How an exchange has ended.
pub enum Outcome {
    Answered,
    /// Something spoke for the origin, with a 502, 503 or 504, or by hanging up.
    GatewayError(Error),
    NoAnswer(Error),
}

#[derive(Clone)]
pub struct Outage {
    pub cause: Error,
    pub is_slow_to_fail: bool,
}

pub struct Availability {
    pub outage: Option<Outage>,
    /// When it last went down or came up. `None` until it has been asked.
    pub since: Option<Time>,
    /// How long its latest answer took.
    pub round_trip: Duration,
    heard_at: Time,
    probed_at: Time,
    gateway_errors: u32,
    is_in_doubt: bool,
    /// Whether a probe has ever been answered. Some origins always have a 503 for its path.
    has_answered_probe: bool,
}

impl Availability {
    pub fn new(now: Time) -> Self {
        Self {
            outage: None,
            since: None,
            round_trip: Duration::ZERO,
            heard_at: now,
            probed_at: Time(0),
            gateway_errors: 0,
            is_in_doubt: false,
            has_answered_probe: false,
        }
    }

    /// Bytes of a body have arrived.
    pub fn note_bytes(&mut self, now: Time) {
        self.heard_at = now;
    }

    pub fn note(&mut self, outcome: Outcome, is_probe: bool, asked_at: Time, now: Time) {
        let is_slow = now - asked_at > QUICK_FAILURE;
        let outage = |cause, is_slow_to_fail| {
            Some(Outage {
                cause,
                is_slow_to_fail,
            })
        };
        let next = match outcome {
            Outcome::Answered => {
                (self.heard_at, self.round_trip) = (now, now - asked_at);
                (self.gateway_errors, self.is_in_doubt) = (0, false);
                self.has_answered_probe |= is_probe;
                None
            }
            Outcome::NoAnswer(_) if self.heard_at > asked_at => {
                self.is_in_doubt = true;
                return;
            }
            // A request that joins a DNS lookup as it times out fails quickly, but the next would not.
            Outcome::NoAnswer(cause) => {
                let was_slow = self.outage.as_ref().is_some_and(|own| own.is_slow_to_fail);
                outage(cause, is_slow || was_slow)
            }
            Outcome::GatewayError(_) if self.heard_at > asked_at => return,
            Outcome::GatewayError(cause) => {
                self.gateway_errors += u32::from(!is_probe);
                let is_repeated = self.gateway_errors >= GATEWAY_ERRORS;
                let is_confirmed = is_probe && (is_repeated || self.has_answered_probe);
                if self.outage.is_none() && !is_confirmed {
                    self.is_in_doubt |= is_repeated;
                    return;
                }
                // Requests must go on for as long as they alone could show that it is back.
                outage(cause, is_slow && self.has_answered_probe)
            }
        };
        if self.since.is_none() || next.is_some() != self.outage.is_some() {
            self.since = Some(now);
        }
        self.outage = next;
    }

    /// Whether the regular probe is due. If so, it counts as sent. An `interval` of zero is never.
    pub fn take_due_probe(&mut self, interval: Duration, now: Time) -> bool {
        let waited = now - self.probed_at;
        let is_due = match (&self.outage, self.since) {
            (Some(_), Some(since)) if now - since >= LASTING => waited >= LATER_PROBES,
            (Some(_), _) => waited >= FIRST_PROBES,
            (None, _) if self.is_in_doubt => waited >= FIRST_PROBES,
            (None, _) => !interval.is_zero() && waited.min(now - self.heard_at) >= interval,
        };
        if is_due {
            (self.probed_at, self.is_in_doubt) = (now, false);
        }
        is_due
    }

    /// Whether nothing has been heard and no probe sent since `time`. If so, one counts as sent.
    pub fn take_probe_if_silent_since(&mut self, time: Time, now: Time) -> bool {
        let is_due = self.heard_at.max(self.probed_at) <= time;
        if is_due {
            self.probed_at = now;
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use http::StatusCode;

    use super::*;

    fn at(seconds: u64) -> Time {
        Time(seconds * 1_000_000)
    }

    fn gateway_error() -> Outcome {
        Outcome::GatewayError(Error::Status(StatusCode::SERVICE_UNAVAILABLE))
    }

    #[test]
    fn a_timeout_is_an_outage_only_if_nothing_else_came_meanwhile() {
        let mut origin = Availability::new(at(0));
        origin.note(Outcome::Answered, true, at(8), at(9));
        origin.note(Outcome::NoAnswer(Error::Timeout), false, at(1), at(16));
        assert!(origin.outage.is_none());

        origin.note(Outcome::NoAnswer(Error::Timeout), false, at(10), at(25));
        origin.note(Outcome::NoAnswer(Error::Timeout), true, at(26), at(31));
        assert!(
            origin
                .outage
                .as_ref()
                .is_some_and(|own| own.is_slow_to_fail)
        );
        assert_eq!(origin.since, Some(at(25)));
    }

    #[test]
    fn one_quick_failure_does_not_send_viewers_back_to_an_origin_that_times_out() {
        let mut origin = Availability::new(at(0));
        origin.note(Outcome::NoAnswer(Error::Timeout), true, at(1), at(6));
        origin.note(Outcome::NoAnswer(Error::Timeout), true, at(6), at(6));
        assert!(origin.outage.is_some_and(|own| own.is_slow_to_fail));
    }

    #[test]
    fn gateway_errors_are_an_outage_once_a_probe_agrees() {
        let mut origin = Availability::new(at(0));
        for second in 10..13 {
            assert!(!origin.take_due_probe(Duration::ZERO, at(second)));
            origin.note(gateway_error(), false, at(second), at(second));
        }
        assert!(origin.outage.is_none() && origin.take_due_probe(Duration::ZERO, at(13)));

        origin.note(gateway_error(), true, at(13), at(15));
        assert!(origin.outage.is_some_and(|own| !own.is_slow_to_fail));
    }

    #[test]
    fn an_origin_that_has_never_answered_a_probe_is_not_judged_by_probes_alone() {
        let mut origin = Availability::new(at(0));
        for second in [30, 60, 90, 120] {
            assert!(origin.take_due_probe(Duration::from_secs(30), at(second)));
            origin.note(gateway_error(), true, at(second), at(second));
        }
        assert!(origin.outage.is_none());
    }
}
