//! Why requests have got no content, for the access log, the metrics and the dashboard.

use std::collections::VecDeque;
use std::net::IpAddr;

use parking_lot::Mutex;
use serde::Serialize;

use crate::access_log::LogLine;
use crate::named::{Named, named};
use crate::target::{path_of, token_prefix};
use crate::time::Time;

/// So many are kept of each cause, so that a flood of one kind does not hide the others.
const KEPT_OF_A_CAUSE: usize = 30;
const LONGEST_TEXT: usize = 300;

named! {
    /// Those that do not begin with `origin` are strata's own refusals.
    Cause {
        LinkFull = "link-full",
        QuotaSpent = "quota-spent",
        /// By `allow`, `deny`, a signed link, or the rules for a bucket.
        Denied = "denied",
        /// The request is malformed or beyond a limit, or asks for what cannot be served.
        BadRequest = "bad-request",
        /// strata lacks file descriptors.
        Overloaded = "overloaded",
        /// It answered 401 or 403.
        OriginDenied = "origin-denied",
        /// It cannot be reached, or does not answer.
        OriginDown = "origin-down",
        /// It answered with an error of its own, or with nonsense.
        OriginError = "origin-error",
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    pub cause: Cause,
    pub message: String,
}

impl Failure {
    pub fn write(&self, line: &mut LogLine<'_>) {
        line.string("cause", self.cause.name());
        line.string("error", &self.message);
    }
}

/// The failures of one client, for one path and cause.
#[derive(Clone, Serialize)]
pub struct FailureReport {
    /// Of the latest, in milliseconds since 1970.
    time: u64,
    count: u64,
    client: IpAddr,
    path: String,
    cause: &'static str,
    message: String,
}

#[derive(Default)]
pub struct RecentFailures(Mutex<VecDeque<FailureReport>>);

fn shortened(text: &str) -> String {
    text[..text.floor_char_boundary(LONGEST_TEXT)].into()
}

impl RecentFailures {
    pub fn add(&self, client: IpAddr, target: &str, failure: &Failure) {
        // Tokens are left out.
        let path = shortened(path_of(&target[token_prefix(target).len()..]));
        let (cause, mut reports) = (failure.cause.name(), self.0.lock());
        let is_same =
            |own: &FailureReport| own.client == client && own.cause == cause && own.path == path;
        let earlier = reports
            .iter()
            .position(is_same)
            .and_then(|at| reports.remove(at));
        let mut of_cause = 0;
        reports.retain(|own| {
            of_cause += usize::from(own.cause == cause);
            own.cause != cause || of_cause < KEPT_OF_A_CAUSE
        });
        reports.push_front(FailureReport {
            time: Time::now().millis(),
            count: earlier.map_or(1, |earlier| earlier.count + 1),
            client,
            path,
            cause,
            message: shortened(&failure.message),
        });
    }

    /// The latest first.
    pub fn reports(&self) -> Vec<FailureReport> {
        self.0.lock().iter().cloned().collect()
    }
}
