//! A data quota, as the origin counts it.

use std::thread;
use std::time::Instant;

use jiff::ToSpan;
use rustix::process::Signal;
use serde_json::json;

use super::{at_noon, noon};
use crate::support::films::{master, on_link};
use crate::support::{BLOCK, KIB, MIB, Origin, Proxy, Redis, Setup, assert_contains, wait_until};

const QUOTA: usize = 96 * MIB;

fn metered(origin: &Origin) -> Setup {
    at_noon(Proxy::before(&origin.url())).set("quota.monthly", format!("{QUOTA}B"))
}

/// Four viewers watch films that nobody has watched, until they are refused or the proxy is gone.
fn binge(origin: &Origin, proxy: &Proxy, round: &str) {
    thread::scope(|scope| {
        for viewer in 0..4 {
            scope.spawn(move || {
                for number in 0.. {
                    let path = format!("/{round}/{viewer}/{number}.mkv");
                    let film = origin.put(&path, (1 + 2 * viewer) * MIB);
                    let Ok((response, _)) = proxy.get(&path).try_open().map(|own| own.salvage())
                    else {
                        return;
                    };
                    if response.status != 200 {
                        return;
                    }
                    assert!(film.starts_with(&response.body), "a wrong byte in {path}");
                }
            });
        }
    });
}

/// `lost` is the most that kills may have cost.
#[track_caller]
fn assert_quota_was_kept(origin: &Origin, lost: usize) {
    let sent = origin.bytes_sent();
    assert!(
        (QUOTA - lost..=QUOTA + 3 * BLOCK).contains(&sent),
        "{sent} of {QUOTA}"
    );
}

#[test]
fn the_origin_sends_no_more_than_the_quota_although_strata_is_killed_along_the_way() {
    let origin = Origin::start();
    let (kept, mut proxy) = (origin.put("/kept.mp4", MIB), metered(&origin).start());
    proxy.watch("/kept.mp4", &kept);

    for (round, share) in [("a", 10), ("b", 45), ("c", 80)] {
        thread::scope(|scope| {
            scope.spawn(|| binge(&origin, &proxy, round));
            wait_until("some is used", || origin.bytes_sent() > QUOTA / 100 * share);
            proxy.process.signal(Signal::KILL);
        });
        proxy = proxy.kill().start();
    }
    binge(&origin, &proxy, "d");
    let proxy = proxy.kill().start();
    binge(&origin, &proxy, "e");

    assert_quota_was_kept(&origin, QUOTA / 4);
    proxy.watch("/kept.mp4", &kept);
    let refusal = proxy.get("/new.mp4").send();
    assert_eq!(refusal.status, 503);
    assert_contains(refusal.cache_status(), "detail=quota-spent");
    let reset = noon().date().first_of_month() + 1.month();
    assert_contains(
        &refusal.text(),
        &format!("the data quota is spent until {reset}"),
    );
    proxy.wait_for_metric("strata_quota_level", 2);

    let proxy = proxy.reload([("quota.monthly", json!("1GB"))]);
    proxy.watch("/new.mp4", &origin.put("/new.mp4", KIB));
}

#[test]
fn viewers_who_leave_or_seek_are_charged_little_more_than_they_took() {
    let origin = Origin::start();
    let proxy = at_noon(Proxy::before(&origin.url()))
        .set("quota.daily", "1GB")
        .start();
    let used = || proxy.metric(r#"strata_quota_used_bytes{period="day"}"#);
    // This shows that the origin's links work more than once.
    origin.put("/first.mkv", 2 * MIB);
    for start in [0, MIB] {
        proxy
            .get("/first.mkv?signature=1")
            .range(start..start + KIB)
            .send();
    }
    proxy.settle();
    let (before, sent_before) = (used(), origin.bytes_sent());

    for number in 0..5 {
        let path = format!("/{number}.mkv");
        origin.put(&path, 40 * MIB);
        for start in [0, 20 * MIB] {
            // The link is slow, so no more than this has arrived when the viewer goes.
            let _gate = origin.hold(&path, start + 100 * KIB..40 * MIB);
            let call = proxy
                .get(&format!("{path}?signature=1"))
                .header("Range", &format!("bytes={start}-"));
            call.open().read(100 * KIB);
            proxy.wait_for_metric("strata_connections", 0);
        }
    }

    proxy.settle();
    let charged = used() - before;
    assert!(
        (origin.bytes_sent() - sent_before..=10 * 800 * KIB).contains(&charged),
        "{charged}"
    );
}

#[test]
fn parts_that_have_been_asked_for_are_charged_about_their_size() {
    let origin = Origin::start();
    origin.put_hls("a", &[100]);
    let setup = at_noon(Proxy::before(&origin.url())).set("quota.daily", "1GB");
    let proxy = setup.start();
    let ann = proxy.viewer("ann", "a");
    ann.arrive();
    ann.get("100/index.m3u8");
    // A busy link holds their heads back, and a part of ten seconds would have 125 kB.
    origin.script(|exchange| match exchange.request.path() {
        "/a/100/0.ts" => exchange.send(),
        _ => exchange.fall_silent(),
    });

    ann.play(100, 0);
    wait_until("parts are prefetched", || origin.times_asked(".ts") > 1);

    let proxy = proxy.kill().start();
    let charged = proxy.metric(r#"strata_quota_used_bytes{period="day"}"#);
    // The kill costs a thousandth of the quota, too.
    assert!(charged < 1_000_000 + 6 * BLOCK, "{charged}");
}

#[test]
fn a_fleet_shares_one_quota_whichever_nodes_are_busy_and_while_redis_is_away() {
    let (origin, mut redis) = (Origin::start(), Redis::start(&[]));
    let node = |()| {
        metered(&origin)
            .set("fleet.redis", redis.url())
            .set("fleet.nodes", 3)
            .set("link.rate", "3G")
            .start()
    };
    let nodes = [(); 3].map(node);
    nodes
        .iter()
        .for_each(|node| node.wait_for_metric("strata_fleet_connected", 1));

    // More than any node's equal share.
    for number in 0..10 {
        let path = format!("/{number}.mkv");
        nodes[0].watch(&path, &origin.put(&path, QUOTA / 20));
    }
    redis.process = None;
    binge(&origin, &nodes[1], "a");
    redis.start_again();
    nodes
        .iter()
        .for_each(|node| node.wait_for_metric("strata_fleet_connected", 1));
    thread::scope(|scope| {
        for (node, round) in nodes.iter().zip(["b", "c", "d"]) {
            scope.spawn(|| binge(&origin, node, round));
        }
    });

    assert_quota_was_kept(&origin, QUOTA / 50);
}

#[test]
fn when_the_quota_is_low_viewers_get_their_floor_or_what_is_cached_and_nothing_is_prefetched() {
    let (origin, ladder) = (Origin::start(), [500, 2000]);
    origin.put_hls("new", &ladder);
    origin.put_hls("cached", &ladder);
    let proxy = at_noon(on_link(&origin))
        .set("link.rate", "1G")
        .set("quota.daily", "10MB")
        .set("quota.low", "50%")
        .start();
    proxy.warm("/cached/master.m3u8");
    proxy.watch("/v.mkv", &origin.put("/v.mkv", 6 * MIB));
    proxy.wait_for_log("the data quota is low");

    let ann = proxy.viewer("ann", "new");
    assert_eq!(ann.arrive().text(), master(&[500]));
    ann.switch(500, 0);
    assert_eq!(
        proxy.viewer("bob", "cached").arrive().text(),
        master(&ladder)
    );

    origin.wait_for_quiet();
    let parts = origin
        .requests()
        .into_iter()
        .filter(|own| own.path().starts_with("/new/") && own.path().ends_with(".ts"));
    assert_eq!(
        Vec::from_iter(parts.map(|own| own.target)),
        ["/new/500/0.ts"]
    );
}

#[test]
fn a_spent_quota_leaves_the_trickle() {
    let origin = Origin::start();
    let setup = at_noon(Proxy::before(&origin.url())).set("quota.daily", "1MB");
    let proxy = setup.set("quota.trickle", "2M").start();
    let began = Instant::now();

    proxy.watch("/v.mkv", &origin.put("/v.mkv", 1_000_000));
    proxy.wait_for_metric("strata_link_rate_bytes_per_second", 250_000);
    proxy.watch("/w.mkv", &origin.put("/w.mkv", 300_000));

    assert!(began.elapsed().as_secs_f64() > 0.9, "{:?}", began.elapsed());
    proxy.wait_for_log("the data quota is spent, so the link is limited to");
}

#[test]
fn the_days_data_and_the_charts_outlast_a_restart() {
    let origin = Origin::start();
    let (film, proxy) = (
        origin.put("/v.mkv", MIB),
        at_noon(Proxy::before(&origin.url())).start(),
    );
    (0..3).for_each(|_| drop(proxy.watch("/v.mkv", &film)));
    let sent = |proxy: &Proxy| {
        proxy
            .report("history")
            .as_array()
            .unwrap()
            .last()
            .map(|last| last["sent_bytes"].clone())
    };
    wait_until("the charts have it", || {
        sent(&proxy) == Some(json!(3 * MIB))
    });

    let proxy = proxy.restart();

    let status = proxy.report("status");
    for period in ["today", "month"] {
        assert_eq!(
            [&status[period]["used"], &status[period]["saved"]],
            [MIB, 2 * MIB]
        );
    }
    proxy.watch("/v.mkv", &film);
    wait_until("the charts go on", || sent(&proxy) == Some(json!(4 * MIB)));
}
