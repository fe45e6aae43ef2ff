//! Scenarios against the real binary, from outside. `tests/run` installs what they need.

mod access;
mod admin;
mod admission;
mod chaos;
mod commands;
mod conditionals;
mod conformance;
#[cfg(feature = "corpus")]
mod corpus;
mod disks;
mod fills;
mod full_link;
mod hints;
mod lifecycle;
mod limits;
mod link;
mod monitor;
mod odd_origins;
mod packed;
mod players;
mod policies;
mod random;
mod ranges;
mod redirects;
mod relaying;
mod reporting;
mod routing;
mod s3;
mod sharing;
mod store;
mod streaming;
mod support;
mod titles;
mod tls;
mod versions;
