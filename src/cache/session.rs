//! What one viewing has learned in its dealings with the origin: what it has been allowed to read, and
//! whether requests made ahead of it do harm.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::time::Time;

/// More than the parts that a viewing prefetches.
const MAX_GRANTS: usize = 192;

/// However long a viewing goes on, the origin is asked again after this.
const GRANT_LIFETIME: Duration = Duration::from_secs(300);

/// How long speculation pauses after its first failure. Each further one pauses it four times as long.
const FIRST_PAUSE: Duration = Duration::from_secs(15);

#[derive(Default)]
pub struct OriginSession {
    /// Digests of an object's version and the credentials that it was given to, the latest first.
    grants: Mutex<VecDeque<(u64, Time)>>,
    is_guarded: AtomicBool,
    has_met_stale: AtomicBool,
    /// Held by the one anonymous request that is made beside the viewing.
    pub(super) probing: tokio::sync::Mutex<()>,
    speculation: Mutex<Speculation>,
    speculation_ended: Notify,
}

/// The requests that no viewer has made: prefetches, samples and probes.
#[derive(Default)]
struct Speculation {
    running: u32,
    last_ended: Time,
    pauses: u32,
    paused_until: Time,
}

impl OriginSession {
    pub(super) fn grant(&self, digest: u64) {
        let mut grants = self.grants.lock();
        grants.retain(|(other, _)| *other != digest);
        grants.truncate(MAX_GRANTS - 1);
        grants.push_front((digest, Time::now() + GRANT_LIFETIME));
    }

    pub(super) fn is_granted(&self, digest: u64) -> bool {
        let (grants, now) = (self.grants.lock(), Time::now());
        grants
            .iter()
            .any(|&(own, until)| own == digest && now < until)
    }

    /// Whether the origin has accepted any of its requests that needed that.
    pub fn has_grants(&self) -> bool {
        !self.grants.lock().is_empty()
    }

    /// Some of its audio or video is for members only, so the rest need not be tried anonymously.
    pub(super) fn note_guarded(&self) {
        self.is_guarded.store(true, Relaxed);
    }

    pub fn is_guarded(&self) -> bool {
        self.is_guarded.load(Relaxed)
    }

    /// Something of its title was past its lifetime, or lacked its CORS headers, so the rest probably
    /// does too. Tells whether that is news.
    pub(super) fn note_stale(&self) -> bool {
        !self.has_met_stale.swap(true, Relaxed)
    }

    pub fn has_met_stale(&self) -> bool {
        self.has_met_stale.load(Relaxed)
    }

    pub(super) fn is_backing_off(&self) -> bool {
        Time::now() < self.speculation.lock().paused_until
    }

    /// A speculative request has failed, or may have made the viewer's own fail.
    pub(super) fn back_off(&self) {
        let (mut speculation, now) = (self.speculation.lock(), Time::now());
        if speculation.paused_until <= now {
            speculation.paused_until = now + FIRST_PAUSE * 4u32.pow(speculation.pauses.min(6));
            speculation.pauses += 1;
        }
    }

    pub(super) fn begin_speculation(self: &Arc<Self>) -> SpeculationGuard {
        self.speculation.lock().running += 1;
        SpeculationGuard(self.clone())
    }

    pub(super) fn has_speculated_since(&self, time: Time) -> bool {
        let speculation = self.speculation.lock();
        speculation.running > 0 || speculation.last_ended >= time
    }

    /// Returns when no speculative request is running.
    pub(super) async fn await_quiet(&self) {
        loop {
            let ended = self.speculation_ended.notified();
            if self.speculation.lock().running == 0 {
                return;
            }
            ended.await;
        }
    }
}

/// A speculative request is at the origin for as long as this exists.
pub(super) struct SpeculationGuard(Arc<OriginSession>);

impl Drop for SpeculationGuard {
    fn drop(&mut self) {
        let mut speculation = self.0.speculation.lock();
        speculation.running -= 1;
        speculation.last_ended = Time::now();
        self.0.speculation_ended.notify_waiters();
    }
}
