//! Manifests tie files into titles: for prefetch, purging and warming, across restarts, and live.

use std::ops::Range;
use std::thread;
use std::time::Duration;

use serde_json::json;

use crate::support::films::{HLS, PARTS, on_link, playlist};
use crate::support::tools::make_clip;
use crate::support::{KIB, Origin, Proxy, wait_until};

fn keeping_all(origin: &Origin) -> Proxy {
    Proxy::before(&origin.url()).set("policy", "lru").start()
}

#[track_caller]
fn is_cached(proxy: &Proxy, path: &str) -> bool {
    let call = proxy
        .call("HEAD", path)
        .header("Cache-Control", "only-if-cached");
    call.send().status == 200
}

#[track_caller]
fn wait_for_prefetch(proxy: &Proxy, parts: usize) {
    wait_until(&format!("{parts} parts are prefetched"), || {
        proxy.metric("strata_prefetched_parts_total") >= parts
    });
}

#[test]
fn from_a_far_origin_each_part_after_the_first_is_there_before_it_is_asked_for() {
    let origin = Origin::start();
    origin.put_hls("hls", &[4000]);
    origin.put_dash("dash", &[4000]);
    origin.script(|exchange| {
        thread::sleep(Duration::from_millis(200));
        exchange.send()
    });

    thread::scope(|scope| {
        for (film, manifest) in [("hls", "4000/index.m3u8"), ("dash", "manifest.mpd")] {
            let origin = &origin;
            scope.spawn(move || {
                let proxy = Proxy::before(&origin.url()).start();
                let ann = proxy.viewer("ann", film);
                ann.get(manifest);
                ann.play(4000, 0);
                for part in 1..20 {
                    let path = format!("/{film}/4000/{part}.ts");
                    wait_until(&format!("{path} is here"), || is_cached(&proxy, &path));
                    ann.play(4000, part);
                    assert_eq!(origin.times_asked(&path), 1);
                }
                // The window slides, and does not run to the end.
                assert_eq!(origin.times_asked(&format!("/{film}/4000/40.ts")), 0);
            });
        }
    });
}

#[test]
fn a_part_that_was_seen_cached_is_prefetched_again_once_it_has_gone() {
    let origin = Origin::start();
    origin.put_hls("a", &[500]);
    let proxy = keeping_all(&origin);
    proxy.warm("/a/master.m3u8");
    let ann = proxy.viewer("ann", "a").start(500);
    proxy.api("purge", &json!({ "url": "/a/500/3.ts" })).send();
    assert!(!is_cached(&proxy, "/a/500/3.ts"));

    ann.play(500, 1);

    wait_until("the part is back", || is_cached(&proxy, "/a/500/3.ts"));
}

#[test]
fn prefetch_waits_for_the_link_before_it_asks_and_the_viewer_does_not() {
    let origin = Origin::start();
    origin.put_hls("a", &[90]);
    origin.put_text("/a/90/index.m3u8", HLS, &playlist(PARTS, 100));
    // The turns for a part that is thought to be so large take twenty seconds.
    let proxy = on_link(&origin).set("link.rate", "100k").start();

    let ann = proxy.viewer("ann", "a").start(90);
    origin.wait_for_quiet();
    assert_eq!(origin.times_asked("/0.ts"), 1);
    assert_eq!(origin.times_asked("/1.ts"), 0);

    ann.play(90, 1);
    assert_eq!(origin.times_asked("/1.ts"), 1);
    assert_eq!(origin.times_asked("/2.ts"), 0);
}

#[test]
fn a_title_is_known_after_a_restart_without_its_manifests_passing_again() {
    let origin = Origin::start();
    origin.put_hls("a", &[4000]);
    let proxy = on_link(&origin).start();
    let ann = proxy.viewer("ann", "a");
    ann.arrive();
    ann.get("4000/index.m3u8");

    let proxy = proxy.restart();
    proxy.viewer("ann", "a").play(4000, 30);

    assert_eq!(proxy.report("viewings")[0]["title"], "/a/master.m3u8");
    proxy.wait_for_reserved(4000);
    wait_for_prefetch(&proxy, 1);
    assert_eq!(origin.times_asked(".m3u8"), 2);
}

#[test]
fn a_cached_title_needs_no_reservation_after_a_restart() {
    let origin = Origin::start();
    origin.put_hls("a", &[4000]);
    let proxy = on_link(&origin).start();
    proxy.warm("/a/master.m3u8");

    let proxy = proxy.restart();
    proxy
        .viewer("ann", "a")
        .start(4000)
        .play(4000, 1)
        .assert_hit();

    assert_eq!(proxy.report("link")["reserved"], 0);
}

#[test]
fn warming_and_purging_take_a_title_whole_and_leave_its_neighbour() {
    let origin = Origin::start();
    origin.put_hls("a", &[500, 1000]);
    origin.put_dash("b", &[500]);
    let proxy = keeping_all(&origin);
    let admin = proxy.admin.to_string();
    proxy.setup.run(&[
        "warm",
        "/a/master.m3u8",
        "/b/manifest.mpd",
        "--admin",
        &admin,
    ]);
    assert_eq!(origin.times_asked(".ts"), 4 * PARTS);

    let proxy = proxy.restart();
    // Any of its files names a title.
    let purged = proxy
        .api("purge", &json!({ "title": "/a/500/7.ts" }))
        .send();

    let purged: serde_json::Value = purged.text().parse().unwrap();
    assert_eq!(purged["objects"], 3 + 2 * PARTS);
    for name in ["master.m3u8", "500/index.m3u8", "500/0.ts", "1000/59.ts"] {
        assert!(!is_cached(&proxy, &format!("/a/{name}")), "{name}");
    }
    for name in ["manifest.mpd", "200/0.ts", "500/59.ts"] {
        assert!(is_cached(&proxy, &format!("/b/{name}")), "{name}");
    }
}

#[test]
fn an_opening_runs_across_parts() {
    let origin = Origin::start();
    origin.put_text("/a/index.m3u8", HLS, &playlist(12, 1));
    let parts: Vec<_> = (0..12)
        .map(|part| {
            (
                format!("/a/{part}.ts"),
                origin.put(&format!("/a/{part}.ts"), 32 * KIB),
            )
        })
        .collect();
    // The opening has 128 KiB, and this policy keeps no more of a first viewing.
    let setup = Proxy::before(&origin.url()).set("policy", "segment");
    let proxy = setup.set("cache.block_size", "4KiB").start();

    proxy.get("/a/index.m3u8").send();
    for (path, part) in &parts {
        proxy.watch(path, part);
    }

    let proxy = proxy.restart();
    let kept = parts.iter().map(|(path, _)| is_cached(&proxy, path));
    assert_eq!(
        kept.collect::<Vec<_>>(),
        [[true; 4], [false; 4], [false; 4]].concat()
    );
}

#[test]
fn a_trailing_moov_gives_the_rate_and_joins_the_opening() {
    let folder = tempfile::TempDir::new().unwrap();
    make_clip(&folder.path().join("v.mov"), "-faststart");
    let file = std::fs::read(folder.path().join("v.mov")).unwrap();
    let origin = Origin::start();
    origin.put_bytes("/v.mov", "video/quicktime", file.clone().into());
    let setup = on_link(&origin)
        .set("link.rate", "1000M")
        .set("policy", "segment");
    let proxy = setup.set("cache.block_size", "4KiB").start();
    let read = |proxy: &Proxy, range: Range<usize>| {
        let response = proxy.get("/v.mov").range(range.clone()).send();
        response.assert_part(&file, range).is_hit()
    };
    let (middle, moov) = (
        file.len() / 3..file.len() / 3 + KIB,
        file.len() - 2 * KIB..file.len(),
    );

    read(&proxy, 0..100 * KIB);
    read(&proxy, moov.clone());
    read(&proxy, middle.clone());

    let rate = proxy.report("viewings")[0]["tracks"][0]["rate"]
        .as_f64()
        .unwrap();
    // Eight seconds, so its bytes are its bits a second.
    assert!((0.95..1.5).contains(&(rate / file.len() as f64)), "{rate}");
    proxy.settle();
    let proxy = proxy.restart();
    assert!(read(&proxy, moov) && !read(&proxy, middle));
}

/// Makes `parts` the window of a live stream of 1,000 kbit/s.
fn broadcast(origin: &Origin, parts: Range<usize>) -> String {
    let mut text = format!(
        "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXT-X-MEDIA-SEQUENCE:{}\n",
        parts.start
    );
    for part in parts {
        origin.put(&format!("/live/{part}.ts"), 125_000);
        text += &format!("#EXTINF:1,\n{part}.ts\n");
    }
    origin.put_text("/live/index.m3u8", HLS, &text);
    text
}

#[test]
fn a_live_playlist_stays_fresh_and_its_old_parts_go() {
    let origin = Origin::start();
    broadcast(&origin, 0..3);
    let proxy = on_link(&origin).start();
    let viewers = ["ann", "bob"].map(|name| proxy.viewer(name, "live"));
    for viewer in viewers {
        viewer.get("index.m3u8");
        assert_eq!(viewer.get("0.ts").status, 200);
    }
    assert!(is_cached(&proxy, "/live/0.ts"));
    proxy.wait_for_reserved(1000);

    let later = broadcast(&origin, 20..23);

    wait_until("the playlist is new", || {
        viewers[0].get("index.m3u8").text() == later
    });
    wait_until("the old part is gone", || !is_cached(&proxy, "/live/0.ts"));
    assert_eq!(viewers[0].get("20.ts").status, 200);
    proxy.wait_for_reserved(1000);
}

#[test]
fn a_live_stream_that_nobody_watches_is_dropped() {
    let origin = Origin::start();
    broadcast(&origin, 0..3);
    let proxy = Proxy::before(&origin.url())
        .set("viewing.silence", "1s")
        .start();

    proxy.get("/live/index.m3u8").send();
    assert_eq!(proxy.get("/live/2.ts").send().status, 200);

    proxy.wait_for_metric("strata_manifests", 0);
    wait_until("its part is gone", || !is_cached(&proxy, "/live/2.ts"));
}

#[test]
fn a_manifest_that_cannot_be_read_is_a_plain_object() {
    let origin = Origin::start();
    let deep = format!("<MPD>{}", "<Period>".repeat(10_000));
    let texts = [
        ("/a.m3u8", "#EXTM3U\n#EXTINF:soon,\na.ts\n#EXT-X-ENDLIST\n"),
        ("/a.mpd", &deep),
        ("/empty.m3u8", ""),
    ];
    let proxy = on_link(&origin).start();

    for (path, text) in texts {
        origin.put_text(path, "text/plain", text);
        origin.set_header(path, "Cache-Control", "max-age=3600");
        proxy.watch(path, text.as_bytes());
        proxy.watch(path, text.as_bytes()).assert_hit();
    }

    assert_eq!(proxy.metric("strata_manifests"), 0);
}

#[test]
fn parts_on_another_host_are_left_to_the_player() {
    let (origin, other) = (Origin::start(), Origin::start());
    let text = playlist(4, 1).replace("2.ts", &format!("{}/2.ts", other.url()));
    origin.put_text("/index.m3u8", HLS, &text);
    let parts = [0, 1, 3].map(|part| origin.put(&format!("/{part}.ts"), KIB));
    let proxy = on_link(&origin).start();

    proxy.watch("/index.m3u8", text.as_bytes());
    proxy.watch("/0.ts", &parts[0]);
    proxy.warm("/index.m3u8");

    assert!(is_cached(&proxy, "/3.ts"));
    assert_eq!((other.connections(), origin.times_asked("/2.ts")), (0, 0));
}

#[test]
fn clips_that_share_most_of_their_parts_stay_two_titles() {
    let origin = Origin::start();
    let adverts = (0..8).map(|part| format!("/adverts/{part}.ts"));
    for clip in ["a", "b"] {
        let mut text = String::from("#EXTM3U\n");
        for path in adverts.clone().chain([format!("/{clip}.ts")]) {
            origin.put(&path, KIB);
            text += &format!("#EXTINF:1,\n{path}\n");
        }
        origin.put_text(&format!("/{clip}.m3u8"), HLS, &(text + "#EXT-X-ENDLIST\n"));
    }
    let proxy = keeping_all(&origin);
    proxy.warm("/a.m3u8");
    proxy.warm("/b.m3u8");

    proxy.api("purge", &json!({ "title": "/b.m3u8" })).send();

    assert!(is_cached(&proxy, "/a.ts") && !is_cached(&proxy, "/b.ts"));
}

#[test]
fn parts_that_a_playlist_no_longer_lists_go_when_their_viewer_has_finished() {
    let origin = Origin::start();
    origin.put_hls("a", &[500]);
    let proxy = on_link(&origin).start();
    proxy.warm("/a/master.m3u8");
    let ann = proxy.viewer("ann", "a").start(500);
    let renamed = playlist(PARTS, 10).replace(".ts", "-new.ts");
    origin.put_text("/a/500/index.m3u8", HLS, &renamed);
    let last = origin.put(&format!("/a/500/{}-new.ts", PARTS - 1), KIB);

    let reload = proxy.get("/a/500/index.m3u8").by("ann");
    assert_eq!(
        reload.header("Cache-Control", "no-cache").send().text(),
        renamed
    );

    assert!(is_cached(&proxy, "/a/500/1.ts"));
    ann.get(&format!("500/{}-new.ts", PARTS - 1))
        .assert_whole(&last);
    wait_until("the former parts are gone", || {
        !is_cached(&proxy, "/a/500/30.ts")
    });
    assert!(is_cached(&proxy, "/a/master.m3u8"));
}

/// Lists other parts in the playlist at `path`, named `NUMBER-EDITION.ts`, and has the proxy learn that.
fn encode_anew(origin: &Origin, proxy: &Proxy, path: &str, edition: &str) {
    let renamed = playlist(PARTS, 10).replace(".ts", &format!("-{edition}.ts"));
    origin.put_text(path, HLS, &renamed);
    let reload = proxy
        .get(path)
        .by("editor")
        .header("Cache-Control", "no-cache");
    assert_eq!(reload.send().text(), renamed);
}

#[test]
fn a_viewer_who_never_reloads_a_playlist_keeps_its_former_parts_to_the_end() {
    let origin = Origin::start();
    origin.put_hls("a", &[500]);
    let proxy = on_link(&origin).set("viewing.silence", "3s").start();
    proxy.warm("/a/master.m3u8");
    let ann = proxy.viewer("ann", "a").start(500);

    encode_anew(&origin, &proxy, "/a/500/index.m3u8", "new");

    for part in 1..30 {
        ann.play(500, part).assert_hit();
        thread::sleep(Duration::from_millis(200));
    }
    wait_until("the former parts are gone", || {
        !is_cached(&proxy, "/a/500/50.ts")
    });
}

#[test]
fn each_edition_of_a_playlist_stays_for_its_own_viewers() {
    let origin = Origin::start();
    origin.put_hls("a", &[500]);
    let second = origin.put("/a/500/0-second.ts", KIB);
    let last = format!("500/{}-third.ts", PARTS - 1);
    origin.put(&format!("/a/{last}"), KIB);
    let proxy = on_link(&origin).start();
    let ann = proxy.viewer("ann", "a").start(500);
    // It is the editor too who watches, so that no other viewing is left open.
    let editor = proxy.viewer("editor", "a");
    encode_anew(&origin, &proxy, "/a/500/index.m3u8", "second");
    editor.get("500/0-second.ts").assert_whole(&second);
    let bob = proxy.viewer("bob", "a");
    bob.get("500/0-second.ts").assert_whole(&second);
    wait_until("the part is stored", || {
        proxy.metric("strata_pending_writes") == 0
    });
    encode_anew(&origin, &proxy, "/a/500/index.m3u8", "third");

    assert_eq!([ann.get(&last).status, editor.get(&last).status], [200; 2]);

    wait_until("the first edition is gone", || {
        !is_cached(&proxy, "/a/500/0.ts")
    });
    bob.get("500/0-second.ts").assert_hit();
}

#[test]
fn a_playlist_that_moves_on_to_the_next_episode_leaves_its_twin_alone() {
    for order in [["index", "latest"], ["latest", "index"]] {
        let origin = Origin::start();
        origin.put_hls("a", &[500]);
        origin.put_text("/a/500/latest.m3u8", HLS, &playlist(PARTS, 10));
        for part in 0..PARTS {
            origin.put(&format!("/a/500/{part}-next.ts"), KIB);
        }
        let proxy = on_link(&origin).start();
        order
            .iter()
            .for_each(|name| proxy.warm(&format!("/a/500/{name}.m3u8")));

        encode_anew(&origin, &proxy, "/a/500/latest.m3u8", "next");

        // The first episode does not pass for the second.
        assert_eq!(proxy.viewer("ann", "a").get("500/0-next.ts").status, 200);
        assert!(
            proxy.report("link")["reserved"].as_u64() > Some(0),
            "{order:?}"
        );
        proxy.viewer("bob", "a").switch(500, 30).assert_hit();
    }
}
