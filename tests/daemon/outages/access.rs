//! Who may watch a guarded title while its origin cannot be asked.

use serde_json::{Value, json};

use super::{Switch, go_stale, with_short_lifetime};
use crate::support::films::{HLS, playlist};
use crate::support::{KIB, Origin, Proxy, Reply};

const FILES: [&str; 4] = ["/a/index.m3u8", "/a/film.key", "/a/0.ts", "/a/1.ts"];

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
    let switch = Switch::of(&origin, |exchange| {
        if !exchange
            .request
            .headers
            .get("cookie")
            .is_some_and(|cookie| cookie.starts_with("member="))
        {
            exchange.reply = Reply::new(403, "log in");
        }
        exchange.send()
    });
    settings["url"] = origin.url().into();
    let proxy = with_short_lifetime(Proxy::before_all(json!([settings])))
        .set("upstream.read_timeout", "700ms")
        .start();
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
