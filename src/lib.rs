//! A caching proxy for video on demand behind a scarce link.
//!
//! The product is the `strata` command, and this library is its body. `docs/architecture.md` gives
//! the levels of the modules: each uses only those below it.

mod accept;
mod access_log;
mod admin;
mod cache;
mod catalog;
mod cli;
mod config;
mod crypto;
mod daemon;
mod demux;
mod failures;
mod fatal;
mod fleet;
mod gateway;
mod geometry;
mod heap;
mod http;
mod id_map;
mod ids;
mod input;
mod layered;
mod limiter;
mod link;
mod media;
mod metrics;
mod named;
mod notice;
mod ops;
mod origin;
mod pack;
mod parallel;
mod plan;
mod play;
mod plot;
mod policy;
mod rtsp;
mod sessions;
mod sheet;
mod sim;
mod source;
mod store;
mod target;
mod text;
mod time;
mod title;
mod units;
mod viewing;
#[cfg(feature = "workbench")]
#[doc(hidden)]
pub mod workbench;

pub use cli::main;
