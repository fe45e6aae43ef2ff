//! What a viewing reserves, and for how long.

use serde_json::json;

use crate::support::films::{HLS, PARTS, on_link, playlist};
use crate::support::{KIB, MIB, Origin, Proxy, content};

/// Admits a viewer who leaves 300 kbit/s of the link.
fn fill_link(origin: &Origin, proxy: &Proxy) {
    origin.put_hls("large", &[9500]);
    assert_eq!(proxy.viewer("hog", "large").arrive().status, 200);
}

#[test]
fn viewers_are_admitted_while_they_fit_and_the_next_when_one_has_finished() {
    let origin = Origin::start();
    for film in ["a", "b", "c"] {
        origin.put_hls(film, &[4000]);
    }
    let proxy = on_link(&origin).start();
    let ann = proxy.viewer("ann", "a").start(4000);
    proxy.viewer("bob", "b").start(4000);

    proxy.viewer("cy", "c").arrive().assert_refused();
    assert_eq!(origin.times_asked("/c/4000/0.ts"), 0);

    ann.finish(4000);
    proxy.wait_for_reserved(4000);
    proxy.viewer("cy", "c").start(4000);
    assert_eq!(["admitted", "refused"].map(|v| proxy.verdicts(v)), [3, 1]);
}

#[test]
fn a_reservation_ends_with_its_viewers_silence() {
    let origin = Origin::start();
    origin.put_hls("a", &[4000]);
    let proxy = on_link(&origin).set("viewing.silence", "200ms").start();

    proxy.viewer("ann", "a").start(4000);

    assert!(proxy.verdicts("admitted") > 0);
    proxy.wait_for_reserved(0);
    proxy.wait_for_metric("strata_active_viewings", 0);
}

#[test]
fn an_mp4_reserves_its_rate_and_is_refused_before_its_first_byte() {
    let origin = Origin::start();
    let first = origin.put_mp4("/a.mp4", 6000, 40);
    let second = origin.put_mp4("/b.mp4", 6000, 40);
    let proxy = on_link(&origin).start();

    let opening = proxy.get("/a.mp4").range(0..100 * KIB).send();
    opening.assert_part(&first, 0..100 * KIB);

    assert_eq!(proxy.report("viewings")[0]["tracks"][0]["rate"], 6_000_000);
    proxy.get("/b.mp4").by("bob").send().assert_refused();
    // A look at it costs no reservation.
    assert_eq!(proxy.call("HEAD", "/b.mp4").send().status, 200);
    proxy
        .get("/b.mp4")
        .range(0..2)
        .send()
        .assert_part(&second, 0..2);
    assert_eq!(proxy.metric("strata_reservations"), 1);
}

#[test]
fn a_playlist_that_states_no_rate_is_judged_by_the_sizes_of_its_parts() {
    let origin = Origin::start();
    origin.put_text("/a/index.m3u8", HLS, &playlist(20, 1));
    for part in 0..20 {
        origin.put(&format!("/a/{part}.ts"), 50_000);
    }
    let proxy = on_link(&origin).start();
    assert_eq!(proxy.viewer("ann", "a").get("index.m3u8").status, 200);
    proxy.wait_for_reserved(400);

    let proxy = proxy.restart();
    fill_link(&origin, &proxy);
    let cost = origin.cost_of(|| proxy.viewer("bob", "a").get("index.m3u8").assert_refused());
    assert!(cost < KIB, "the refusal took {cost} bytes of the link");
}

#[test]
fn what_is_cached_is_admitted_to_a_full_link() {
    let origin = Origin::start();
    origin.put_hls("a", &[4000]);
    let file = origin.put_mp4("/a.mp4", 1000, 2);
    let proxy = on_link(&origin).start();
    proxy.warm("/a/master.m3u8");
    proxy.warm("/a.mp4");
    fill_link(&origin, &proxy);

    for name in ["ann", "bob", "cy"] {
        proxy
            .viewer(name, "a")
            .start(4000)
            .play(4000, 1)
            .assert_hit();
        proxy
            .get("/a.mp4")
            .by(name)
            .send()
            .assert_whole(&file)
            .assert_hit();
    }

    assert_eq!(proxy.metric("strata_reservations"), 1);
}

#[test]
fn viewers_who_share_fills_share_a_reservation_until_one_seeks_away() {
    let origin = Origin::start();
    origin.put_hls("a", &[4000]);
    let proxy = on_link(&origin).start();

    let viewers = ["ann", "bob", "cy", "di"].map(|name| proxy.viewer(name, "a"));
    for viewer in viewers {
        assert_eq!(viewer.arrive().status, 200);
    }
    for viewer in viewers {
        viewer.switch(4000, 0);
    }

    proxy.wait_for_reserved(4000);
    assert_eq!(origin.times_asked("/0.ts"), 1);
    viewers[0].play(4000, 20);
    proxy.wait_for_reserved(8000);
    assert_eq!(proxy.metric("strata_reservations"), 2);
}

#[test]
fn a_player_that_starts_on_the_best_rung_reserves_that_until_it_shows_that_it_adapts() {
    let origin = Origin::start();
    origin.put_hls("a", &[1000, 4000]);
    let proxy = on_link(&origin).start();
    let ann = proxy.viewer("ann", "a").start(4000);
    proxy.wait_for_reserved(4000);

    ann.switch(1000, 1);
    ann.switch(4000, 2);

    proxy.wait_for_reserved(1000);
}

/// Where nobody may be lowered, a viewing reserves the rung that it plays.
fn never_lowering(origin: &Origin) -> Proxy {
    on_link(origin).set("admission.when_full", "refuse").start()
}

#[test]
fn a_reservation_follows_switches() {
    let origin = Origin::start();
    origin.put_hls("a", &[1000, 4000]);
    let proxy = never_lowering(&origin);
    let ann = proxy.viewer("ann", "a").start(4000);
    proxy.wait_for_reserved(4000);

    ann.switch(1000, 1);
    proxy.wait_for_reserved(1000);

    ann.switch(4000, 2);
    proxy.wait_for_reserved(4000);
}

#[test]
fn a_player_that_starts_low_or_with_its_sound_keeps_the_room_to_climb() {
    let origin = Origin::start();
    origin.put_dash("a", &[1000, 4000]);
    let proxy = never_lowering(&origin);
    let ann = proxy.viewer("ann", "a");
    ann.get("manifest.mpd");

    for (rate, part) in [(200, 0), (1000, 0), (4000, 1)] {
        ann.play(rate, part);
        proxy.wait_for_reserved(4200);
    }

    ann.play(1000, 2);
    proxy.wait_for_reserved(1200);
}

#[test]
fn a_reservation_follows_seeks_into_and_out_of_what_is_cached() {
    let origin = Origin::start();
    origin.put_hls("a", &[4000]);
    let proxy = on_link(&origin).start();
    let ann = proxy.viewer("ann", "a").start(4000);
    proxy.wait_for_reserved(4000);

    // Prefetch brings all the rest.
    ann.play(4000, PARTS - 2);
    proxy.wait_for_reserved(0);

    ann.play(4000, 1);
    proxy.wait_for_reserved(4000);
}

#[test]
fn an_admitted_viewing_is_never_refused_and_takes_nothing_from_another() {
    let origin = Origin::start();
    origin.put_hls("a", &[1000, 4000]);
    origin.put_hls("b", &[8000]);
    origin.put_hls("c", &[2000]);
    let proxy = on_link(&origin).start();
    let bob = proxy.viewer("bob", "b").start(8000);
    let ann = proxy.viewer("ann", "a").start(1000);

    // She asks for more than there is, in every way that she can.
    ann.switch(4000, 1);
    ann.play(4000, 30);
    assert_eq!(ann.arrive().status, 200);

    proxy.wait_for_reserved(9000);
    let viewings = proxy.report("viewings");
    assert_eq!(viewings[0]["title"], "/b/master.m3u8");
    assert!(
        viewings[0]["reserved"].as_u64() > Some(7_800_000),
        "{viewings}"
    );
    proxy.viewer("cy", "c").arrive().assert_refused();
    bob.finish(8000);
    proxy.wait_for_reserved(1000);
}

#[test]
fn what_has_no_known_rate_or_could_never_fit_is_served_on_a_full_link() {
    let origin = Origin::start();
    let unknown = origin.put("/a.webm", MIB / 4);
    let page = content("page", 10 * KIB);
    origin.put_bytes("/index.html", "text/html", page.clone());
    origin.put_hls("huge", &[50_000]);
    let proxy = on_link(&origin).start();
    fill_link(&origin, &proxy);

    proxy.get("/a.webm").send().assert_whole(&unknown);
    proxy.get("/index.html").send().assert_whole(&page);
    proxy.viewer("ann", "huge").start(50_000);

    assert_eq!(["download", "refused"].map(|v| proxy.verdicts(v)), [1, 0]);
    proxy.wait_for_reserved(9500);
}

#[test]
fn without_a_link_rate_nobody_is_refused() {
    let origin = Origin::start();
    let proxy = Proxy::before(&origin.url()).start();

    for film in ["a", "b", "c"] {
        origin.put_hls(film, &[900_000]);
        proxy.viewer("ann", film).start(900_000);
    }

    assert_eq!(proxy.report("link")["capacity"], json!(null));
}

#[test]
fn the_api_and_the_metrics_show_viewings_and_reservations() {
    let origin = Origin::start();
    origin.put_dash("a", &[4000]);
    let proxy = on_link(&origin).start();
    let ann = proxy.viewer("ann", "a");

    ann.get("manifest.mpd");

    let link = proxy.report("link");
    let figures = ["capacity", "reserved", "free", "reservations", "queued"];
    assert_eq!(
        figures.map(|name| link[name].as_u64().unwrap()),
        [10_000_000, 4_200_000, 5_600_000, 2, 0]
    );
    assert_eq!(
        proxy.metric("strata_link_reserved_bytes_per_second"),
        525_000
    );
    assert_eq!(
        proxy.metric("strata_link_capacity_bytes_per_second"),
        1_250_000
    );
    assert_eq!(proxy.metric("strata_active_viewings"), 1);

    ann.play(200, 0);
    ann.play(4000, 0);

    let viewing = &proxy.report("viewings")[0];
    assert_eq!(viewing["title"], "/a/manifest.mpd");
    assert_eq!(viewing["client"], "127.0.0.1");
    assert_eq!(viewing["state"], "admitted");
    assert_eq!(viewing["delivered_bytes"], 2 * KIB);
    let tracks = json!([
        { "medium": "audio", "rate": 200_000, "position_seconds": 10.0 },
        { "medium": "video", "rate": 4_000_000, "position_seconds": 10.0 },
    ]);
    assert_eq!(viewing["tracks"], tracks);
}

#[test]
fn another_manifest_of_the_same_parts_takes_nothing_from_those_who_watch() {
    for (first, second) in [
        ("manifest.mpd?viewer=1", &["manifest.mpd?viewer=2"][..]),
        ("manifest.mpd", &["master.m3u8", "6000/index.m3u8"]),
        ("master.m3u8", &["manifest.mpd"]),
        ("6000/index.m3u8", &["master.m3u8"]),
    ] {
        let origin = Origin::start();
        origin.put_hls("a", &[6000]);
        origin.put_dash("a", &[6000]);
        let proxy = on_link(&origin).start();
        let ann = proxy.viewer("ann", "a");
        assert_eq!(ann.get(first).status, 200);
        if first.contains("mpd") {
            ann.play(6000, 10);
        } else {
            ann.switch(6000, 10);
        }
        origin.put_hls("large", &[100, 9790]);
        proxy.viewer("hog", "large").start(100).switch(9790, 1);

        for name in second {
            proxy.viewer("bob", "a").get(name);
        }

        ann.play(6000, 30);
    }
}

#[test]
fn one_manifest_under_two_queries_is_one_title_before_and_after_a_restart() {
    let origin = Origin::start();
    origin.put_dash("a", &[6000]);
    let proxy = on_link(&origin).start();
    proxy.warm("/a/manifest.mpd?viewer=1");
    assert_eq!(
        proxy.viewer("ann", "a").get("manifest.mpd?viewer=2").status,
        200
    );
    assert_eq!(proxy.metric("strata_reservations"), 0);

    let proxy = proxy.restart();
    fill_link(&origin, &proxy);

    for query in 1..=3 {
        let manifest = format!("manifest.mpd?viewer={query}");
        assert_eq!(proxy.viewer(&manifest, "a").get(&manifest).status, 200);
    }
}

#[test]
fn a_part_that_is_listed_in_several_places_counts_for_its_viewers_own() {
    let origin = Origin::start();
    origin.put("/advert.ts", KIB);
    for film in ["a", "b"] {
        origin.put_hls(film, &[4000]);
        let text = playlist(PARTS, 10)
            .replace("\n0.ts", "\n/advert.ts")
            .replace("\n59.ts", "\n/advert.ts");
        origin.put_text(&format!("/{film}/4000/index.m3u8"), HLS, &text);
    }
    let proxy = on_link(&origin).start();
    let viewers = ["a", "b"].map(|film| proxy.viewer(film, film));
    for viewer in viewers {
        viewer.arrive();
        viewer.get("4000/index.m3u8");
    }
    let advert = |name| proxy.get("/advert.ts").by(name).send().status;

    assert_eq!(["a", "b"].map(advert), [200; 2]);
    proxy.wait_for_reserved(8000);

    viewers[0].play(4000, 58);
    assert_eq!(advert("a"), 200);
    proxy.wait_for_reserved(4000);
}

/// A live playlist of five minutes at 4,000 kbit/s.
fn put_event(origin: &Origin) {
    origin.put_hls("a", &[4000]);
    let text = playlist(30, 10).replace("#EXT-X-ENDLIST\n", "");
    origin.put_text("/a/4000/index.m3u8", HLS, &text);
}

#[test]
fn a_live_playlist_under_ever_new_queries_is_one_viewing() {
    let origin = Origin::start();
    put_event(&origin);
    let proxy = on_link(&origin).start();
    let ann = proxy.viewer("ann", "a");
    ann.arrive();
    ann.switch(4000, 26);

    for part in 27..30 {
        assert_eq!(
            ann.get(&format!("4000/index.m3u8?_HLS_msn={part}")).status,
            200
        );
        ann.play(4000, part);
    }

    proxy.wait_for_reserved(4000);

    origin.put_text("/a/4000/index.m3u8", HLS, &playlist(31, 10));
    assert_eq!(ann.get("4000/index.m3u8?_HLS_msn=30").status, 200);
    assert_eq!(proxy.verdicts("admitted"), 1);
}

#[test]
fn a_viewer_far_behind_a_live_edge_shares_no_reservation_with_those_at_it() {
    let origin = Origin::start();
    put_event(&origin);
    let proxy = on_link(&origin).start();
    let viewers = ["ann", "bob"].map(|name| proxy.viewer(name, "a"));
    for viewer in viewers {
        viewer.arrive();
        viewer.switch(4000, 28);
    }
    proxy.wait_for_reserved(4000);

    viewers[1].play(4000, 5);

    proxy.wait_for_reserved(8000);
}

#[test]
fn viewers_of_parts_that_may_not_be_cached_share_no_reservation() {
    let origin = Origin::start();
    origin.put_hls("a", &[4000]);
    for part in 0..PARTS {
        origin.set_header(&format!("/a/4000/{part}.ts"), "Cache-Control", "private");
    }
    let proxy = on_link(&origin).start();

    for name in ["ann", "bob"] {
        proxy.viewer(name, "a").start(4000);
    }

    proxy.viewer("cy", "a").arrive().assert_refused();
}
