//! Servers that make each part when it is asked for, and dislike being asked early.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use serde_json::json;

use crate::support::{Exchange, Origin, Proxy, Reply, wait_until};

/// Works on one part at a time, and answers any other with `status`. Returns a count of those.
fn refuse_overlaps(origin: &Origin, status: u16) -> Arc<AtomicUsize> {
    let (is_busy, refusals) = (AtomicBool::new(false), Arc::new(AtomicUsize::new(0)));
    let count = refusals.clone();
    origin.script(move |exchange| {
        if exchange.request.path().ends_with(".ts") {
            if is_busy.swap(true, Relaxed) {
                count.fetch_add(1, Relaxed);
                exchange.reply = Reply::new(status, "busy");
            } else {
                thread::sleep(Duration::from_millis(40));
                is_busy.store(false, Relaxed);
            }
        }
        exchange.send()
    });
    refusals
}

#[test]
fn a_player_that_asks_in_order_sees_no_error_from_a_transcoder_that_refuses_overlaps() {
    for (status, link) in [(500, "unlimited"), (500, "900M"), (429, "unlimited")] {
        let origin = Origin::start();
        origin.put_hls("a", &[1000]);
        let refusals = refuse_overlaps(&origin, status);
        let proxy = Proxy::before(&origin.url()).set("link.rate", link).start();

        let viewer = proxy.viewer("ann", "a").start(1000);
        for part in 1..15 {
            viewer.play(1000, part);
        }

        let refusals = refusals.load(Relaxed);
        assert!(
            (1..12).contains(&refusals),
            "{refusals} refusals with {status}, {link}"
        );
    }
}

#[test]
fn with_prefetch_off_the_origin_is_asked_for_nothing_that_the_player_has_not() {
    let origin = Origin::start();
    origin.put_hls("a", &[1000]);
    let setup = Proxy::before_all(json!([{ "url": origin.url(), "prefetch": false }]));
    let proxy = setup.set("link.rate", "2M").start();

    let viewer = proxy.viewer("ann", "a").start(1000);
    viewer.play(1000, 1);
    origin.wait_for_quiet();

    let asked: Vec<_> = origin
        .requests()
        .into_iter()
        .map(|seen| seen.target)
        .collect();
    assert_eq!(
        asked,
        [
            "/a/master.m3u8",
            "/a/1000/index.m3u8",
            "/a/1000/0.ts",
            "/a/1000/1.ts"
        ]
    );
}

#[test]
fn a_viewer_never_inherits_the_failure_of_a_prefetch() {
    let failures: [fn(&mut Exchange) -> std::io::Result<()>; 4] = [
        |exchange| exchange.fall_silent(),
        |exchange| exchange.send_only(0).and_then(|()| exchange.fall_silent()),
        |exchange| {
            exchange.reply = Reply::new(404, "not made yet");
            exchange.send()
        },
        |exchange| {
            exchange.reply = Reply::new(503, "not made yet");
            exchange.reply.headers.set("Cache-Control", "max-age=60");
            exchange.send()
        },
    ];
    for (fail, has_validators) in failures
        .into_iter()
        .flat_map(|own| [(own, true), (own, false)])
    {
        let origin = Origin::start();
        origin.put_hls("a", &[1000]);
        if !has_validators {
            origin.remove_validators("/a/1000/1.ts");
        }
        let is_first = AtomicBool::new(true);
        origin.script(move |exchange| {
            if exchange.request.path().ends_with("/1.ts") && is_first.swap(false, Relaxed) {
                return fail(exchange);
            }
            exchange.send()
        });
        let proxy = Proxy::before(&origin.url())
            .set("upstream.read_timeout", "500ms")
            .start();
        let viewer = proxy.viewer("ann", "a").start(1000);
        wait_until("the next part is prefetched", || {
            origin.times_asked("/1.ts") == 1
        });

        viewer.play(1000, 1);
    }
}
