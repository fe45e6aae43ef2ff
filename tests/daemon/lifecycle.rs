//! Starting and stopping: one clear line when strata cannot start, and a drain on SIGTERM.

use std::fs;
use std::net::TcpListener;

use crate::support::{KIB, MIB, Origin, Proxy, ReservedPort, assert_contains, wait_until};

#[test]
fn a_bad_setting_is_named() {
    let origin = ReservedPort::take();
    for (key, value) in [
        ("cache.size", "plenty"),
        ("cache.sise", "1GiB"),
        ("link.rate", "fast"),
        ("policy", "fifo"),
        ("origin", "not a URL"),
    ] {
        assert_contains(&Proxy::before(&origin.url()).set(key, value).refusal(), key);
    }
}

#[test]
fn a_missing_origin_is_asked_for() {
    assert_contains(&Proxy::unconfigured().refusal(), "--origin");
}

#[test]
fn a_port_in_use_is_named() {
    let origin = ReservedPort::take();
    let occupant = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = occupant.local_addr().unwrap().to_string();

    for listener in ["listen", "admin"] {
        let complaint = Proxy::before(&origin.url())
            .set(listener, taken.as_str())
            .refusal();
        assert_contains(&complaint, &taken);
        assert_contains(&complaint, "in use");
    }
}

#[test]
fn a_folder_that_cannot_be_written_is_named() {
    let origin = ReservedPort::take();
    let setup = Proxy::before(&origin.url()).set("cache.dir", "strata-cache/inner");
    // Permissions would not stop root. A file in the way stops anyone.
    fs::write(setup.cache_dir(), "").unwrap();

    assert_contains(&setup.refusal(), "strata-cache/inner");
}

#[test]
fn sigterm_lets_running_responses_finish_and_keeps_their_blocks() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 2 * MIB);
    let gate = origin.hold("/v.mp4", KIB..film.len());
    let mut proxy = Proxy::before(&origin.url())
        .set("drain_timeout", "1h")
        .start();
    let download = proxy.get("/v.mp4").open();

    proxy.terminate();
    wait_until("strata is not ready", || {
        proxy.admin_get("/readyz").send().status == 503
    });
    assert_eq!(proxy.admin_get("/healthz").send().status, 200);
    gate.open();

    download.finish().assert_whole(&film);
    assert!(proxy.process.wait().success());
    proxy.setup.start().watch("/v.mp4", &film).assert_hit();
}

#[test]
fn sigterm_does_not_wait_for_idle_connections() {
    let origin = Origin::start();
    origin.put("/v.mp4", KIB);
    let mut proxy = Proxy::before(&origin.url())
        .set("drain_timeout", "1h")
        .set("limits.idle_timeout", "1h")
        .set("limits.read_timeout", "1h")
        .start();
    let (mut used, _unused) = (proxy.connect(), proxy.connect());
    proxy.get("/v.mp4").send_over(&mut used);
    proxy.wait_for_metric("strata_connections", 2);

    proxy.terminate();

    assert!(proxy.process.wait().success());
}

#[test]
fn a_response_that_outlasts_the_drain_is_visibly_cut() {
    let origin = Origin::start();
    origin.put("/v.mp4", MIB);
    let _gate = origin.hold("/v.mp4", KIB..MIB);
    let proxy = Proxy::before(&origin.url())
        .set("drain_timeout", "100ms")
        .set("upstream.read_timeout", "1h")
        .start();
    let download = proxy.get("/v.mp4").open();

    proxy.stop();

    assert!(download.try_finish().is_err());
}
