//! Plain files from servers that break off, allow one request, or are still writing.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::SystemTime;

use parking_lot::Mutex;
use serde_json::json;

use crate::support::{KIB, MIB, Origin, Proxy, Reply, assert_same, content};

#[test]
fn every_byte_that_came_is_delivered_before_the_cut() {
    for (length, control, has_validators) in [
        (1000, "no-transform", false),
        (MIB + 1000, "no-transform", false),
        (MIB + 1000, "no-transform", true),
        (6 * MIB + 1000, "no-transform", true),
        (MIB + 1000, "no-store", true),
    ] {
        let origin = Origin::start();
        let promised = origin.put("/v.mp4", length + MIB);
        origin.set_header("/v.mp4", "Cache-Control", control);
        if !has_validators {
            origin.remove_validators("/v.mp4");
        }
        origin.script(move |exchange| {
            exchange.send_only(length.saturating_sub(exchange.reply.offset))?;
            exchange.hang_up()
        });
        let proxy = Proxy::before(&origin.url())
            .set("upstream.retries", 1)
            .start();

        for _cold_and_warm in 0..2 {
            let (response, ending) = proxy.get("/v.mp4").open().salvage();
            assert!(ending.is_err());
            assert_same(&response.body, &promised[..length]);
        }
    }
}

/// Answers each GET of a target once.
fn single_use(origin: &Origin) {
    let used = Mutex::new(HashSet::new());
    origin.script(move |exchange| {
        let request = &exchange.request;
        if request.method == "GET" && !used.lock().insert(request.target.clone()) {
            exchange.reply = Reply::new(410, "this link has been used");
        }
        exchange.send()
    });
}

#[test]
fn the_one_get_of_a_link_that_works_once_delivers_all_that_it_asked_for() {
    let origin = Origin::start();
    let film = origin.put_mp4("/v.mp4", 2000, 40);
    origin.put_bytes("/download", "application/zip", film.clone());
    origin.put_bytes("/private.mp4", "video/mp4", film.clone());
    origin.set_header("/private.mp4", "Cache-Control", "private, no-store");
    single_use(&origin);

    for link in ["unlimited", "900M"] {
        let proxy = Proxy::before(&origin.url()).set("link.rate", link).start();
        for path in ["/v.mp4", "/download", "/private.mp4"] {
            let link = |name| format!("{path}?once={link}-{name}");
            assert_eq!(proxy.call("HEAD", &link("whole")).send().status, 200);
            proxy.get(&link("whole")).send().assert_whole(&film);
            let resumed = proxy.get(&link("rest")).header("Range", "bytes=1000-");
            resumed.send().assert_part(&film, 1000..film.len());
            let middle = proxy.get(&link("middle")).range(MIB + 1..7 * MIB + 1);
            middle.send().assert_part(&film, MIB + 1..7 * MIB + 1);
        }
    }
}

#[test]
fn a_link_that_works_once_brings_the_rest_of_a_file_that_is_partly_cached() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 10 * MIB);
    single_use(&origin);
    let proxy =
        Proxy::before_all(json!([{ "url": origin.url(), "ignore_query": ["once"] }])).start();
    proxy.get("/v.mp4?once=1").range(0..MIB).send();
    proxy.settle();

    assert_eq!(
        origin.cost_of(|| proxy.watch("/v.mp4?once=2", &film)),
        9 * MIB
    );
}

#[test]
fn a_viewer_far_ahead_of_a_first_transfer_neither_waits_for_it_nor_drags_it_along() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 64 * MIB);
    let gate = origin.hold("/v.mp4", MIB..2 * MIB);
    let proxy = Proxy::before(&origin.url()).start();
    let mut first = proxy.get("/v.mp4").open();
    first.read(KIB);

    for start in [3 * MIB, 40 * MIB] {
        let range = start..start + MIB;
        proxy
            .get("/v.mp4")
            .by("other")
            .range(range.clone())
            .send()
            .assert_part(&film, range);
    }
    gate.open();

    first.finish().assert_whole(&film);
    assert!(proxy.metric("strata_origin_bytes_total") < film.len() + MIB);
}

#[test]
fn a_clip_that_stands_in_for_a_film_is_not_kept_as_the_film() {
    for control in [Some("no-store"), Some("no-cache"), None] {
        let origin = Origin::start();
        let film = origin.put("/v.mp4", MIB);
        let clip = origin.put("/please-wait.mp4", KIB);
        origin.set_header("/please-wait.mp4", "Cache-Control", "public, max-age=86400");
        let is_ready = Arc::new(AtomicBool::new(false));
        let has_film = is_ready.clone();
        origin.script(move |exchange| {
            if exchange.request.target == "/v.mp4" && !has_film.load(Relaxed) {
                exchange.reply = Reply::redirect("/please-wait.mp4");
                control.inspect(|own| exchange.reply.headers.set("Cache-Control", own));
            }
            exchange.send()
        });
        let proxy = Proxy::before(&origin.url()).start();
        let waiting = proxy.watch("/v.mp4", &clip);
        assert!(waiting.headers.to_string().contains("no-cache"));

        is_ready.store(true, Relaxed);

        proxy.watch("/v.mp4", &film);
        proxy.watch("/v.mp4", &film).assert_hit();
    }
}

#[test]
fn a_viewer_of_a_growing_recording_gets_at_least_what_existed_when_they_asked() {
    let (origin, recording) = (Origin::start(), content("recording", 20 * MIB));
    origin.put("/rec.ts", 0);
    let length = Arc::new(AtomicUsize::new(6 * MIB));
    let (written, bytes) = (length.clone(), recording.clone());
    origin.script(move |exchange| {
        let length = written.fetch_add(100 * KIB, Relaxed);
        exchange.request.headers.remove("If-None-Match");
        exchange.request.headers.remove("If-Modified-Since");
        exchange.rewrite(bytes.slice(..length));
        exchange.reply.headers.set("ETag", format!("\"{length}\""));
        exchange
            .reply
            .headers
            .set("Last-Modified", httpdate::fmt_http_date(SystemTime::now()));
        exchange.send()
    });
    let proxy = Proxy::before(&origin.url()).start();
    proxy.get("/rec.ts?b").range(0..KIB).send();

    for target in ["/rec.ts?a", "/rec.ts?a", "/rec.ts?b", "/rec.ts?a"] {
        proxy.settle();
        let existed = length.load(Relaxed);
        let response = proxy.get(target).send();
        assert!(response.body.len() >= existed, "{target}");
        response.assert_whole(&recording[..response.body.len()]);
    }
}

#[test]
fn a_player_that_follows_a_recording_gets_what_has_been_added() {
    let (origin, recording) = (Origin::start(), content("recording", 2 * KIB));
    origin.put_bytes("/rec.ts", "video/mp2t", recording.slice(..KIB));
    let proxy = Proxy::before(&origin.url()).start();
    proxy.watch("/rec.ts", &recording[..KIB]);

    origin.put_bytes("/rec.ts", "video/mp2t", recording.clone());

    let rest = proxy.get("/rec.ts").header("Range", "bytes=1024-").send();
    rest.assert_part(&recording, KIB..2 * KIB);
}

#[test]
fn dot_segments_are_resolved_before_routing_and_access_rules() {
    let origin = Origin::start();
    let film = origin.put("/free/v.mp4", KIB);
    origin.put("/staff/v.mp4", KIB);
    let proxy = Proxy::before_all(json!([
        { "url": origin.url(), "prefix": "/free" },
        { "url": origin.url(), "prefix": "/staff", "allow": ["192.0.2.0/24"] },
    ]))
    .start();

    proxy.watch("/free/hd/../v.mp4", &film);
    for target in ["/staff/../free/./v.mp4", "/../free/%2e%2E/free/v.mp4"] {
        proxy.watch(target, &film).assert_hit();
    }

    assert_eq!(proxy.get("/free/../staff/v.mp4").send().status, 403);
    assert_eq!(origin.last_request().target, "/free/v.mp4");
}

#[test]
fn a_coding_that_is_none_leaves_ranges_working() {
    for coding in ["none", "identity", "UTF-8"] {
        let origin = Origin::start();
        let film = origin.put("/v.mp4", 8 * MIB);
        origin.set_header("/v.mp4", "Content-Encoding", coding);
        let proxy = Proxy::before(&origin.url()).start();

        for start in [5 * MIB, MIB] {
            let range = start..start + KIB;
            proxy
                .get("/v.mp4")
                .range(range.clone())
                .send()
                .assert_part(&film, range);
        }
        assert!(origin.bytes_sent() < MIB);
    }
}

#[test]
fn a_server_that_rejects_ranges_still_serves_a_plain_get() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", MIB);
    origin.script(|exchange| {
        if exchange.request.headers.get("Range").is_some() {
            exchange.reply = Reply::new(400, "no ranges here");
        }
        exchange.send()
    });
    let proxy = Proxy::before(&origin.url()).start();

    proxy.watch("/v.mp4", &film);
    proxy.watch("/v.mp4", &film).assert_hit();
}

#[test]
fn a_head_does_not_use_up_a_link_whose_token_is_in_its_path() {
    let (origin, link) = (Origin::start(), "/download/9f86d081884c7d65/v.mp4");
    let film = origin.put(link, KIB);
    single_use(&origin);
    let proxy = Proxy::before(&origin.url()).start();

    assert_eq!(
        proxy.call("HEAD", link).send().header("Content-Length"),
        "1024"
    );

    proxy.watch(link, &film);
}
