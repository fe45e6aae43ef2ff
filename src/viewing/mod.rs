//! One viewing's decisions: what it reserves, which rung it is steered to, and what is fetched ahead.
//! Pure: time and the cache's contents are arguments.
//!
//! A driver tells a [`ViewingMachine`] of events: a verdict, a request, bytes delivered, a tick. Then it
//! polls for a [`Bid`](crate::link::Bid), hands that to the link, and gives the link's
//! [`Allowance`](crate::link::Allowance) back. A steady hit yields no bid, and so never touches the link.
//! `sessions` is the driver in the daemon, and `sim` has its own.

mod application;
mod bid;
mod consumption;
mod machine;
mod outlook;
mod player;
mod playhead;
mod steering;
#[cfg(test)]
mod tests;

pub use application::{Application, Verdict};
pub use consumption::Consumption;
pub use machine::{AdmissionState, Applicant, Rules, ViewingMachine};
pub use outlook::{CacheView, Rendition, Sharing, TrackState};
pub use player::{Choice, Player};
pub use playhead::{Playhead, PlayheadId, Playheads, Request};
pub use steering::{Pace, Prefetch};
