//! The stage on which scenarios play: the real binary, origins, a client and outside tools.

mod client;
mod content;
pub mod films;

mod message;
mod nginx;
mod origin;
mod port;

mod proxy;
mod redis;
mod reply;
pub mod tools;

pub use client::{Call, Connection, Response};
pub use content::{assert_same, content, gunzip, gzip};

pub use crate::common::{Identity, Process, TIMEOUT, command, wait_for, wait_until};
pub use nginx::Nginx;
pub use origin::{Exchange, Origin};
pub use port::ReservedPort;
pub use proxy::{Proxy, Setup};
pub use redis::Redis;
pub use reply::{Reply, Request};

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
/// The default `cache.block_size`.
pub const BLOCK: usize = 256 * KIB;

/// Fails unless `text` contains `part`, and shows both.
#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "expected {part:?} in {text:?}");
}
