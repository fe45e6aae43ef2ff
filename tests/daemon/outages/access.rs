//! Who may watch a guarded title while its origin cannot be asked.

use std::{fs, io};

use serde_json::{Value, json};

use super::{Switch, go_stale, impatient};
use crate::packed::fixtures::clip;
use crate::support::films::{HLS, playlist};
use crate::support::tools::{Play, frame_hashes};
use crate::support::{Exchange, KIB, Origin, Proxy, Reply};

const FILES: [&str; 4] = ["/a/index.m3u8", "/a/film.key", "/a/0.ts", "/a/1.ts"];

fn members_only(exchange: &mut Exchange) -> io::Result<()> {
    let cookie = exchange.request.headers.get("cookie");
    if !cookie.is_some_and(|cookie| cookie.starts_with("member=")) {
        exchange.reply = Reply::new(403, "log in");
    }
    exchange.send()
}

/// Ann has watched all of title `a`, and Bob its start and title `b`. Then the origin has fallen silent,
/// and the proxy has been restarted.
fn after_an_outage(mut settings: Value) -> (Origin, Proxy) {
    let origin = Origin::start();
    let key = "#EXTM3U\n#EXT-X-KEY:METHOD=AES-128,URI=\"film.key\"\n";
    origin.put_text(FILES[0], HLS, &playlist(2, 10).replace("#EXTM3U\n", key));
    origin.put_text(FILES[1], "application/octet-stream", "sixteen of these");
    for path in [FILES[2], FILES[3], "/b.mp4"] {
        origin.put(path, 100 * KIB);
    }
    let switch = Switch::of(&origin, members_only);
    settings["url"] = origin.url().into();
    let proxy = impatient(Proxy::before_all(json!([settings]))).start();
    assert_eq!(served(&proxy, "member=ann", &FILES), FILES);
    assert_eq!(
        served(
            &proxy,
            "member=bob",
            &[FILES[0], FILES[1], FILES[2], "/b.mp4"]
        )
        .len(),
        4
    );
    proxy.settle();
    go_stale();
    switch.turn(false, &proxy);
    (origin, proxy.restart())
}

fn served<'a>(proxy: &Proxy, cookie: &str, paths: &[&'a str]) -> Vec<&'a str> {
    let is_served = |path: &&str| proxy.get(path).header("Cookie", cookie).send().status == 200;
    paths.iter().copied().filter(is_served).collect()
}

#[test]
fn access_checks_fail_closed() {
    for settings in [
        json!({}),
        json!({ "access": "origin" }),
        json!({ "access_grace": "1s" }),
    ] {
        let (_origin, proxy) = after_an_outage(settings);
        for cookie in ["member=ann", "stranger=1"] {
            assert_eq!(served(&proxy, cookie, &FILES), [""; 0], "{cookie}");
        }
        let complaint = |path| proxy.get(path).header("Cookie", "member=ann").send().text();
        assert!(complaint("/b.mp4").contains("the login cannot be checked"));
        assert!(!complaint("/c.mp4").contains("login"));
    }
}

#[test]
fn a_grace_period_covers_those_whom_the_origin_has_let_into_that_title() {
    for settings in [
        json!({ "access_grace": "1h" }),
        json!({ "access_grace": "1h", "access": "origin" }),
    ] {
        let (_origin, proxy) = after_an_outage(settings);

        assert_eq!(served(&proxy, "member=ann", &FILES), FILES);
        assert_eq!(served(&proxy, "member=bob", &FILES), FILES);
        assert_eq!(served(&proxy, "member=bob", &["/b.mp4"]), ["/b.mp4"]);
        assert_eq!(served(&proxy, "member=ann", &["/b.mp4"]), [""; 0]);
        for cookie in ["member=cy", "stranger=1", ""] {
            assert_eq!(served(&proxy, cookie, &FILES), [""; 0], "{cookie}");
        }
    }
}

#[test]
fn credentials_that_once_fetched_a_film_do_not_open_it_past_its_lifetime() {
    for control in [None, Some("max-age=1")] {
        let origin = Origin::start();
        origin.put("/v.mp4", KIB);
        control.inspect(|control| origin.set_header("/v.mp4", "Cache-Control", control));
        let switch = Switch::of(&origin, members_only);
        let proxy = impatient(Proxy::before(&origin.url())).start();
        assert_eq!(served(&proxy, "member=ann", &["/v.mp4"]), ["/v.mp4"]);
        go_stale();

        switch.set(false);

        let later = proxy
            .get("/v.mp4")
            .header("Cookie", "member=ann")
            .by("another viewing");
        assert_eq!(later.send().status, 504, "{control:?}");
    }
}

#[test]
fn what_strangers_get_stands_in_for_a_browser_with_cookies() {
    let origin = Origin::start();
    origin.put_text("/page.html", "text/html", "<video></video>");
    origin.put_text("/player.js", "text/javascript", "play();");
    origin.put("/v.mp4", KIB);
    let switch = Switch::of(&origin, |exchange| exchange.send());
    let proxy = impatient(Proxy::before(&origin.url())).start();
    proxy.warm("/page.html");
    proxy.warm("/player.js");
    assert_eq!(served(&proxy, "analytics=1", &["/v.mp4"]), ["/v.mp4"]);
    proxy.settle();
    go_stale();

    switch.turn(false, &proxy);

    let all = ["/page.html", "/player.js", "/v.mp4"];
    assert_eq!(served(&proxy, "analytics=2", &all), all);
}

#[test]
fn a_player_is_asked_for_the_password_that_let_it_in() {
    let origin = Origin::start();
    origin.put_bytes(
        "/v.mp4",
        "video/mp4",
        fs::read(clip("pyramid")).unwrap().into(),
    );
    let switch = Switch::of(&origin, |exchange| {
        if exchange.request.headers.get("authorization") != Some("Basic YW5uOnB3") {
            exchange.reply = Reply::new(401, "log in");
            exchange
                .reply
                .headers
                .set("WWW-Authenticate", "Basic realm=\"films\"");
        }
        exchange.send()
    });
    let origins = json!([{ "url": origin.url(), "access_grace": "1h" }]);
    let proxy = Proxy::before_all(origins)
        .set("upstream.read_timeout", "700ms")
        .start();
    let play = |proxy: &Proxy| {
        frame_hashes(
            &format!("http://ann:pw@{}/v.mp4", proxy.address),
            Play::Through,
        )
    };
    let before = play(&proxy);
    proxy.settle();

    switch.turn(false, &proxy);
    let proxy = proxy.restart();

    assert_eq!(play(&proxy), before);
    assert_eq!(proxy.get("/v.mp4").send().status, 401);
    assert_eq!(
        proxy
            .get("/v.mp4")
            .header("Authorization", "Basic YW5uOm5v")
            .send()
            .status,
        502
    );
}
