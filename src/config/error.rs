//! What can be wrong with the settings, each told in one line.

use std::io;
use std::path::PathBuf;

use crate::text::excerpt;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read {}: {cause}", path.display())]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("{place}: {}", excerpt(problem))]
    Syntax { place: String, problem: String },
    #[error("{place}: unknown setting {:?}; did you mean {nearest}?", excerpt(key))]
    Unknown {
        place: String,
        key: String,
        nearest: String,
    },
    #[error("{place}: {key} is set twice")]
    Repeated { place: String, key: String },
    #[error("{place}: {key} = {}: {}", excerpt(value), excerpt(problem))]
    Invalid {
        place: String,
        key: String,
        value: String,
        problem: String,
    },
    /// A default that does not suit the other settings, or a required setting that is missing.
    #[error("{key} {problem}")]
    Unset { key: String, problem: String },
}
