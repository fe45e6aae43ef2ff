//! The stage on which scenarios play: the real binary, origins, a client and outside tools.

mod client;
mod content;
pub mod films;
mod identity;
mod message;
mod nginx;
mod origin;
mod port;
mod process;
mod proxy;
mod reply;
pub mod tools;

use std::thread;
use std::time::{Duration, Instant};

pub use client::{Call, Connection, Response};
pub use content::{assert_same, content};
pub use identity::Identity;
pub use nginx::Nginx;
pub use origin::{Exchange, Origin};
pub use port::ReservedPort;
pub use process::{Process, command};
pub use proxy::{Proxy, Setup};
pub use reply::Reply;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
/// The default `cache.block_size`.
pub const BLOCK: usize = 256 * KIB;

/// How long anything may take before it counts as never. No test measures speed with it.
pub const TIMEOUT: Duration = Duration::from_secs(60);

/// Polls until `probe` yields a value. `what` completes "gave up waiting for".
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

/// Polls until `condition`, which `what` states, holds.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(&format!("the moment when {what}"), || {
        condition().then_some(())
    });
}

/// Fails unless `text` contains `part`, and shows both.
#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "expected {part:?} in {text:?}");
}
