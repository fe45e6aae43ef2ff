//! Viewings: who is watching what, whether the link has room for them, and what to fetch next.
//!
//! [`Sessions`] groups requests into viewings. [`AdmissionControl`] admits them and moves their
//! playheads, and a [`Meter`] tells them of the bytes that go out.

mod admission;
mod context;
mod delivery;
mod demand;
mod meter;
mod playhead;
mod prefetch;
mod reservation;
mod table;
mod viewer;
mod viewing;

pub use admission::{AdmissionControl, AdmissionStep, PlayRequest, Playback};
pub use delivery::ContentPlace;
pub use demand::{DemandLog, DemandSource};
pub use meter::Meter;
pub use playhead::{Playable, Playhead};
pub use prefetch::{part_priority, part_request};
pub use reservation::AdmissionState;
pub use table::{SessionGuard, Sessions};
pub use viewer::ViewerId;
pub use viewing::Viewing;
