//! Looks into cached media: the frames of a title for RTSP, and the timing of a file for admission.
//!
//! The parsing is in `media`. This module gives it bytes from the cache.

mod batches;
mod file;
mod indexes;
mod layers;
mod mp4;
mod probe;
mod probed_object;

pub use batches::{BatchTarget, Batches, DemuxError, FrameSelection};
pub use file::CachedFile;
pub use indexes::IndexCache;
pub use layers::LayerDemuxer;
pub use mp4::Mp4Demuxer;
pub use probe::Prober;
