//! MP4 and MOV (ISO/IEC 14496-12). Boxes are found by fixed paths, so no input can deepen the
//! recursion, and tables are read in place, so none can inflate memory.

mod box_writer;
pub mod boxes;
mod choice;
mod cursor;
mod entries;
mod fragments;
mod index;
mod movie;
mod probe;
mod sample_refs;
mod sizes;
mod streamable;
#[cfg(test)]
mod tests;
mod tracks;
mod walk;
mod write;

pub use choice::TrackChoice;
pub use cursor::SampleCursor;
pub use entries::{GROUP_ENTRY, group_entry, text_entry, visual_entry};
#[cfg(feature = "workbench")]
pub use fragments::{Fragments, indexed_seek_points, listed_seek_points};
pub use index::{Mp4Index, Unplayable};
pub use movie::{Movie, indexed_intervals};
pub use probe::probe;
pub use sample_refs::SampleRef;
pub use tracks::{Edit, Mp4Track, Sample, TrackFormat};
pub use walk::{BoxWalker, ByteSource};
pub use write::{SampleTable, file_header, file_header_length, fragment_header, initialization};
