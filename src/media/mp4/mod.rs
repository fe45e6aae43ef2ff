//! MP4 and MOV (ISO/IEC 14496-12). Boxes are found by fixed paths, so no input can deepen the
//! recursion, and tables are read in place, so none can inflate memory.

pub mod boxes;
mod fragments;
mod movie;
#[cfg(test)]
mod tests;
mod tracks;
mod write;

pub use boxes::Header;
pub use fragments::{Fragments, Landmark, indexed_landmarks, listed_landmarks};
pub use movie::{Movie, indexed_intervals};
pub use tracks::{Edit, Format, Sample, Track};
pub use write::{
    Table, file_header, file_header_length, fragment_header, initialization, visual_entry,
};
