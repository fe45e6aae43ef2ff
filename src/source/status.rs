//! What the cache did with a request, in the words of headers (RFC 9211), logs and metrics.

use std::fmt::Write;

use http::{HeaderValue, StatusCode};

use crate::named::{Named, named};

named! {
    /// How a request was answered.
    Outcome {
        /// Wholly from the cache.
        Hit = "hit",
        /// Partly from the cache.
        Partial = "partial",
        /// From the origin, through the cache.
        Miss = "miss",
        /// From the cache, after the origin confirmed the copy.
        Revalidated = "revalidated",
        /// From the cache, past its lifetime.
        Stale = "stale",
        /// From the origin, past the cache.
        Pass = "pass",
        /// By strata itself, with an error.
        Error = "error",
    }
}

named! {
    /// Why a request went to the origin (RFC 9211, section 2.2).
    Forward {
        Bypass = "bypass",
        Method = "method",
        UriMiss = "uri-miss",
        VaryMiss = "vary-miss",
        Miss = "miss",
        Request = "request",
        Stale = "stale",
        Partial = "partial",
    }
}

named! {
    /// Why a reply was not stored, or was served though stale.
    Reason {
        NoStore = "no-store",
        Private = "private",
        Authorization = "authorization",
        SetCookie = "set-cookie",
        VaryAll = "vary-all",
        Status = "status",
        NoLifetime = "no-lifetime",
        NoLength = "no-length",
        TooLarge = "too-large",
        StaleIfError = "stale-if-error",
        StaleWhileRevalidate = "stale-while-revalidate",
        OriginError = "origin-error",
        Refused = "refused",
        LinkFull = "link-full",
        QuotaSpent = "quota-spent",
    }
}

/// strata's member of the `Cache-Status` list.
#[derive(Clone, Copy, Debug)]
pub struct CacheStatus {
    pub outcome: Outcome,
    pub forward: Option<Forward>,
    pub forward_status: Option<StatusCode>,
    /// Seconds of freshness left; negative when stale.
    pub ttl: Option<i64>,
    /// The request shared another's trip to the origin.
    pub collapsed: bool,
    pub detail: Option<Reason>,
}

impl CacheStatus {
    pub fn new(outcome: Outcome) -> Self {
        Self {
            outcome,
            forward: None,
            forward_status: None,
            ttl: None,
            collapsed: false,
            detail: None,
        }
    }

    pub fn forwarded(outcome: Outcome, why: Forward, status: Option<StatusCode>) -> Self {
        Self {
            forward: Some(why),
            forward_status: status,
            ..Self::new(outcome)
        }
    }

    pub fn because(self, detail: Option<Reason>) -> Self {
        Self { detail, ..self }
    }

    pub fn header_value(&self, name: &str) -> HeaderValue {
        let mut text = String::with_capacity(64);
        text.push_str(name);
        match self.forward {
            Some(why) => text.extend(["; fwd=", why.name()]),
            None if self.outcome != Outcome::Error => text.push_str("; hit"),
            None => {}
        }
        if let Some(status) = self.forward_status {
            text.extend(["; fwd-status=", status.as_str()]);
        }
        if let Some(ttl) = self.ttl {
            let _infallible = write!(text, "; ttl={ttl}");
        }
        if self.collapsed {
            text.push_str("; collapsed");
        }
        if let Some(detail) = self.detail {
            text.extend(["; detail=", detail.name()]);
        }
        HeaderValue::try_from(text).expect("the names are ASCII")
    }
}
