//! Packed titles behind the cache: loading them, and assembling streams from their layers.
//!
//! The format itself is in `media::packed`.

mod assembled;
mod error;
mod folder;
mod joiner;
mod library;
mod opened;
mod title;

pub use assembled::AssembledStream;
pub use error::PackedError;
pub use folder::PackedFolder;
pub use library::Library;
pub use opened::OpenedTitle;
pub use title::{LayeredTitle, version_track};
