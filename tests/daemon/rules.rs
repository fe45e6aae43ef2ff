//! What an operator sets for an origin or for some of its paths: lifetimes, bypass, headers and networks.

use serde_json::{Value, json};

use crate::support::films::HLS;
use crate::support::{KIB, Origin, Proxy, Reply, assert_contains};

fn proxy_with(origin: &Origin, mut rules: Value) -> Proxy {
    rules["url"] = origin.url().into();
    Proxy::before_all(json!([rules])).start()
}

#[track_caller]
fn ttl(proxy: &Proxy, target: &str) -> u64 {
    proxy.get(target).send();
    proxy.settle();
    let hit = proxy.get(target).send();
    hit.assert_hit()
        .cache_status()
        .split_once("ttl=")
        .unwrap()
        .1
        .parse()
        .unwrap()
}

#[test]
fn a_lifetime_overrides_the_origin_s_but_does_not_freeze_a_live_playlist() {
    let origin = Origin::start();
    for (path, control) in [
        ("/a.mp4", "no-store"),
        ("/b.mp4", "max-age=5"),
        ("/news/c.mp4", "max-age=99999"),
    ] {
        origin.put(path, KIB);
        origin.set_header(path, "Cache-Control", control);
    }
    origin.put_text(
        "/live.m3u8",
        HLS,
        "#EXTM3U\n#EXT-X-TARGETDURATION:100\n#EXTINF:100,\na.ts\n",
    );
    let paths = json!([{ "pattern": "/news/*", "lifetime": "1000s" }]);
    let proxy = proxy_with(&origin, json!({ "lifetime": "1d", "paths": paths }));

    for (target, seconds) in [
        ("/a.mp4", 86_400),
        ("/b.mp4", 86_400),
        ("/news/c.mp4", 1000),
        ("/live.m3u8", 50),
    ] {
        assert!(
            (seconds - 30..=seconds).contains(&ttl(&proxy, target)),
            "{target}"
        );
    }
}

#[test]
fn private_media_under_a_lifetime_is_stored_once_and_still_guarded() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 100 * KIB);
    origin.set_header("/v.mp4", "Cache-Control", "private, max-age=86400");
    origin.script(|exchange| {
        if exchange.request.headers.get("Authorization").is_none() {
            exchange.reply = Reply::new(401, "log in");
        }
        exchange.send()
    });
    let proxy = proxy_with(&origin, json!({ "lifetime": "1d" }));

    for name in ["ann", "bob"] {
        proxy
            .get("/v.mp4")
            .header("Authorization", name)
            .send()
            .assert_whole(&film);
        assert_eq!(proxy.get("/v.mp4").send().status, 401);
    }

    assert!(origin.bytes_sent() < film.len() + KIB);
}

#[test]
fn a_bypass_neither_reads_nor_fills_the_cache() {
    let origin = Origin::start();
    let film = origin.put("/api/v.mp4", KIB);
    origin.put("/media/v.mp4", KIB);
    let paths = json!([{ "pattern": "/media/*", "bypass": false }]);
    let proxy = proxy_with(&origin, json!({ "bypass": true, "paths": paths }));

    proxy.watch("/api/v.mp4", &film).assert_forwarded("bypass");
    proxy
        .get("/api/v.mp4")
        .range(5..9)
        .send()
        .assert_part(&film, 5..9)
        .assert_forwarded("bypass");

    assert_eq!(
        origin.last_request().headers.get("Range"),
        Some("bytes=5-8")
    );
    assert_eq!(proxy.setup.object_files().len(), 0);
    assert!(ttl(&proxy, "/media/v.mp4") > 0);
}

#[test]
fn added_headers_are_on_every_response_and_answer_a_preflight() {
    let origin = Origin::start();
    origin.put("/v.mp4", KIB);
    origin.set_header(
        "/v.mp4",
        "Access-Control-Allow-Origin",
        "https://other.example",
    );
    origin.set_header("/v.mp4", "Server", "secret");
    let rules = json!({
        "response_headers": ["Access-Control-Allow-Origin: *", "Access-Control-Allow-Headers: Range, X-Token", "Server:"],
        "paths": [{ "pattern": "*.MP4", "response_headers": ["X-Kind: film"] }],
    });
    let proxy = proxy_with(&origin, rules);
    let preflight = proxy
        .call("OPTIONS", "/v.mp4")
        .header("Access-Control-Request-Method", "GET");
    let mut responses = vec![
        proxy.get("/v.mp4").send(),
        proxy.get("/v.mp4").send(),
        preflight.send(),
    ];
    origin.script(|exchange| exchange.hang_up());
    responses.push(proxy.get("/w.webm").send());

    for (response, status) in responses.iter().zip([200, 200, 204, 502]) {
        assert_eq!(response.status, status);
        assert_eq!(response.header("Access-Control-Allow-Origin"), "*");
        assert_eq!(
            response.header("Access-Control-Allow-Headers"),
            "Range, X-Token"
        );
        assert_eq!(response.headers.get("Server"), None);
        assert_eq!(
            response.headers.get("X-Kind"),
            (status != 502).then_some("film")
        );
    }
}

#[test]
fn clients_are_allowed_and_denied_by_network_cached_or_not() {
    let origin = Origin::start();
    for path in ["/v.mp4", "/staff/v.mp4"] {
        origin.put(path, KIB);
    }
    origin.script(|exchange| {
        if exchange.request.path() == "/old.mp4" {
            exchange.reply = Reply::redirect("/staff/v.mp4");
        }
        exchange.send()
    });
    let rules = json!([{
        "url": origin.url(),
        "allow": ["10.0.0.0/8"],
        "deny": ["10.9.0.0/16"],
        "paths": [{ "pattern": "/staff/*", "allow": ["10.1.0.0/16"] }],
    }]);
    let proxy = Proxy::before_all(rules)
        .set("trusted_proxies", json!(["127.0.0.1"]))
        .start();

    for (client, target, status) in [
        ("10.1.0.1", "/staff/v.mp4", 200),
        ("10.2.0.1", "/v.mp4", 200),
        ("10.2.0.1", "/staff/v.mp4", 403),
        ("10.2.0.1", "//%53taff/v.mp4", 403),
        ("10.2.0.1", "/old.mp4", 302),
        ("10.9.0.1", "/v.mp4", 403),
        ("192.0.2.1", "/v.mp4", 403),
    ] {
        let response = proxy.get(target).header("X-Forwarded-For", client).send();
        assert_eq!(response.status, status, "{client} for {target}");
    }
}

#[test]
fn check_prints_the_rules_and_names_a_wrong_one() {
    let with_paths =
        |paths| Proxy::before_all(json!([{ "url": "http://127.0.0.1:1", "paths": paths }]));

    let printed =
        with_paths(json!([{ "pattern": "/a/*", "response_headers": "X-A: 1, 2" }])).run(&["check"]);
    assert_contains(&printed, "[[origins.paths]]\npattern = \"/a/*\"");
    assert_contains(&printed, "response_headers = [\"x-a: 1, 2\"]");

    for (table, complaint) in [
        (
            json!({ "bypass": true }),
            "origin 1, path 1: pattern must start with / or *",
        ),
        (
            json!({ "pattern": "*", "lifetme": "1h" }),
            "did you mean lifetime",
        ),
        (
            json!({ "pattern": "*", "response_headers": ["Content-Length: 1"] }),
            "controls how the response is framed",
        ),
        (
            json!({ "pattern": "*", "allow": ["school"] }),
            "a network like",
        ),
    ] {
        assert_contains(&with_paths(json!([table])).refusal(), complaint);
    }
}
