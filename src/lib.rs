//! A caching proxy for video on demand behind a scarce link.
//!
//! The product is the `strata` command, and this library is its body. `docs/architecture.md` gives
//! the floors that the modules stand on: each uses only those below it.

mod accept;
mod admin;
mod cache;
mod cli;
mod config;
mod crypto;
mod daemon;
mod fleet;
mod geometry;
mod http;
mod ids;
mod limiter;
mod link;
mod media;
mod metrics;
mod named;
mod origin;
mod pack;
mod plan;
mod play;
mod plot;
mod policy;
mod rtsp;
mod sheet;
mod sim;
mod source;
mod store;
mod target;
mod time;
mod units;
mod viewing;
#[cfg(feature = "workbench")]
#[doc(hidden)]
pub mod workbench;

pub use cli::main;
