//! Who may be given a stored response, and for how long (RFC 9111).

use serde_json::json;

use crate::support::tools::curl;
use crate::support::{KIB, MIB, Origin, Proxy, Reply, Response, assert_contains, wait_until};

/// The lifetime that a hit was given, to within a second.
fn lifetime(hit: &Response) -> i64 {
    let (_, ttl) = hit.assert_hit().cache_status().split_once("ttl=").unwrap();
    ttl.parse::<i64>().unwrap() + hit.header("age").parse::<i64>().unwrap()
}

/// An origin that answers with the request's `field`, and says that it varies on that.
fn echoing(field: &'static str) -> Origin {
    let origin = Origin::start();
    origin.script(move |exchange| {
        let value = exchange.request.headers.get(field).unwrap_or("none");
        exchange.reply = Reply::new(200, value.to_owned());
        exchange.reply.headers.set("Vary", field);
        exchange.reply.headers.set("Cache-Control", "max-age=600");
        exchange.send()
    });
    origin
}

#[test]
fn each_web_origin_gets_its_own_cors_headers_and_the_body_is_stored_once() {
    for always_says_vary in [true, false] {
        let origin = Origin::start();
        let film = origin.put("/v.mp4", MIB);
        origin.script(move |exchange| {
            let (site, reply) = (exchange.request.headers.get("origin"), &mut exchange.reply);
            site.inspect(|site| reply.headers.set("Access-Control-Allow-Origin", site));
            if always_says_vary || site.is_some() {
                reply.headers.set("Vary", "Origin");
            }
            exchange.send()
        });
        let proxy = Proxy::before(&origin.url()).start();
        proxy.watch("/v.mp4", &film);

        for site in ["https://a.example", "https://b.example"].repeat(2) {
            let response = proxy.get("/v.mp4").header("Origin", site).send();
            response.assert_whole(&film);
            assert_eq!(response.header("access-control-allow-origin"), site);
        }

        let plain = proxy.watch("/v.mp4", &film);
        assert_eq!(plain.headers.get("access-control-allow-origin"), None);
        assert_eq!(origin.bytes_sent(), film.len() + 2);
    }
}

#[test]
fn a_variant_is_filed_under_what_the_origin_was_told() {
    let origin = echoing("Accept-Language");
    let proxy = Proxy::before(&origin.url()).start();
    let french = || proxy.get("/a").header("Accept-Language", "fr");

    // A field that `Connection` names does not reach the origin.
    let unheard = french().header("Connection", "accept-language").send();

    assert_eq!(unheard.text(), "none");
    assert_eq!(french().send().text(), "fr");
    assert_eq!(french().send().assert_hit().text(), "fr");
}

#[test]
fn a_variant_may_depend_on_a_field_that_strata_adds() {
    let origin = echoing("X-Forwarded-For");
    let proxy = Proxy::before(&origin.url()).start();

    for client in ["127.0.0.1", "127.0.0.2"] {
        let options = ["--interface", client];
        let body = curl(&proxy.url("/a"), &options);
        assert_eq!(body, client.as_bytes());
    }
}

#[test]
fn what_is_meant_for_one_viewer_is_never_served_to_another() {
    let cookie = ("Cookie", "a=1");
    for ((name, value), mark, reason) in [
        (
            ("Authorization", "Bearer a"),
            ("Content-Type", "text/html"),
            "authorization",
        ),
        (cookie, ("Cache-Control", "private, max-age=60"), "private"),
        (cookie, ("Cache-Control", "no-store"), "no-store"),
        (cookie, ("Set-Cookie", "a=2"), "set-cookie"),
        (cookie, ("Vary", "*"), "vary-all"),
    ] {
        let origin = Origin::start();
        let film = origin.put("/v.mp4", 5 * MIB);
        origin.set_header("/v.mp4", mark.0, mark.1);
        origin.script(move |exchange| {
            if exchange.request.headers.get(name).is_none() {
                exchange.reply = Reply::new(403, "who are you?");
            }
            exchange.send()
        });
        let proxy = Proxy::before(&origin.url()).start();
        let owner = || proxy.get("/v.mp4").header(name, value);

        let whole = owner().send();
        owner().range(7..99).send().assert_part(&film, 7..99);

        assert_contains(whole.assert_whole(&film).cache_status(), reason);
        assert_eq!(proxy.get("/v.mp4").send().status, 403, "{reason}");
        assert_eq!(proxy.setup.object_files().len(), 0);
    }
}

#[test]
fn the_private_rest_of_a_file_does_not_join_its_public_preview() {
    for (name, control) in [("Authorization", "max-age=60"), ("Cookie", "private")] {
        let origin = Origin::start();
        let film = origin.put("/v.mp4", 2 * MIB);
        origin.script(move |exchange| {
            if exchange.request.headers.get(name).is_some() {
                exchange.reply.headers.set("Cache-Control", control);
            } else if exchange.reply.range().end > MIB {
                exchange.reply = Reply::new(403, "subscribers only");
            }
            exchange.send()
        });
        let proxy = Proxy::before(&origin.url()).start();
        let preview = proxy.get("/v.mp4").range(0..MIB).send();
        preview.assert_part(&film, 0..MIB);

        let subscriber = proxy.get("/v.mp4").header(name, "paid").send();

        subscriber.assert_whole(&film);
        let stranger = proxy.get("/v.mp4").range(MIB..2 * MIB).send();
        assert_eq!(stranger.status, 403, "{name}");
    }
}

#[test]
fn a_viewer_with_credentials_does_not_cost_the_others_their_copy() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", MIB);
    origin.set_header("/v.mp4", "Cache-Control", "max-age=0");
    let proxy = Proxy::before(&origin.url()).start();
    proxy.watch("/v.mp4", &film);

    let member = proxy.get("/v.mp4").header("Authorization", "Bearer a");
    member.send().assert_whole(&film);

    assert_eq!(origin.cost_of(|| proxy.watch("/v.mp4", &film)), 0);
}

#[test]
fn a_cookie_that_may_be_ignored_goes_only_to_the_viewer_it_was_set_for() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", KIB);
    origin.set_header("/v.mp4", "Set-Cookie", "server=7");
    let origins = json!([{ "url": origin.url(), "ignore_set_cookie": true }]);
    let proxy = Proxy::before_all(origins).start();

    let [first, second] = [(); 2].map(|()| proxy.watch("/v.mp4", &film));

    assert_eq!(first.header("set-cookie"), "server=7");
    assert_eq!(second.assert_hit().headers.get("set-cookie"), None);
}

#[test]
fn cmcd_is_no_part_of_the_key_and_other_parameters_are() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", KIB);
    let proxy = Proxy::before(&origin.url()).start();
    proxy.watch("/v.mp4?CMCD=bl%3D100&v=1", &film);

    proxy.watch("/v.mp4?v=1&CMCD=bl%3D200", &film).assert_hit();

    assert_eq!(origin.last_request().target, "/v.mp4?v=1");
    let other = proxy.watch("/v.mp4?v=2", &film);
    other.assert_forwarded("uri-miss");
}

#[test]
fn ignored_parameters_leave_the_key_and_still_reach_the_origin() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", KIB);
    let rules = json!({ "url": origin.url(), "ignore_query": ["t", "utm_*"], "access": "open" });
    let proxy = Proxy::before_all(json!([rules])).start();
    proxy.watch("/v.mp4?t=1&utm_source=mail", &film);

    proxy.watch("/v.mp4?utm_term=x", &film).assert_hit();

    assert_eq!(origin.last_request().target, "/v.mp4?t=1&utm_source=mail");
    let other = proxy.watch("/v.mp4?track=2", &film);
    other.assert_forwarded("uri-miss");
}

#[test]
fn a_live_playlist_is_fresh_for_half_its_target_duration_and_a_finished_one_like_media() {
    const HLS: &str = "application/vnd.apple.mpegurl";
    let live = "#EXTM3U\n#EXT-X-TARGETDURATION:600\n#EXTINF:600,\na.ts\n";
    let finished = format!("{live}#EXT-X-ENDLIST\n");
    let origin = Origin::start();
    let proxy = Proxy::before(&origin.url()).start();

    for (path, text, seconds) in [("/a.m3u8", live, 300), ("/b.m3u8", &finished, 3600)] {
        origin.put_text(path, HLS, text);
        proxy.watch(path, text.as_bytes());
        let given = lifetime(&proxy.get(path).send());
        assert!((seconds - 1..=seconds).contains(&given), "{given} s");
    }
}

#[test]
fn a_missing_file_is_remembered_briefly() {
    let origin = Origin::start();
    let setup = Proxy::before(&origin.url());
    let proxy = setup.set("cache.error_lifetime", "1h").start();
    proxy.get("/v.mp4").send();
    assert_eq!(proxy.get("/v.mp4").send().assert_hit().status, 404);

    let proxy = proxy.stop().set("cache.error_lifetime", "100ms").start();
    assert_eq!(proxy.get("/late.mp4").send().status, 404);
    origin.put("/late.mp4", KIB);

    wait_until("the file is found", || {
        proxy.get("/late.mp4").send().status == 200
    });
}

#[test]
fn a_stale_copy_stands_in_for_a_failed_origin_only_where_that_is_allowed() {
    for (control, setting, is_allowed) in [
        ("max-age=0, stale-if-error=600", "0s", true),
        ("max-age=0", "10m", true),
        ("max-age=0", "0s", false),
        ("max-age=0, must-revalidate", "10m", false),
    ] {
        let origin = Origin::start();
        let film = origin.put("/v.mp4", MIB);
        origin.set_header("/v.mp4", "Cache-Control", control);
        let setup = Proxy::before(&origin.url());
        let proxy = setup.set("cache.stale_if_error", setting).start();
        proxy.watch("/v.mp4", &film);

        for answers in [true, false] {
            origin.script(move |exchange| {
                exchange.reply = Reply::new(502, "down");
                if answers {
                    exchange.send()
                } else {
                    exchange.hang_up()
                }
            });
            let response = proxy.get("/v.mp4").send();
            if is_allowed {
                let status = response.assert_whole(&film).cache_status();
                assert_contains(status, "detail=stale-if-error");
            } else {
                assert_eq!(response.status, 502, "{control}");
            }
        }
    }
}

#[test]
fn a_stale_copy_is_served_while_its_successor_is_fetched() {
    let origin = Origin::start();
    let old = origin.put("/v.mp4", KIB);
    let control = "max-age=0, stale-while-revalidate=600";
    origin.set_header("/v.mp4", "Cache-Control", control);
    let proxy = Proxy::before(&origin.url()).start();
    proxy.watch("/v.mp4", &old);
    let new = origin.put("/v.mp4", KIB);

    let stale = proxy.watch("/v.mp4", &old);

    assert_contains(stale.cache_status(), "detail=stale-while-revalidate");
    wait_until("the new version is served", || {
        proxy.get("/v.mp4").send().body == new
    });
}

#[test]
fn several_ranges_come_in_one_response_cold_or_warm() {
    let origin = Origin::start();
    let text = format!("first{}last", "-".repeat(MIB));
    origin.put_text("/v.vtt", "text/vtt", &text);
    let proxy = Proxy::before(&origin.url()).start();

    for _ in 0..2 {
        let response = proxy.get("/v.vtt").header("Range", "bytes=-4,0-4").send();
        let (_, boundary) = response.header("content-type").split_once('=').unwrap();
        let length = text.len();
        let part = |first, last| {
            let label = format!("Content-Range: bytes {first}-{last}/{length}");
            let bytes = &text[first..=last];
            format!("\r\n--{boundary}\r\nContent-Type: text/vtt\r\n{label}\r\n\r\n{bytes}")
        };
        let parts = part(length - 4, length - 1) + &part(0, 4);
        assert_eq!(response.text(), format!("{parts}\r\n--{boundary}--\r\n"));
    }
}
