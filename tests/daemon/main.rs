//! Scenarios against the real binary, from outside. `tests/run` installs what they need.

mod chaos;
mod commands;
mod conditionals;
#[cfg(feature = "corpus")]
mod corpus;
mod disks;
mod fills;
mod lifecycle;
mod link;
mod odd_origins;
mod players;
mod policies;
mod random;
mod ranges;
mod redirects;
mod relaying;
mod reporting;
mod sharing;
mod store;
mod support;
mod versions;
