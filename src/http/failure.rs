//! strata's own error responses.

use std::fmt::Display;

use http::{HeaderMap, HeaderValue, StatusCode, header};

use super::body::Payload;
use super::content::PreparedResponse;
use crate::failures::{Cause, Failure};
use crate::gateway::RequestError;
use crate::source::{CacheStatus, Error, Forward, Outcome, Reason};

pub fn failure_response(error: &RequestError) -> PreparedResponse {
    let detail = match error {
        RequestError::NoRoom(_) => Reason::LinkFull,
        RequestError::Source(Error::QuotaSpent(_)) => Reason::QuotaSpent,
        RequestError::Source(_) => Reason::OriginError,
        _ => Reason::Refused,
    };
    let mut prepared = error_response(error.status(), error, detail);
    prepared.failure = error.failure();
    let RequestError::Source(fault) = error else {
        return prepared;
    };
    if detail == Reason::OriginError {
        prepared.cache_status.forward = Some(Forward::Miss);
    }
    if detail == Reason::QuotaSpent {
        // Not the whole time until the reset, since the operator may raise the quota.
        prepared
            .headers
            .insert(header::RETRY_AFTER, HeaderValue::from_static("600"));
    }
    if let Error::Unauthorized(challenges) = fault {
        for challenge in challenges.iter() {
            prepared
                .headers
                .append(header::WWW_AUTHENTICATE, challenge.clone());
        }
    }
    prepared
}

pub fn error_response(
    status: StatusCode,
    reason: &dyn Display,
    detail: Reason,
) -> PreparedResponse {
    let headers = [
        (header::CONTENT_TYPE, "text/plain; charset=utf-8"),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    let mut headers: HeaderMap = headers
        .into_iter()
        .map(|(name, value)| (name, HeaderValue::from_static(value)))
        .collect();
    if matches!(
        status,
        StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS
    ) {
        headers.insert(header::RETRY_AFTER, HeaderValue::from_static("5"));
    }
    let cache_status = CacheStatus::new(Outcome::Error).because(Some(detail));
    PreparedResponse {
        status,
        headers,
        cache_status,
        payload: Payload::text(format!("strata: {reason}\n")),
        size: None,
        failure: Some(Failure {
            cause: Cause::BadRequest,
            message: reason.to_string(),
        }),
    }
}
