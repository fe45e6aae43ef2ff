//! Why a packed title cannot be served.

use crate::media::packed::FormatError;
use crate::source;

#[derive(Debug, thiserror::Error)]
pub enum PackedError {
    #[error(transparent)]
    Damaged(#[from] FormatError),
    #[error("{0}")]
    NoSuchStream(String),
    #[error("a file is not cached, and the request said only-if-cached")]
    NotCached,
    #[error(transparent)]
    Source(#[from] source::Error),
}

impl PackedError {
    pub fn damaged(fault: impl Into<String>) -> Self {
        Self::Damaged(FormatError(fault.into()))
    }

    pub fn uncacheable(file: &str) -> Self {
        Self::damaged(format!("the origin does not allow {file} to be cached"))
    }

    /// A `parameter` is higher than the `most` that the title has.
    pub fn beyond(parameter: &str, most: usize) -> Self {
        Self::NoSuchStream(match most {
            0 => format!("this title has no {parameter}s"),
            _ => format!("for this title, the maximum for {parameter} is {most}"),
        })
    }
}
