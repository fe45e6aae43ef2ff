//! What a title consists of: its tracks, their parts or layers, and where each object lies in them.
//!
//! Pure: no clock, lock, socket or runtime. The few facts that viewers learn about a track, such as
//! the sizes of its parts, are atomics, so that a hit can read them without waiting.

mod bitrate;
mod builder;
mod changes;
mod layers;
mod parts;
mod placement;
mod presentation;
mod track;

pub use builder::{KnownTitles, TitleBuilder};
pub use changes::ChangeSigns;
pub use layers::{Layer, LayerStack};
pub use parts::{LONGEST_PART, ManifestReading, Part};
pub use placement::{Placement, Placer};
pub use presentation::{ObjectRole, Presentation, Rung};
pub use track::{PartRef, Track};
