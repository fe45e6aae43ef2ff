//! Why a request gets no content.

use http::StatusCode;

use super::access::LinkFault;
use crate::link::Shortage;
use crate::source;

#[derive(Debug, thiserror::Error)]
pub enum Denial {
    #[error("no origin is configured for this host and path")]
    NoOrigin,
    #[error("the path has a `.` or `..` segment; resolve it first")]
    DotSegment,
    #[error("this origin serves only reads of single objects")]
    NotAllowed,
    #[error("this link {0}")]
    Link(LinkFault),
    #[error("this is not cached, and the request said only-if-cached")]
    NotCached,
    #[error("{0}; try again shortly")]
    NoRoom(Shortage),
    #[error(transparent)]
    Source(#[from] source::Error),
}

impl Denial {
    pub fn status(&self) -> StatusCode {
        match self {
            Self::NoOrigin => StatusCode::NOT_FOUND,
            Self::DotSegment => StatusCode::BAD_REQUEST,
            Self::NotAllowed | Self::Link(_) => StatusCode::FORBIDDEN,
            Self::NotCached => StatusCode::GATEWAY_TIMEOUT,
            Self::NoRoom(_) => StatusCode::SERVICE_UNAVAILABLE,
            Self::Source(error) => error.status(),
        }
    }
}
