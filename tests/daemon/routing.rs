//! Which origin a request reaches, and what it is told of the way there.

use serde_json::json;

use crate::support::{BLOCK, KIB, MIB, Origin, Proxy, Reply, ReservedPort, assert_contains};

/// An origin that answers with its name and the target that it got.
fn named(name: &'static str) -> Origin {
    let origin = Origin::start();
    origin.script(move |exchange| {
        exchange.reply = Reply::new(200, format!("{name} {}", exchange.request.target));
        exchange.reply.headers.set("Cache-Control", "max-age=600");
        exchange.send()
    });
    origin
}

#[test]
fn the_host_and_then_the_longest_prefix_choose_the_origin() {
    let [films, shorts, talks] = ["films", "shorts", "talks"].map(named);
    let proxy = Proxy::before_all(json!([
        { "url": films.url() + "/vod", "prefix": "/films", "strip_prefix": true },
        { "url": shorts.url(), "prefix": "/films/short" },
        { "url": talks.url(), "host": "talks.example", "host_header": "inner.example" },
    ]))
    .start();

    for (host, target, answer) in [
        ("tv.example", "/films/a?b", "films /vod/a?b"),
        ("tv.example", "/films/short/a", "shorts /films/short/a"),
        ("tv.example", "/films/shorter", "films /vod/shorter"),
        ("Talks.Example:8080", "/films/a?b", "talks /films/a?b"),
    ] {
        let get = || proxy.get(target).header("Host", host).send();
        assert_eq!(get().text(), answer);
        assert_eq!(get().assert_hit().text(), answer);
    }
    assert_eq!(proxy.get("/filmset/a").send().status, 404);
    let told = talks.last_request().headers;
    assert_eq!(told.get("host"), Some("inner.example"));
}

#[test]
fn an_address_that_fails_is_passed_over_and_then_tried_last() {
    let (closed, failing, audio) = (ReservedPort::take(), Origin::start(), Origin::start());
    failing.script(|exchange| {
        exchange.reply = Reply::new(503, "maintenance");
        exchange.send()
    });
    let origins = json!([{ "url": closed.url(), "fallbacks": [failing.url(), audio.url()] }]);
    let proxy = Proxy::before_all(origins).start();

    for path in ["/a.mp4", "/b.mp4"] {
        proxy.watch(path, &audio.put(path, KIB));
    }

    assert_eq!(failing.requests().len(), 1);
}

#[test]
fn a_fallback_finishes_the_transfer_of_an_origin_that_dies() {
    let (first, second) = (Origin::start(), Origin::start());
    let film = first.put("/v.mp4", MIB);
    second.put("/v.mp4", MIB);
    first.script(|exchange| {
        if exchange.reply.offset == 0 {
            exchange.send_only(BLOCK + 5)?;
        }
        exchange.hang_up()
    });
    let origins = json!([{ "url": first.url(), "fallbacks": [second.url()] }]);
    let proxy = Proxy::before_all(origins).start();

    proxy.watch("/v.mp4", &film);

    assert_eq!(second.bytes_sent(), MIB - BLOCK - 5);
}

#[test]
fn a_proxy_that_is_its_own_origin_says_so() {
    let port = ReservedPort::take();
    let setup = Proxy::before(&port.url()).set("listen", port.address().to_string());

    let response = setup.start().get("/v.mp4").send();

    assert_eq!(response.status, 508);
    assert_contains(&response.text(), "points back");
}

#[test]
fn one_strata_can_stand_behind_another() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 5 * MIB);
    let far = Proxy::before(&origin.url()).start();
    let near = Proxy::before(&far.url("")).start();

    let response = near.watch("/v.mp4", &film);

    assert_eq!(response.header("via"), "1.1 strata, 1.1 strata");
    assert_eq!(response.cache_status().matches("strata; fwd").count(), 2);
    assert_eq!(origin.bytes_sent(), film.len());
}

#[test]
fn forwarded_addresses_are_believed_from_trusted_proxies_alone() {
    for (trusted, told, scheme, logged) in [
        ("127.0.0.2", "127.0.0.1", "http", "127.0.0.1"),
        ("127.0.0.0/8", "192.0.2.7, 127.0.0.1", "https", "192.0.2.7"),
    ] {
        let origin = Origin::start();
        let setup = Proxy::before(&origin.url()).set("trusted_proxies", [trusted]);
        let mut proxy = setup.set("log.access", "json").start();

        let call = proxy.get("/a").header("X-Forwarded-For", "192.0.2.7");
        call.header("X-Forwarded-Proto", "https").send();

        let headers = origin.last_request().headers;
        assert_eq!(headers.get("x-forwarded-for"), Some(told));
        assert_eq!(headers.get("x-forwarded-proto"), Some(scheme));
        proxy.terminate();
        proxy.process.wait();
        assert_contains(&proxy.process.stdout(), &format!(r#""client":"{logged}""#));
    }
}

#[test]
fn fields_of_one_connection_cross_in_neither_direction() {
    let origin = Origin::start();
    origin.put("/v.mp4", KIB);
    origin.set_header("/v.mp4", "Connection", "X-Hop");
    origin.set_header("/v.mp4", "X-Hop", "origin");
    let proxy = Proxy::before(&origin.url()).start();

    let call = proxy.get("/v.mp4").header("Connection", "X-Hop");
    let call = call.header("X-Hop", "viewer").header("X-End", "viewer");
    let response = call.header("Proxy-Authorization", "Basic YTpi").send();

    let told = &origin.requests()[0].headers;
    let fields = ["x-hop", "proxy-authorization", "x-end"].map(|name| told.get(name));
    assert_eq!(fields, [None, None, Some("viewer")]);
    assert_eq!(response.headers.get("x-hop"), None);
}

#[test]
fn a_fallback_takes_over_from_an_address_that_hangs_after_its_heads() {
    let (hanging, audio) = (Origin::start(), Origin::start());
    let [film, _] = [&hanging, &audio].map(|origin| origin.put("/v.mp4", KIB));
    hanging.script(|exchange| exchange.send_only(0).and_then(|()| exchange.fall_silent()));
    let origins = json!([{ "url": hanging.url(), "fallbacks": [audio.url()] }]);
    let proxy = Proxy::before_all(origins)
        .set("upstream.read_timeout", "1s")
        .start();

    proxy.watch("/v.mp4", &film);

    assert_eq!(hanging.requests().len(), 1);
}

#[test]
fn two_tables_for_one_prefix_are_refused() {
    let table = |prefix| json!({ "url": "http://127.0.0.1:9", "prefix": prefix });

    let setup = Proxy::before_all(json!([table("/paid/"), table("/paid")]));

    assert_contains(&setup.fail(&["check"]), "would never be used");
}
