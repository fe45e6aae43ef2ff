//! MP4 and MOV (ISO/IEC 14496-12). Boxes are found by fixed paths, so no input can deepen the
//! recursion, and tables are read in place, so none can inflate memory.

pub mod boxes;
mod fragments;
mod movie;
#[cfg(test)]
mod tests;
mod tracks;
mod write;

pub use boxes::BoxHeader;
pub use fragments::{Fragments, SeekPoint, indexed_seek_points, listed_seek_points};
pub use movie::{Movie, indexed_intervals};
pub use tracks::{Edit, Mp4Track, Sample, TrackFormat};
pub use write::{
    SampleTable, file_header, file_header_length, fragment_header, initialization, visual_entry,
};
