//! Lists of titles to warm, the queue, and pins.

use std::fs;

use serde_json::json;

use super::at_noon;
use crate::support::films::{HLS, playlist};
use crate::support::{KIB, MIB, Origin, Process, Proxy, Reply, assert_contains, wait_until};

/// `strata warm` with the words of `line`.
fn arguments(proxy: &Proxy, line: &str) -> Vec<String> {
    let line = format!("warm --admin {} {line}", proxy.admin);
    line.split(' ').map(String::from).collect()
}

#[track_caller]
fn warm(proxy: &Proxy, line: &str) -> String {
    proxy.setup.run(&Vec::from_iter(
        arguments(proxy, line).iter().map(String::as_str),
    ))
}

#[track_caller]
fn fail_to_warm(proxy: &Proxy, line: &str) -> String {
    proxy.setup.fail(&Vec::from_iter(
        arguments(proxy, line).iter().map(String::as_str),
    ))
}

#[test]
fn a_list_waits_for_off_peak_hours_and_outlasts_kills() {
    let origin = Origin::start();
    let films = ["/a.mkv", "/b.mkv"].map(|path| (path, origin.put(path, 6 * MIB)));
    let proxy = at_noon(Proxy::before(&origin.url()))
        .set("link.off_peak", json!(["22:00-06:00"]))
        .start();
    let list = "\u{feff}# Tonight\r\n/absent.mkv\r\n\r\nhttp://tv.example/a.mkv\r\n/b.mkv # last\r\n/b.mkv\r\n";
    fs::write(proxy.setup.folder().join("list"), list).unwrap();

    assert_contains(&warm(&proxy, "--list list --off-peak"), "3 queued");
    let proxy = proxy.kill().start();
    assert_contains(
        &warm(&proxy, "--status"),
        "/b.mkv: waiting for off-peak hours",
    );
    assert_eq!(origin.times_asked(".mkv"), 0);

    let gate = origin.hold("/b.mkv", 5 * MIB..6 * MIB);
    let proxy = proxy.reload([("link.off_peak", json!(["10:00-15:00"]))]);
    wait_until("it is nearly done", || {
        proxy.metric("strata_origin_bytes_total") >= 11 * MIB
    });
    proxy.wait_for_metric("strata_pending_writes", 0);
    let proxy = proxy.kill().start();
    gate.open();

    wait_until("the last is warmed", || {
        proxy.report("warming")["queue"].as_array().unwrap().len() == 1
    });
    assert_contains(&warm(&proxy, "--status"), "/absent.mkv: failed");
    for (path, film) in &films {
        proxy.watch(path, film).assert_hit();
    }
    assert!(origin.bytes_sent() < 16 * MIB, "it began again");
    warm(&proxy, "--cancel /absent.mkv");
    assert_contains(&warm(&proxy, "--status"), "0 in the queue");
}

#[test]
fn a_title_whose_key_is_withheld_is_reported() {
    let origin = Origin::start();
    let key = "#EXTM3U\n#EXT-X-KEY:METHOD=AES-128,URI=\"absent.key\"\n";
    origin.put_text(
        "/index.m3u8",
        HLS,
        &playlist(1, 10).replace("#EXTM3U\n", key),
    );
    origin.put("/0.ts", KIB);
    let proxy = Proxy::before(&origin.url()).start();

    let mut direct = Process::spawn(proxy.setup.command().args(arguments(&proxy, "/index.m3u8")));
    assert!(direct.wait().success());
    assert_contains(
        &direct.stderr(),
        "a key or another file that it names is not",
    );

    warm(&proxy, "/index.m3u8 --queue");
    wait_until("it has failed", || {
        warm(&proxy, "--status").contains("failed: its media is cached, but a key")
    });
}

#[test]
fn a_bad_order_queues_nothing() {
    let origin = Origin::start();
    let proxy = Proxy::before(&origin.url()).start();
    fs::write(proxy.setup.folder().join("list"), "/a.mkv\nb.mkv\n").unwrap();

    assert_contains(&fail_to_warm(&proxy, "--list list --queue"), "line 2");
    assert_contains(
        &fail_to_warm(&proxy, "/a.mkv --off-peak"),
        "link.off_peak is not set",
    );
    assert_contains(
        &fail_to_warm(&proxy, "/a.mkv --unpin"),
        "neither queued nor pinned",
    );
    assert_eq!(proxy.report("warming")["queue"], json!([]));
}

#[test]
fn a_pinned_title_outlasts_a_restart_and_more_popular_ones_within_its_share() {
    for policy in ["lru", "default"] {
        let origin = Origin::start();
        let pinned = origin.put("/pinned.mkv", 3 * MIB);
        origin.put("/second.mkv", 3 * MIB);
        let mut setup = Proxy::before(&origin.url())
            .set("cache.size", "12MiB")
            .set("cache.pin_share", "40%")
            .set("viewing.silence", "1ms");
        if policy != "default" {
            setup = setup.set("policy", policy);
        }
        let proxy = setup.start();
        let crowd = |proxy: &Proxy, round: &str| {
            for number in 0..8 {
                let path = format!("/{round}/{number}.mkv");
                let film = origin.put(&path, 1500 * KIB);
                for viewer in ["ann", "bob", "cy"] {
                    proxy.get(&path).by(viewer).send().assert_whole(&film);
                    proxy.settle();
                }
            }
        };

        assert_contains(&warm(&proxy, "/pinned.mkv --pin"), "cached and pinned");
        assert_contains(
            &fail_to_warm(&proxy, "/second.mkv --pin"),
            "cache.pin_share",
        );
        proxy.settle();
        let proxy = proxy.kill().start();
        crowd(&proxy, "a");

        assert_eq!(
            origin.cost_of(|| proxy.watch("/pinned.mkv", &pinned)),
            0,
            "{policy}"
        );
        warm(&proxy, "/pinned.mkv --unpin");
        assert_contains(&warm(&proxy, "/second.mkv --pin"), "cached and pinned");
    }
}

#[test]
fn a_title_behind_a_login_is_warmed_with_a_header_and_stays_behind_it() {
    let origin = Origin::start();
    origin.put_text("/a/index.m3u8", HLS, &playlist(2, 10));
    let paths = ["/a/0.ts", "/a/1.ts", "/b.mkv"];
    let films = paths.map(|path| origin.put(path, 300 * KIB));
    origin.script(|exchange| {
        if exchange.request.headers.get("cookie").is_none() {
            exchange.reply = Reply::new(401, "log in");
        }
        exchange.send()
    });
    let proxy = Proxy::before(&origin.url()).start();
    assert_contains(&fail_to_warm(&proxy, "/b.mkv"), "--header");

    warm(&proxy, "--pin -H Cookie:operator /a/index.m3u8");
    warm(&proxy, "--pin --queue -H Cookie:operator /b.mkv");

    let pins = || proxy.report("warming")["pins"].as_array().unwrap().len();
    wait_until("both are pinned", || pins() == 2);
    let before = proxy.metric("strata_origin_bytes_total");
    for (path, film) in paths.into_iter().zip(films) {
        assert_eq!(proxy.get(path).send().status, 401);
        let response = proxy.get(path).header("Cookie", "ann").send();
        response.assert_whole(&film);
    }
    assert!(proxy.metric("strata_origin_bytes_total") - before < 10 * KIB);
}
