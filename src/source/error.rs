//! Why content could not be read.

use std::sync::Arc;

use http::StatusCode;

/// A failure to read content. Cheap to clone, since everyone who shares a fill gets it.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("the origin is unreachable: {0}")]
    Unreachable(Arc<str>),
    #[error("the origin did not answer in time")]
    Timeout,
    #[error("the transfer from the origin broke: {0}")]
    Broken(Arc<str>),
    #[error("the origin sent an unusable reply: {0}")]
    BadReply(&'static str),
    #[error("the origin answered {0}")]
    Status(StatusCode),
    #[error("the bucket answered {0} ({1})")]
    Bucket(StatusCode, Arc<str>),
    #[error("the request's body stalled or broke off")]
    Upload,
    /// The version being read can no longer be completed. A new request gets the current one.
    #[error("the object changed at the origin while it was being read")]
    Changed,
    #[error("strata is out of file descriptors; try again")]
    Exhausted,
}

impl Error {
    /// Whether asking again may help.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Unreachable(_) | Self::Timeout | Self::Broken(_) | Self::BadReply(_) => true,
            Self::Status(status) => is_overload(*status),
            Self::Exhausted => true,
            Self::Changed | Self::Bucket(..) | Self::Upload => false,
        }
    }

    /// The status that reports this error to a viewer.
    pub fn status(&self) -> StatusCode {
        match self {
            Self::Timeout => StatusCode::GATEWAY_TIMEOUT,
            Self::Exhausted => StatusCode::SERVICE_UNAVAILABLE,
            Self::Upload => StatusCode::REQUEST_TIMEOUT,
            Self::Bucket(status, _) => *status,
            Self::Status(status) if status.is_client_error() => *status,
            _ => StatusCode::BAD_GATEWAY,
        }
    }
}

/// Whether a status speaks of the origin's condition rather than of the resource.
fn is_overload(status: StatusCode) -> bool {
    status.is_server_error() || matches!(status.as_u16(), 408 | 429)
}
