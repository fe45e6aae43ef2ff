//! Waits for something to happen, for a bounded time.

use std::thread;
use std::time::{Duration, Instant};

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
