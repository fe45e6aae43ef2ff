//! What is served while an origin is silent or far away, and what the operator is told.

use std::sync::Arc;

use parking_lot::RwLock;
use serde_json::{Value, json};

use super::{Switch, go_stale, impatient, is_up, with_short_lifetime};
use crate::packed::fixtures::{Title, folder};
use crate::support::films::{HLS, PARTS, master, mpd, on_link};
use crate::support::tools::ffmpeg;
use crate::support::{
    KIB, MIB, Nginx, Origin, Process, Proxy, Reply, Setup, assert_contains, wait_for, wait_until,
};

#[test]
fn after_the_first_timeout_nothing_waits_and_only_what_may_be_stale_is_served() {
    let origin = Origin::start();
    let rules = [
        ("/guessed.mp4", None, true),
        ("/stated.mp4", Some("max-age=1"), true),
        ("/strict.mp4", Some("max-age=1, must-revalidate"), false),
        ("/shared.mp4", Some("s-maxage=1"), false),
        ("/checked.mp4", Some("no-cache"), false),
        ("/bounded.mp4", Some("max-age=1, stale-if-error=0"), false),
    ];
    let switch = Switch::of(&origin, |exchange| exchange.send());
    let proxy = impatient(Proxy::before(&origin.url())).start();
    let films = rules.map(|(path, control, _)| {
        let film = origin.put(path, 300 * KIB);
        control.inspect(|control| origin.set_header(path, "Cache-Control", control));
        proxy.watch(path, &film);
        film
    });
    go_stale();

    switch.turn(false, &proxy);

    for ((path, _, plays), film) in rules.into_iter().zip(&films) {
        let (asked, response) = (origin.times_asked(path), proxy.get(path).send());
        if plays {
            response.assert_whole(film);
        } else {
            assert_eq!(response.status, 504, "{path}");
            assert_contains(&response.text(), "the origin has been down for");
        }
        assert_eq!(origin.times_asked(path), asked, "{path}");
    }

    let proxy = proxy.reload([]);
    assert!(!is_up(&proxy), "a reload has forgotten the outage");
    let proxy = proxy.stop().set("cache.stale_if_error", "0s").start();
    assert!(!is_up(&proxy), "the outage was forgotten");
    assert_eq!(proxy.get("/guessed.mp4").send().status, 502);
    switch.set(true);
    wait_until("a probe has found the origin", || is_up(&proxy));
    proxy.watch("/strict.mp4", &films[2]);
}

#[test]
fn a_stale_film_does_not_wait_for_a_far_origin_and_is_revalidated_behind_the_viewer() {
    let origin = Origin::start();
    origin.put_hls("a", &[1000]);
    let (old, proxy) = (
        origin.put("/v.mp4", MIB),
        with_short_lifetime(on_link(&origin)).start(),
    );
    proxy.warm("/a/master.m3u8");
    proxy.watch("/v.mp4", &old);
    let new = origin.put("/v.mp4", MIB);
    go_stale();

    // However long a round trip takes, the film has ended before the first.
    let link = Arc::new(RwLock::new(()));
    let (far, shared) = (link.write(), link.clone());
    origin.script(move |exchange| {
        drop(shared.read());
        exchange.send()
    });
    let ann = proxy.viewer("ann", "a").start(1000);
    (1..PARTS).for_each(|part| drop(ann.play(1000, part)));
    proxy.get("/v.mp4").send().assert_whole(&old);
    assert!(is_up(&proxy), "they came only after a timeout");

    drop(far);
    wait_until("the new version is served", || {
        proxy.get("/v.mp4").send().body == new
    });
}

#[test]
fn a_ladder_offers_the_renditions_that_are_cached() {
    let (origin, ladder) = (Origin::start(), [500, 1000, 2000]);
    origin.put_hls("a", &ladder);
    origin.put_dash("b", &ladder);
    let switch = Switch::of(&origin, |exchange| exchange.send());
    let proxy = impatient(Proxy::before(&origin.url())).start();
    let (ann, bob) = (proxy.viewer("ann", "a"), proxy.viewer("bob", "b"));
    ann.start(2000).switch(1000, 0);
    assert_eq!(bob.get("manifest.mpd").text(), mpd(&ladder));
    for part in 0..PARTS {
        ann.play(1000, part);
        bob.play(1000, part);
        bob.play(200, part);
    }
    proxy.settle();

    switch.turn(false, &proxy);
    let proxy = proxy.kill().start();
    switch.turn(false, &proxy);

    assert_eq!(proxy.viewer("cy", "a").arrive().text(), master(&[1000]));
    assert_eq!(
        proxy.viewer("di", "b").get("manifest.mpd").text(),
        mpd(&[1000])
    );
    switch.turn(true, &proxy);
    assert_eq!(proxy.viewer("ed", "a").arrive().text(), master(&ladder));
}

#[test]
fn a_master_playlist_offers_the_audio_that_is_cached() {
    let origin = Origin::start();
    origin.put_hls("a", &[64, 65, 500, 1000]);
    let audio = |rate| {
        format!(
            "#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",NAME=\"{rate}\",URI=\"{rate}/index.m3u8\"\n"
        )
    };
    let video =
        |rate| format!("#EXT-X-STREAM-INF:BANDWIDTH={rate}000,AUDIO=\"a\"\n{rate}/index.m3u8\n");
    origin.put_text(
        "/a/master.m3u8",
        HLS,
        &[
            "#EXTM3U\n".into(),
            audio(64),
            audio(65),
            video(500),
            video(1000),
        ]
        .concat(),
    );
    let switch = Switch::of(&origin, |exchange| exchange.send());
    let proxy = impatient(Proxy::before(&origin.url())).start();
    proxy.viewer("ann", "a").arrive();
    proxy.warm("/a/65/index.m3u8");
    proxy.warm("/a/500/index.m3u8");

    switch.turn(false, &proxy);

    assert_eq!(
        proxy.viewer("bob", "a").arrive().text(),
        ["#EXTM3U\n".into(), audio(65), video(500)].concat()
    );
}

#[test]
fn a_player_on_another_site_does_not_wait_for_the_cors_headers_of_each_warmed_part() {
    let origin = Origin::start();
    origin.put_hls("a", &[1000]);
    let get = |proxy: &Proxy, name: &str| {
        proxy
            .get(&format!("/a/{name}"))
            .header("Origin", "http://portal.example")
            .send()
    };
    let warmed = |setup: Setup| {
        let proxy = setup.start();
        proxy.warm("/a/master.m3u8");
        get(&proxy, "master.m3u8");
        get(&proxy, "1000/index.m3u8");
        proxy
    };

    let proxy = warmed(Proxy::before(&origin.url()));
    get(&proxy, "1000/0.ts").assert_forwarded("vary-miss");
    for part in 1..6 {
        let name = format!("1000/{part}.ts");
        wait_until("it has been asked for ahead", || {
            origin.times_asked(&name) == 2
        });
        assert_eq!(get(&proxy, &name).status, 200);
        assert_eq!(origin.times_asked(&name), 2);
    }

    let own_cors =
        json!([{ "url": origin.url(), "response_headers": ["Access-Control-Allow-Origin: *"] }]);
    get(&warmed(Proxy::before_all(own_cors)), "1000/0.ts").assert_hit();
}

#[test]
fn a_packed_title_plays_its_cached_layers_over_http_and_rtsp() {
    let (title, nginx) = (Title::of("pyramid", "temporal"), Nginx::serve(folder()));
    let setup = with_short_lifetime(Proxy::before(&nginx.url())).set("rtsp.listen", "127.0.0.1:0");
    let proxy = setup.start();
    let base = proxy.get(&title.stream("layers", 1)).send().body;
    proxy.warm("/pyramid.mp4");
    proxy.settle();
    go_stale();

    drop(nginx);
    let mut proxy = proxy.restart();
    assert_eq!(proxy.get("/absent.mp4").send().status, 502);

    let lowered = proxy.get(&title.target("stream.mp4")).send();
    assert_eq!(lowered.status, 307, "{}", lowered.text());
    assert_contains(lowered.header("location"), "layers=1");
    proxy.watch(&title.stream("layers", 1), &base);
    let playlist = proxy.get(&title.target("master.m3u8")).send().text();
    assert_eq!(
        playlist.matches("#EXT-X-STREAM-INF").count(),
        1,
        "{playlist}"
    );
    let rtsp = proxy.process.announced("listening on rtsp://");
    for target in [title.target(""), "/pyramid.mp4".into()] {
        let input = [
            "-rtsp_transport",
            "tcp",
            "-i",
            &format!("rtsp://{rtsp}{target}"),
        ];
        let frames = Process::output_of(ffmpeg().args(input).args([
            "-an",
            "-frames:v",
            "10",
            "-f",
            "framemd5",
            "-",
        ]));
        assert_eq!(
            frames.lines().filter(|line| !line.starts_with('#')).count(),
            10,
            "{target}"
        );
    }
}

#[test]
fn one_slow_or_broken_title_is_no_outage() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", KIB);
    origin.script(|exchange| match exchange.request.path() {
        "/slow.mp4" => exchange.fall_silent(),
        "/broken.mp4" => {
            exchange.reply = Reply::new(503, "no transcoder");
            exchange.send()
        }
        _ => exchange.send(),
    });
    let proxy = Proxy::before(&origin.url())
        .set("upstream.read_timeout", "3s")
        .set("upstream.retries", 0)
        .start();

    assert_eq!(proxy.get("/slow.mp4").send().status, 504);
    for number in 0..5 {
        assert_eq!(
            proxy.get(&format!("/broken.mp4?{number}")).send().status,
            503
        );
    }

    proxy.watch("/v.mp4", &film);
    assert!(!proxy.process.stderr().contains(" is down"));
}

#[test]
fn an_outage_shows_for_its_own_origin_without_any_viewer() {
    let (near, far) = (Origin::start(), Origin::start());
    let switch = Switch::of(&far, |exchange| exchange.send());
    let origins =
        json!([{ "url": near.url(), "host": "near" }, { "url": far.url(), "host": "far" }]);
    let proxy = Proxy::before_all(origins)
        .set("upstream.probe_interval", "200ms")
        .set("upstream.connect_timeout", "2s")
        .set("upstream.read_timeout", "2s")
        .start();
    let up = |origin: &Origin| format!("strata_origin_up{{origin=\"{}\"}}", origin.url());

    switch.set(false);
    proxy.wait_for_metric(&up(&far), 0);
    assert_eq!(proxy.metric(&up(&near)), 1);
    switch.set(true);
    proxy.wait_for_metric(&up(&far), 1);
    proxy.wait_for_log(" is back");

    let log = proxy.process.stderr();
    assert_eq!(
        [" is down", " is back"].map(|news| log.matches(&(far.url() + news)).count()),
        [1, 1],
        "{log}"
    );
}

#[test]
fn the_access_log_and_the_metrics_tell_a_refusal_from_an_origins_failure() {
    let origin = Origin::start();
    origin.put_hls("b", &[9000]);
    origin.put_hls("a", &[9000]);
    let switch = Switch::of(&origin, |exchange| {
        if let Ok(status) = exchange.request.path()[1..].parse() {
            exchange.reply = Reply::new(status, "no");
        }
        exchange.send()
    });
    let proxy = impatient(on_link(&origin))
        .set("log.access", "json")
        .start();
    proxy.viewer("ann", "a").start(9000);

    for target in ["/b/master.m3u8", "/503", "/403", "/404"] {
        proxy.get(target).send();
    }
    switch.set(false);
    proxy.get("/silent").send();

    let causes = ["link-full", "origin-error", "origin-denied", "origin-down"];
    for cause in causes {
        proxy.wait_for_metric(&format!("strata_failures_total{{cause=\"{cause}\"}}"), 1);
    }
    let lines = wait_for("the last line", || {
        Some(proxy.process.stdout()).filter(|log| log.contains("/silent") && log.ends_with('\n'))
    });
    let lines = lines
        .lines()
        .map(|line| serde_json::from_str::<Value>(line).unwrap());
    let failed = Vec::from_iter(lines.filter(|line| line["error"].is_string()));
    assert_eq!(
        Vec::from_iter(failed.iter().map(|line| &line["cause"])),
        causes
    );
    let shown = proxy.report("status")["failures"].take();
    assert_eq!(
        (&shown[3]["path"], &shown[3]["cause"]),
        (&json!("/b/master.m3u8"), &json!("link-full"))
    );
}
