//! MP4 and MOV (ISO/IEC 14496-12). Boxes are found by fixed paths, so no input can deepen the
//! recursion, and tables are read in place, so none can inflate memory.

mod boxes;
mod movie;
#[cfg(test)]
mod tests;

pub use boxes::Header;
pub use movie::{Movie, indexed_intervals};
