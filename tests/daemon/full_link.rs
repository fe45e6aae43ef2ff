//! What a viewer gets when the link has no room: a lower quality, a place in the queue, or 503.

use std::io::Write;
use std::sync::Barrier;
use std::thread;

use serde_json::json;

use crate::support::films::{PARTS, Viewer, master, mpd, on_link};
use crate::support::{Origin, Proxy, Response, Setup};

const LADDER: [usize; 3] = [500, 1000, 4000];

/// Admits a viewer who leaves 1,800 kbit/s of the link.
fn crowd<'a>(origin: &Origin, proxy: &'a Proxy) -> Viewer<'a> {
    origin.put_hls("large", &[8000]);
    let hog = proxy.viewer("hog", "large");
    assert_eq!(hog.arrive().status, 200);
    assert_eq!(hog.get("8000/index.m3u8").status, 200);
    hog
}

#[track_caller]
fn assert_edited(response: &Response, text: &str) {
    assert_eq!(response.text(), text);
    assert_eq!(response.header("cache-control"), "no-store");
    for validator in ["etag", "last-modified"] {
        assert_eq!(response.headers.get(validator), None);
    }
}

#[test]
fn a_master_playlist_loses_the_renditions_that_do_not_fit_for_that_viewing_alone() {
    let origin = Origin::start();
    origin.put_hls("a", &LADDER);
    let proxy = on_link(&origin).start();
    let hog = crowd(&origin, &proxy);
    let ann = proxy.viewer("ann", "a");

    assert_edited(&ann.arrive(), &master(&[500, 1000]));
    proxy.wait_for_reserved(9000);
    assert_eq!(proxy.report("viewings")[1]["state"], "lowered");
    assert_eq!(proxy.verdicts("lowered"), 1);

    hog.finish(8000);
    proxy.wait_for_reserved(1000);
    assert_edited(&ann.arrive(), &master(&[500, 1000]));
    let whole = proxy.viewer("bob", "a").arrive();
    whole
        .assert_whole(master(&LADDER).as_bytes())
        .header("etag");
}

#[test]
fn no_request_that_races_a_viewing_s_admission_sees_the_whole_ladder() {
    let origin = Origin::start();
    origin.put_hls("a", &LADDER);
    let proxy = on_link(&origin).start();
    crowd(&origin, &proxy);

    for round in 0..20 {
        let name = format!("viewer {round}");
        let (viewer, start) = (proxy.viewer(&name, "a"), Barrier::new(8));
        thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| {
                    start.wait();
                    assert_edited(&viewer.arrive(), &master(&[500, 1000]));
                });
            }
        });
        viewer.switch(500, PARTS - 1);
        proxy.wait_for_reserved(8000);
    }
}

#[test]
fn a_player_that_holds_the_whole_playlist_is_not_told_that_it_is_still_good() {
    let origin = Origin::start();
    origin.put_hls("a", &LADDER);
    let proxy = on_link(&origin).start();
    crowd(&origin, &proxy);
    let head = proxy.call("HEAD", "/a/master.m3u8").send();

    let call = proxy.get("/a/master.m3u8");
    let response = call.header("If-None-Match", head.header("etag")).send();

    assert_edited(&response, &master(&[500, 1000]));
}

#[test]
fn an_mpd_is_negotiated_with_its_sound_counted_in() {
    let origin = Origin::start();
    origin.put_dash("a", &[500, 1200, 4000]);
    let proxy = on_link(&origin).start();
    crowd(&origin, &proxy);

    // 1,200 would fit by itself, outside the last 5% of the link.
    assert_edited(&proxy.viewer("ann", "a").get("manifest.mpd"), &mpd(&[500]));

    proxy.wait_for_reserved(8700);
}

#[test]
fn a_manifest_that_may_not_be_cached_is_negotiated_too() {
    let origin = Origin::start();
    origin.put_hls("a", &LADDER);
    origin.set_header("/a/master.m3u8", "Cache-Control", "private");
    let proxy = on_link(&origin).start();
    crowd(&origin, &proxy);

    assert_edited(&proxy.viewer("ann", "a").arrive(), &master(&[500, 1000]));
}

#[test]
fn a_ladder_is_refused_when_its_lowest_rung_does_not_fit() {
    let origin = Origin::start();
    origin.put_hls("a", &[2000, 4000]);
    origin.put_dash("b", &[2000, 4000]);
    let proxy = on_link(&origin).start();
    crowd(&origin, &proxy);

    proxy.viewer("ann", "a").arrive().assert_refused();
    proxy
        .viewer("bob", "b")
        .get("manifest.mpd")
        .assert_refused();
}

#[test]
fn refuse_lowers_nobody() {
    let origin = Origin::start();
    origin.put_hls("a", &LADDER);
    let proxy = on_link(&origin)
        .set("admission.when_full", "refuse")
        .start();
    crowd(&origin, &proxy);

    proxy.viewer("ann", "a").arrive().assert_refused();
}

/// Queues viewers of a large film, a small one and a lucrative one, in that order. No two of them
/// fit together. Returns the order in which they are admitted.
fn order_of_admission(configure: impl FnOnce(Setup) -> Setup) -> Vec<&'static str> {
    let films = [("first", 7000), ("small", 5000), ("paid", 6000)];
    let origin = Origin::start();
    let setup = on_link(&origin)
        .set("admission.when_full", "queue")
        .set("admission.queue_timeout", "1h");
    let proxy = &configure(setup).start();
    let hog = crowd(&origin, proxy);
    let order = &parking_lot::Mutex::new(Vec::new());

    thread::scope(|scope| {
        for (place, (film, rate)) in films.into_iter().enumerate() {
            origin.put_hls(film, &[rate]);
            scope.spawn(move || {
                let viewer = proxy.viewer(film, film).start(rate);
                order.lock().push(film);
                viewer.finish(rate);
            });
            proxy.wait_for_metric("strata_queued_viewings", place + 1);
        }
        hog.finish(8000);
    });

    assert_eq!(["queued", "admitted"].map(|v| proxy.verdicts(v)), [3, 4]);
    order.lock().clone()
}

#[test]
fn the_queue_goes_by_arrival() {
    assert_eq!(
        order_of_admission(|setup| setup),
        ["first", "small", "paid"]
    );
}

#[test]
fn the_queue_can_go_by_resource() {
    let order = order_of_admission(|setup| setup.set("admission.queue_order", "resource"));
    assert_eq!(order, ["small", "paid", "first"]);
}

#[test]
fn the_queue_can_go_by_revenue() {
    let order = order_of_admission(|setup| {
        setup
            .set("admission.queue_order", "revenue")
            .set("admission.revenue", json!(["/paid/=10", "/first/=0.5"]))
    });
    assert_eq!(order, ["paid", "small", "first"]);
}

#[test]
fn a_wait_in_the_queue_ends_with_503() {
    let origin = Origin::start();
    origin.put_hls("a", &[4000]);
    let setup = on_link(&origin).set("admission.when_full", "queue");
    let proxy = setup.set("admission.queue_timeout", "100ms").start();
    crowd(&origin, &proxy);

    proxy.viewer("ann", "a").arrive().assert_refused();

    assert_eq!(["queued", "refused"].map(|v| proxy.verdicts(v)), [1, 1]);
    assert_eq!(proxy.report("link")["queued"], 0);
}

#[test]
fn a_full_queue_refuses_at_once_and_whoever_hangs_up_leaves_it() {
    let origin = Origin::start();
    origin.put_hls("a", &[4000]);
    origin.put_hls("cached", &[4000]);
    let setup = on_link(&origin)
        .set("admission.when_full", "queue")
        .set("admission.queue_timeout", "1h");
    let proxy = setup.set("admission.queue_length", 1).start();
    proxy.warm("/cached/master.m3u8");
    crowd(&origin, &proxy);
    let mut waiting = proxy.connect();
    write!(
        waiting.get_mut(),
        "GET /a/master.m3u8 HTTP/1.1\r\nHost: a\r\n\r\n"
    )
    .unwrap();
    proxy.wait_for_metric("strata_queued_viewings", 1);

    proxy.viewer("bob", "a").arrive().assert_refused();
    // Who needs nothing waits for nobody.
    proxy.viewer("cy", "cached").start(4000);

    drop(waiting);
    proxy.wait_for_metric("strata_queued_viewings", 0);
}

#[test]
fn the_trunk_is_kept_for_viewings_that_the_cache_partly_supplies() {
    let origin = Origin::start();
    origin.put_hls("cold", &[1000]);
    let file = origin.put_mp4("/partly.mp4", 1000, 20);
    let setup = on_link(&origin).set("admission.trunk", "15%");
    let proxy = setup.set("link.rate", "unlimited").start();
    // All but the last few seconds, for which there is time to fetch ahead.
    let most = 0..2 << 20;
    proxy
        .get("/partly.mp4")
        .range(most.clone())
        .send()
        .assert_part(&file, most.clone());
    proxy.settle();
    let proxy = proxy.stop().set("link.rate", "10M").start();
    crowd(&origin, &proxy);

    proxy.viewer("ann", "cold").arrive().assert_refused();
    proxy
        .get("/partly.mp4")
        .range(most.clone())
        .send()
        .assert_part(&file, most);

    assert_eq!(proxy.metric("strata_reservations"), 2);
}

#[test]
fn one_address_holds_only_so_many_reservations() {
    let origin = Origin::start();
    origin.put_hls("a", &[500]);
    let proxy = on_link(&origin).set("admission.per_address", 1).start();
    crowd(&origin, &proxy);

    let refusal = proxy.viewer("ann", "a").arrive();

    assert_eq!(refusal.status, 503);
    assert!(refusal.text().contains("too many bandwidth reservations"));
}

#[test]
fn an_mpd_with_a_set_for_each_rendition_loses_whole_sets() {
    let set = |rate| {
        let template = r#"<SegmentTemplate media="$RepresentationID$/$Number$.ts" duration="10"/>"#;
        format!(
            r#"<AdaptationSet contentType="video">{template}<Representation id="{rate}" bandwidth="{rate}000"/></AdaptationSet>"#
        )
    };
    let mpd = |ladder: &[usize]| {
        let sets: String = ladder.iter().copied().map(set).collect();
        format!(r#"<MPD mediaPresentationDuration="PT600S"><Period>{sets}</Period></MPD>"#)
    };
    let origin = Origin::start();
    origin.put_text(
        "/a/manifest.mpd",
        "application/dash+xml",
        &mpd(&[4000, 500, 2000]),
    );
    let proxy = on_link(&origin).start();
    crowd(&origin, &proxy);

    assert_edited(&proxy.viewer("ann", "a").get("manifest.mpd"), &mpd(&[500]));
}
