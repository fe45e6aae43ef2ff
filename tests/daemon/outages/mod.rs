//! A link that fails, or is far away.

mod access;
mod blackout;
mod dns;
mod network;
mod offline;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use crate::support::{Exchange, Origin, Proxy, Setup, wait_until};

/// What strata guesses of anything in these scenarios.
const LIFETIME: Duration = Duration::from_secs(1);

fn with_short_lifetime(setup: Setup) -> Setup {
    setup.set("cache.default_lifetime", format!("{}s", LIFETIME.as_secs()))
}

fn impatient(setup: Setup) -> Setup {
    with_short_lifetime(setup).set("upstream.read_timeout", "700ms")
}

fn go_stale() {
    thread::sleep(LIFETIME + Duration::from_millis(100));
}

/// Decides whether an origin answers.
struct Switch(Arc<AtomicBool>);

impl Switch {
    /// While it is on, the origin follows `script`. While it is off, the origin says nothing.
    fn of(origin: &Origin, script: fn(&mut Exchange) -> std::io::Result<()>) -> Self {
        let is_on = Arc::new(AtomicBool::new(true));
        let switch = Self(is_on.clone());
        origin.script(move |exchange| {
            if is_on.load(Relaxed) {
                script(exchange)
            } else {
                exchange.fall_silent()
            }
        });
        switch
    }

    fn set(&self, is_on: bool) {
        self.0.store(is_on, Relaxed);
    }

    /// Returns when `proxy` knows.
    #[track_caller]
    fn turn(&self, is_on: bool, proxy: &Proxy) {
        self.set(is_on);
        wait_until("the proxy has noticed", || {
            proxy
                .get("/absent.mp4")
                .header("Cache-Control", "no-cache")
                .send();
            is_up(proxy) == is_on
        });
    }
}

fn is_up(proxy: &Proxy) -> bool {
    proxy.report("status")["origins"][0]["error"].is_null()
}
