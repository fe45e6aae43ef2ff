//! Why a request gets no content.

use http::StatusCode;

use super::access::SignatureError;
use crate::demux::DemuxError;
use crate::failures::{Cause, Failure};
use crate::layered::PackedError;
use crate::link::Shortage;
use crate::media::packed::FormatError;
use crate::source;
use crate::target::DotSegment;
use crate::units::Rate;

#[derive(Debug, thiserror::Error)]
pub enum RequestError {
    #[error("no origin is configured for this host and path")]
    NoOrigin,
    #[error(transparent)]
    DotSegment(#[from] DotSegment),
    #[error("this origin allows only read requests for single objects")]
    NotAllowed,
    #[error("access is denied for your IP address")]
    Denied,
    #[error("this link {0}")]
    Signature(#[from] SignatureError),
    #[error("this is not cached, and the request said only-if-cached")]
    NotCached,
    #[error("{0}; try again shortly")]
    NoRoom(Shortage),
    #[error("{0}")]
    BadSelector(String),
    #[error("{0}")]
    NoSuchStream(String),
    #[error("this cannot be streamed: {0}")]
    Unplayable(String),
    #[error("this title needs {least}, and the Bandwidth header allows {bandwidth}")]
    TooNarrow { bandwidth: Rate, least: Rate },
    #[error("this packed title cannot be served: {0}")]
    Damaged(FormatError),
    #[error(transparent)]
    Source(#[from] source::Error),
}

impl RequestError {
    pub fn status(&self) -> StatusCode {
        match self {
            Self::Damaged(_) => StatusCode::BAD_GATEWAY,
            Self::NoOrigin | Self::NoSuchStream(_) => StatusCode::NOT_FOUND,
            Self::DotSegment(_) | Self::BadSelector(_) => StatusCode::BAD_REQUEST,
            Self::NotAllowed | Self::Denied | Self::Signature(_) => StatusCode::FORBIDDEN,
            Self::NotCached => StatusCode::GATEWAY_TIMEOUT,
            Self::Unplayable(_) => StatusCode::UNSUPPORTED_MEDIA_TYPE,
            Self::NoRoom(_) | Self::TooNarrow { .. } => StatusCode::SERVICE_UNAVAILABLE,
            Self::Source(error) => error.status(),
        }
    }

    pub fn failure(&self) -> Option<Failure> {
        let cause = match self {
            Self::Source(error) => return error.failure(),
            Self::NoRoom(_) => Cause::LinkFull,
            Self::NotAllowed | Self::Denied | Self::Signature(_) => Cause::Denied,
            Self::Damaged(_) => Cause::OriginError,
            _ => Cause::BadRequest,
        };
        Some(Failure {
            cause,
            message: self.to_string(),
        })
    }
}

impl From<Shortage> for RequestError {
    fn from(shortage: Shortage) -> Self {
        Self::NoRoom(shortage)
    }
}

impl From<PackedError> for RequestError {
    fn from(error: PackedError) -> Self {
        match error {
            PackedError::Damaged(fault) => Self::Damaged(fault),
            PackedError::NoSuchStream(why) => Self::NoSuchStream(why),
            PackedError::NotCached => Self::NotCached,
            PackedError::Source(error) => Self::Source(error),
        }
    }
}

impl From<DemuxError> for RequestError {
    fn from(error: DemuxError) -> Self {
        match error {
            DemuxError::Unplayable(why) => Self::Unplayable(why.into()),
            DemuxError::Source(error) => Self::Source(error),
        }
    }
}
