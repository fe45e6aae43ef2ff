//! What is not cached streams through, and `Cache-Status` (RFC 9211) says why.

use std::io::Write;

use crate::support::{
    KIB, MIB, Origin, Proxy, Reply, ReservedPort, assert_contains, assert_same, content,
};

#[test]
fn cache_status_tells_a_miss_from_a_partial_hit_and_a_hit() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", MIB);
    origin.set_header("/v.mp4", "Cache-Control", "max-age=1000");
    let proxy = Proxy::before(&origin.url()).start();

    let miss = proxy.get("/v.mp4").range(0..KIB).send();
    assert_eq!(miss.cache_status(), "strata; fwd=uri-miss; fwd-status=206");
    proxy.settle();
    proxy.watch("/v.mp4", &film).assert_forwarded("partial");

    let hit = proxy.watch("/v.mp4", &film);
    let ttl = hit
        .cache_status()
        .strip_prefix("strata; hit; ttl=")
        .expect("a hit");
    assert!((900..=1000).contains(&ttl.parse().unwrap()), "{ttl}");
}

#[test]
fn the_target_reaches_the_origin_as_it_was_written() {
    let origin = Origin::start();
    let film = origin.put("/a%20b/c%2Fd.mp4", KIB);
    let proxy = Proxy::before(&origin.url()).start();
    let targets = ["/a%20b/c%2Fd.mp4?cut=1&x=%26", "/a%20b/c%2Fd.mp4?cut=2"];

    for target in targets {
        proxy.watch(target, &film).assert_forwarded("uri-miss");
    }

    let seen: Vec<_> = origin
        .requests()
        .into_iter()
        .map(|request| request.target)
        .collect();
    assert_eq!(seen, targets);
}

#[test]
fn other_methods_pass_through_with_their_bodies() {
    let origin = Origin::start();
    origin.script(|exchange| {
        exchange.reply = Reply::new(201, exchange.request.body.clone());
        exchange
            .reply
            .headers
            .set("X-Method", &exchange.request.method);
        exchange.send()
    });
    let proxy = Proxy::before(&origin.url()).start();

    for method in ["POST", "PUT", "PATCH", "DELETE", "OPTIONS"] {
        let upload = content(method, MIB);
        let response = proxy.call(method, "/echo").body(&upload).send();

        assert_eq!(
            (response.status, response.header("x-method")),
            (201, method)
        );
        assert_same(&response.body, &upload);
        response.assert_forwarded("method");
    }
}

#[test]
fn a_reply_that_may_not_be_stored_is_fetched_for_each_viewer() {
    let origin = Origin::start();
    let proxy = Proxy::before(&origin.url()).start();
    for reason in ["no-store", "private"] {
        let path = format!("/{reason}.mp4");
        let film = origin.put(&path, 6 * MIB);
        origin.set_header(&path, "Cache-Control", reason);

        for _ in 0..2 {
            let before = origin.bytes_sent();
            let response = proxy.watch(&path, &film);
            assert_contains(response.cache_status(), &format!("detail={reason}"));
            assert!(origin.bytes_sent() - before >= film.len());
        }
        proxy
            .get(&path)
            .range(1000..2000)
            .send()
            .assert_part(&film, 1000..2000);
    }
    assert_eq!(proxy.metric("strata_cache_bytes"), 0);
}

#[test]
fn a_reply_of_unknown_length_is_relayed_as_it_arrives() {
    let origin = Origin::start();
    origin.script(|exchange| {
        exchange.socket.write_all(
            b"HTTP/1.1 200 OK\r\nCache-Control: no-store\r\nTransfer-Encoding: chunked\r\n\r\n\
              5\r\nfirst\r\n",
        )?;
        exchange.fall_silent()
    });
    let proxy = Proxy::before(&origin.url())
        .set("upstream.read_timeout", "1h")
        .start();

    assert_eq!(proxy.get("/events").open().read(5), b"first");
}

#[test]
fn the_origins_own_error_reaches_the_viewer() {
    let origin = Origin::start();
    let proxy = Proxy::before(&origin.url()).start();

    let response = proxy.get("/absent.mp4").range(0..KIB).send();

    assert_eq!(
        (response.status, response.text().as_str()),
        (404, "no such file")
    );
    assert_contains(response.cache_status(), "fwd-status=404");
}

#[test]
fn an_origin_that_refuses_connections_gets_a_502_that_says_so() {
    let origin = ReservedPort::take();
    let proxy = Proxy::before(&origin.url()).start();

    for method in ["GET", "POST"] {
        let response = proxy.call(method, "/v.mp4").send();
        assert_eq!(response.status, 502);
        assert_contains(&response.text(), "origin");
        assert_contains(response.cache_status(), "detail=origin-error");
    }
    proxy.wait_for_metric("strata_requests_total{outcome=\"error\"}", 2);
}

#[test]
fn an_origin_that_never_answers_gets_a_504_that_says_so() {
    let origin = Origin::start();
    origin.script(|exchange| exchange.fall_silent());
    let proxy = Proxy::before(&origin.url())
        .set("upstream.read_timeout", "50ms")
        .start();

    let response = proxy.get("/v.mp4").send();

    assert_eq!(response.status, 504);
    assert_contains(&response.text(), "origin");
}

#[test]
fn hits_go_on_while_the_origin_is_down_and_misses_resume_with_it() {
    let origin = Origin::start();
    let cached = origin.put("/cached.mp4", MIB);
    let cold = origin.put("/cold.mp4", MIB);
    let proxy = Proxy::before(&origin.url()).start();
    proxy.watch("/cached.mp4", &cached);

    origin.script(|exchange| exchange.hang_up());
    assert_eq!(proxy.get("/cold.mp4").send().status, 502);
    proxy.watch("/cached.mp4", &cached).assert_hit();

    origin.script(|exchange| exchange.send());
    proxy.watch("/cold.mp4", &cold);
}

#[test]
fn an_empty_upload_states_its_length() {
    let origin = Origin::start();
    let proxy = Proxy::before(&origin.url()).start();

    proxy.call("POST", "/a").body(b"").send();

    assert_eq!(
        origin.last_request().headers.get("content-length"),
        Some("0")
    );
}
