//! Scenarios against the real binary, from outside. `tests/run` installs what they need.

mod access;
mod adaptive;
mod admin;
mod admission;
mod chaos;
mod commands;
#[path = "../common/mod.rs"]
mod common;
mod conditionals;
mod conformance;
#[cfg(feature = "corpus")]
mod corpus;
mod dashboard;
mod deploy;
mod disks;
mod fills;
mod fleet;
mod full_link;
mod hints;
mod layout;
mod lifecycle;
mod limits;
mod link;
mod monitor;
mod odd_origins;
mod packed;
mod planning;
mod players;
mod policies;
mod random;
mod ranges;
mod redirects;
mod relaying;
mod released;
mod reload;
mod reporting;
mod routing;
mod rtsp;
mod s3;
mod sharing;
mod store;
mod streaming;
mod support;
mod titles;
mod tls;
mod versions;
