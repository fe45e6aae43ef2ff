//! Viewings: who is watching what, whether the link has room for them, and what to fetch next.
//!
//! [`Sessions`] groups requests into viewings. [`AdmissionControl`] admits them and moves their
//! playheads, and a [`Meter`] paces the bytes that go out and tells them of those. The decisions are
//! made in [`crate::viewing`].

mod admission;
mod context;
mod delivery;
mod demand;
mod driver;
mod meter;
mod pacing;
mod part_requests;
mod playable;
mod prefetch;
mod snapshot;
mod table;
mod untimed;
mod viewer;
mod viewing;

pub use admission::{AdmissionControl, AdmissionStep, IfFull, PlayRequest};
pub use delivery::ContentPlace;
pub use demand::{DemandLog, DemandSource};
pub use meter::Meter;
pub use part_requests::PartRequester;
pub use playable::Playable;
pub use prefetch::part_priority;
pub use table::{SessionGuard, Sessions};
pub use viewer::ViewerId;
pub use viewing::{Playback, Viewing};
