//! Why a request gets no content.

use http::StatusCode;

use super::access::LinkFault;
use crate::link::Shortage;
use crate::media::packed::FormatError;
use crate::source;
use crate::units::Rate;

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
    #[error("{0}")]
    BadWish(String),
    #[error("{0}")]
    NoSuchStream(String),
    #[error("this cannot be streamed: {0}")]
    Unplayable(String),
    #[error("this title needs {least}, and the Bandwidth header allows {bandwidth}")]
    TooNarrow { bandwidth: Rate, least: Rate },
    #[error("this packed title cannot be served: {0}")]
    Damaged(#[from] FormatError),
    #[error(transparent)]
    Source(#[from] source::Error),
}

impl Denial {
    pub(super) fn damaged(fault: impl Into<String>) -> Self {
        Self::Damaged(FormatError(fault.into()))
    }

    /// A `parameter` is higher than the `most` that the title has.
    pub(super) fn beyond(parameter: &str, most: usize) -> Self {
        Self::NoSuchStream(match most {
            0 => format!("this title has no {parameter}s"),
            _ => format!("for this title, {parameter} goes up to {most}"),
        })
    }

    pub fn status(&self) -> StatusCode {
        match self {
            Self::Damaged(_) => StatusCode::BAD_GATEWAY,
            Self::NoOrigin | Self::NoSuchStream(_) => StatusCode::NOT_FOUND,
            Self::DotSegment | Self::BadWish(_) => StatusCode::BAD_REQUEST,
            Self::NotAllowed | Self::Link(_) => StatusCode::FORBIDDEN,
            Self::NotCached => StatusCode::GATEWAY_TIMEOUT,
            Self::Unplayable(_) => StatusCode::UNSUPPORTED_MEDIA_TYPE,
            Self::NoRoom(_) | Self::TooNarrow { .. } => StatusCode::SERVICE_UNAVAILABLE,
            Self::Source(error) => error.status(),
        }
    }
}
