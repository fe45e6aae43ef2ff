//! Why content could not be read.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderValue, StatusCode, header};
use jiff::civil::Date;

use crate::failures::{Cause, Failure};

/// A failure to read content. Cheap to clone, since everyone who shares a fill gets it.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("the origin is unreachable: {0}")]
    Unreachable(Arc<str>),
    #[error("the origin timed out")]
    Timeout,
    /// The origin was not even asked. With how long it has been down, and what showed that.
    #[error("the origin has been down for {}, so only what is cached plays ({})", humantime::format_duration(*.0), .1)]
    Down(Duration, Arc<Error>),
    /// A copy is cached, but only the origin could let this viewer have it. With why it cannot be asked.
    #[error("the login cannot be checked, so the cached copy is withheld: {0}")]
    Unchecked(Arc<Error>),
    /// With the day on which it starts anew.
    #[error("the data quota is spent until {0}, so only what is cached plays")]
    QuotaSpent(Date),
    #[error("the transfer from the origin failed: {0}")]
    Broken(Arc<str>),
    #[error("the origin sent an unusable response: {0}")]
    BadReply(&'static str),
    #[error("the origin responded with {0}")]
    Status(StatusCode),
    /// With its `WWW-Authenticate` lines, for a viewer who cannot be given the reply itself.
    #[error("the origin responded with 401 Unauthorized")]
    Unauthorized(Arc<[HeaderValue]>),
    #[error("the bucket responded with {0} ({1})")]
    Bucket(StatusCode, Arc<str>),
    #[error("this origin allows only read requests for single objects")]
    Listing,
    #[error("the request body stalled or ended early")]
    Upload,
    /// The version being read can no longer be completed. A new request gets the current one.
    #[error("the object changed at the origin while it was being read")]
    Changed,
    #[error("strata is out of file descriptors; try again")]
    Exhausted,
}

impl Error {
    /// The origin has answered with this `status` and these `headers`, and not with content.
    pub fn of_reply(status: StatusCode, headers: &HeaderMap) -> Self {
        if status != StatusCode::UNAUTHORIZED {
            return Self::Status(status);
        }
        Self::Unauthorized(
            headers
                .get_all(header::WWW_AUTHENTICATE)
                .iter()
                .cloned()
                .collect(),
        )
    }

    /// Whether asking again may help.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Unreachable(_) | Self::Timeout | Self::Broken(_) | Self::BadReply(_) => true,
            Self::Status(status) => is_overload(*status),
            Self::Down(..) | Self::Unchecked(_) | Self::QuotaSpent(_) | Self::Exhausted => true,
            Self::Changed
            | Self::Unauthorized(_)
            | Self::Bucket(..)
            | Self::Listing
            | Self::Upload => false,
        }
    }

    /// `None` for an answer like any other, such as a 404.
    pub fn failure(&self) -> Option<Failure> {
        let cause = match self {
            Self::Unreachable(_) | Self::Timeout | Self::Down(..) | Self::Unchecked(_) => {
                Cause::OriginDown
            }
            Self::QuotaSpent(_) => Cause::QuotaSpent,
            Self::Exhausted => Cause::Overloaded,
            Self::Listing => Cause::Denied,
            Self::Upload => Cause::BadRequest,
            Self::Unauthorized(_)
            | Self::Status(StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) => Cause::OriginDenied,
            Self::Status(status) if !is_overload(*status) => return None,
            Self::Status(_)
            | Self::Bucket(..)
            | Self::Broken(_)
            | Self::BadReply(_)
            | Self::Changed => Cause::OriginError,
        };
        Some(Failure {
            cause,
            message: self.to_string(),
        })
    }

    /// The status that reports this error to a viewer.
    pub fn status(&self) -> StatusCode {
        match self {
            Self::Timeout => StatusCode::GATEWAY_TIMEOUT,
            Self::Down(_, cause) | Self::Unchecked(cause) => cause.status(),
            Self::Exhausted | Self::QuotaSpent(_) => StatusCode::SERVICE_UNAVAILABLE,
            Self::Upload => StatusCode::REQUEST_TIMEOUT,
            Self::Bucket(status, _) => *status,
            Self::Unauthorized(_) => StatusCode::UNAUTHORIZED,
            Self::Listing => StatusCode::FORBIDDEN,
            Self::Status(status) if status.is_client_error() => *status,
            _ => StatusCode::BAD_GATEWAY,
        }
    }
}

/// Whether a status speaks of the origin's condition rather than of the resource.
fn is_overload(status: StatusCode) -> bool {
    status.is_server_error() || matches!(status.as_u16(), 408 | 429)
}
