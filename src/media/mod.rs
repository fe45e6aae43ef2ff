//! What strata knows of media formats. Pure: bytes in, facts out.

pub mod cmcd;
pub mod cmsd;
pub mod container;
pub mod frames;
mod kind;
mod language;
pub mod live;
mod liveness;
pub mod manifest;
mod medium;
pub mod mp4;
pub mod packed;
mod probed;
pub mod rtp;
pub mod rtsp;
pub mod text;

pub use kind::ContentKind;
pub use language::Language;
pub use liveness::Liveness;
pub use medium::{Medium, Timing, has_extension};
pub use probed::{Finding, ProbeStop, ProbedFile};
