//! What strata knows of media formats. Pure: bytes in, facts out.

mod kind;
mod liveness;

pub use kind::Kind;
pub use liveness::Liveness;
