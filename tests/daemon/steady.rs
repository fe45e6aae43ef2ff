//! Steady hits take a short path. Nobody can tell but by the CPU that they cost.

use std::fs::File;
use std::io::{Read, Write};

use bytes::Bytes;
use serde_json::{Value, json};

use crate::support::films::{HLS, master, playlist};
use crate::support::{
    Call, KIB, MIB, Origin, Proxy, Reply, Response, Setup, assert_same, wait_until,
};

const STEADY: &str = "strata_steady_hits_total";
const PARTS: usize = 8;
const BROWSER: &str = "Mozilla/5.0";

/// A title whose best rung is `/2000/NUMBER.ts`.
fn put_title(origin: &Origin, part_size: usize) -> Vec<Bytes> {
    origin.put_text("/master.m3u8", HLS, &master(&[500, 2000]));
    origin.put_text("/2000/index.m3u8", HLS, &playlist(PARTS, 4));
    let put = |number| origin.put(&path(number), part_size);
    (0..PARTS).map(put).collect()
}

fn path(part: usize) -> String {
    format!("/2000/{part}.ts")
}

/// Opens the title as `name` and reads its first part, after which hits are steady.
fn begin(proxy: &Proxy, name: &str) {
    for target in ["/master.m3u8", "/2000/index.m3u8", &path(0)] {
        assert_eq!(proxy.get(target).by(name).send().status, 200);
    }
}

/// A proxy that has the title, of which a browser has read the first part.
fn playing(setup: Setup) -> Proxy {
    let proxy = setup.start();
    begin(&proxy, "first");
    for part in 1..PARTS {
        proxy.get(&path(part)).by("first").send();
    }
    proxy.settle();
    begin(&proxy, BROWSER);
    proxy
}

/// Sends `call`, and tells whether it was a steady hit.
fn send(proxy: &Proxy, call: Call) -> (Response, bool) {
    let before = proxy.metric(STEADY);
    (call.send(), proxy.metric(STEADY) > before)
}

/// Sorted, and without the digits of those that go by the clock.
fn header_lines(response: &Response) -> Vec<String> {
    let text = response.headers.to_string();
    let timeless = |line: &str| {
        if line.starts_with("age:") || line.starts_with("cache-status:") {
            line.replace(char::is_numeric, "")
        } else {
            line.to_owned()
        }
    };
    let mut lines: Vec<_> = text.lines().map(timeless).collect();
    lines.sort();
    lines
}

#[test]
fn a_steady_hit_has_the_status_headers_and_bytes_of_any_other() {
    let cors = ("Access-Control-Allow-Origin", "*");
    let cases: [(&[(&str, &str)], Value); 7] = [
        (&[], json!([])),
        (&[cors], json!([])),
        (&[cors, ("Access-Control-Expose-Headers", "X-A")], json!([])),
        (&[("Cache-Status", "shield; hit")], json!([])),
        (
            &[("Content-MD5", "AAAA"), ("CMSD-Static", "ot=v")],
            json!([]),
        ),
        (&[("X-Name", "caf\u{e9}")], json!([])),
        (&[("Server", "a")], json!(["Server:", "X-B: 1"])),
    ];
    for ((stored, added), rate) in cases.iter().zip(["100M", "unlimited"].iter().cycle()) {
        let origin = Origin::start();
        let parts = put_title(&origin, 100 * KIB);
        for (name, value) in *stored {
            origin.set_header(&path(1), name, value);
        }
        let origins = json!([{ "url": origin.url(), "response_headers": added }]);
        for rate in [*rate, "200M"] {
            let proxy = playing(Proxy::before_all(origins.clone()).set("link.rate", rate));
            for (name, value) in [
                ("Accept", "*/*"),
                ("Connection", "close"),
                ("Range", "bytes=0-"),
                ("Range", "bytes=7-20000"),
                ("Range", "bytes=-40000"),
            ] {
                let call = || proxy.get(&path(1)).by(BROWSER).header(name, value);

                let (short, is_steady) = send(&proxy, call());
                let (full, is_steady_too) = send(&proxy, call().header("Pragma", "x"));

                assert!(is_steady && !is_steady_too, "{stored:?} {rate} {value}");
                assert_eq!(short.status, full.status);
                assert_eq!(header_lines(&short), header_lines(&full));
                assert_same(&short.body, &full.body);
                assert!(name == "Range" || short.body == parts[1]);
                assert_eq!(
                    short.headers.get("cmsd-dynamic").is_some(),
                    rate != "unlimited"
                );
            }
        }
    }
}

#[test]
fn ranges_of_a_file_are_steady_with_a_link_rate_and_without() {
    for rate in ["unlimited", "100M"] {
        let origin = Origin::start();
        let film = origin.put_mp4("/v.mp4", 1000, 30);
        let proxy = Proxy::before(&origin.url()).set("link.rate", rate).start();
        proxy.watch("/v.mp4", &film);
        let mut random = fastrand::Rng::with_seed(1);

        for _ in 0..40 {
            let start = random.usize(1..film.len() - MIB);
            let range = start..start + [1, 16 * KIB, 100 * KIB, MIB][random.usize(..4)];
            let response = proxy.get("/v.mp4").by("a").range(range.clone()).send();
            response.assert_part(&film, range).assert_hit();
        }

        assert!(proxy.metric(STEADY) > 30, "{rate}");
    }
}

#[test]
fn whatever_needs_a_decision_still_gets_one_in_the_midst_of_steady_hits() {
    let origin = Origin::start();
    put_title(&origin, 100 * KIB);
    let origins = json!([{ "url": origin.url(), "deny": ["192.0.2.0/24"] }]);
    let setup = Proxy::before_all(origins).set("trusted_proxies", json!(["127.0.0.1/32"]));
    let proxy = playing(setup);
    let call = || {
        let call = proxy.get(&path(1)).by(BROWSER);
        call.header("X-Playback-Session-Id", "1")
    };
    let etag = call().send().header("etag").to_owned();

    for (name, value, status) in [
        ("If-None-Match", &*etag, 304),
        ("If-Match", "\"other\"", 412),
        ("Range", "bytes=999999-", 416),
        ("Range", "bytes=0-1,5-6", 206),
        ("Range", "bytes=9-1", 200),
        ("Cache-Control", "no-cache", 200),
        ("X-Forwarded-For", "192.0.2.1", 403),
        ("Origin", "http://elsewhere.example", 200),
    ] {
        assert!(send(&proxy, call()).1, "before {name}");
        let (response, is_steady) = send(&proxy, call().header(name, value));
        assert_eq!(
            (response.status, is_steady),
            (status, false),
            "{name}: {value}"
        );
    }

    let new = origin.put(&path(1), 90 * KIB);
    proxy.api("purge", &json!({ "url": path(1) })).send();
    call().send().assert_whole(&new);
}

#[test]
fn a_stale_part_is_revalidated_between_steady_hits() {
    let origin = Origin::start();
    put_title(&origin, 100 * KIB);
    origin.set_header(&path(2), "Cache-Control", "max-age=0");
    let proxy = playing(Proxy::before(&origin.url()));
    let get = |part| send(&proxy, proxy.get(&path(part)).by(BROWSER));

    assert!(get(1).1);
    get(2).0.assert_forwarded("stale");
    assert!(get(3).1);
}

#[test]
fn a_stranger_in_a_member_s_viewing_gets_no_steady_hit_on_a_guarded_file() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", MIB);
    origin.script(|exchange| {
        if exchange.request.headers.get("Cookie").is_none() {
            exchange.reply = Reply::new(401, "members only");
        }
        exchange.send()
    });
    let proxy = Proxy::before(&origin.url()).start();
    let call = || proxy.get("/v.mp4").by(BROWSER).range(1..200 * KIB);
    let whole = proxy.get("/v.mp4").header("Cookie", "member").send();
    whole.assert_whole(&film);
    proxy.settle();

    for _ in 0..3 {
        let member = call().header("Cookie", "member").send();
        member.assert_part(&film, 1..200 * KIB);
        assert_eq!(call().send().status, 401);
    }
}

#[test]
fn a_missing_part_ahead_is_prefetched_for_a_viewer_whose_hits_were_steady() {
    let origin = Origin::start();
    put_title(&origin, 100 * KIB);
    let proxy = playing(Proxy::before(&origin.url()));
    assert!(send(&proxy, proxy.get(&path(1)).by(BROWSER)).1);
    proxy.api("purge", &json!({ "url": path(4) })).send();

    proxy.get(&path(2)).by(BROWSER).send().assert_hit();

    wait_until("it is fetched again", || origin.times_asked(&path(4)) == 2);
}

#[test]
fn steady_hits_are_logged_and_counted_and_end_their_viewing() {
    let origin = Origin::start();
    put_title(&origin, 100 * KIB);
    let mut proxy = playing(Proxy::before(&origin.url()).set("log.access", "json"));
    let counts =
        || [STEADY, "strata_response_bytes_total{outcome=\"hit\"}"].map(|own| proxy.metric(own));
    let before = counts();

    for part in 1..PARTS {
        proxy.get(&path(part)).by(BROWSER).send();
    }

    assert_eq!(counts(), [before[0] + 7, before[1] + 700 * KIB]);
    assert_eq!(proxy.metric("strata_active_viewings"), 0);
    proxy.terminate();
    proxy.process.wait();
    let log = proxy.process.stdout();
    let line_of = |part| {
        let mut lines = log.lines().map(|line| line.parse::<Value>().unwrap());
        let mut line = lines.rfind(|line| line["target"] == path(part)).unwrap();
        for name in ["timestamp", "target", "ttfb_ms", "duration_ms"] {
            line.as_object_mut().unwrap().remove(name).unwrap();
        }
        line
    };
    assert_eq!(line_of(1), line_of(0));
}

fn request(method: &str, part: usize, more: &str) -> String {
    let target = path(part);
    format!("{method} {target} HTTP/1.1\r\nHost: a\r\nUser-Agent: {BROWSER}\r\n{more}\r\n")
}

#[test]
fn pipelined_requests_of_both_kinds_are_answered_in_order_however_they_are_cut() {
    let origin = Origin::start();
    let parts = put_title(&origin, 70 * KIB);
    let proxy = playing(Proxy::before(&origin.url()));
    for seed in 0..20 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut wire, mut expected) = (String::new(), Vec::new());
        for _ in 0..12 {
            let (part, smuggled) = (random.usize(1..PARTS - 1), request("GET", 0, ""));
            let (method, more, body) = match random.u8(..12) {
                0 => ("HEAD", String::new(), ""),
                1 | 2 => ("GET", "Pragma: x\r\n".into(), ""),
                3 => ("GET", format!("Cookie: {}\r\n", "a".repeat(5000)), ""),
                4 if seed % 4 == 0 => {
                    let length = format!("Content-Length: {}\r\n", smuggled.len());
                    ("GET", length, &*smuggled)
                }
                _ => ("GET", String::new(), ""),
            };
            wire += &(request(method, part, &more) + body);
            expected.push(if method == "GET" {
                &parts[part][..]
            } else {
                &[]
            });
        }
        wire += &request("GET", 1, "Connection: close\r\n");
        expected.push(&parts[1]);

        let (mut connection, mut all) = (proxy.connect(), Vec::new());
        let mut socket = connection.get_ref().try_clone().unwrap();
        std::thread::scope(|scope| {
            scope.spawn(move || {
                let pieces = wire
                    .as_bytes()
                    .chunks([50, 300, 100_000][seed as usize % 3]);
                // hyper may close a connection whose request had a body that nobody read.
                pieces
                    .into_iter()
                    .try_for_each(|piece| socket.write_all(piece))
            });
            let _may_be_reset = connection.read_to_end(&mut all);
        });

        let (mut rest, mut answered) = (&all[..], 0);
        while let Some(end) = rest.windows(4).position(|four| four == b"\r\n\r\n") {
            assert!(rest.starts_with(b"HTTP/1.1 200"), "seed {seed}");
            let body;
            (body, rest) =
                rest[end + 4..].split_at(expected[answered].len().min(rest.len() - end - 4));
            assert!(expected[answered].starts_with(body), "seed {seed}");
            answered += 1;
        }
        assert!(answered == expected.len() || seed % 4 == 0, "seed {seed}");
    }
    // hyper answers all that it has read, so most are its.
    assert!(proxy.metric(STEADY) > 0);
}

/// A steady response that is far from sent, since its client has not read.
fn stall(proxy: &Proxy) -> impl FnOnce() -> std::io::Result<Response> + use<> {
    let before = proxy.metric(STEADY);
    let download = proxy.get(&path(1)).by(BROWSER).open();
    assert_eq!(proxy.metric(STEADY), before + 1);
    || download.try_finish()
}

#[test]
fn a_steady_response_to_a_client_that_has_stopped_reading_is_dropped_drained_or_cut_as_any_other() {
    let origin = Origin::start();
    let parts = put_title(&origin, 8 * MIB);
    let proxy = playing(Proxy::before(&origin.url()));

    let finish = stall(&proxy);
    proxy.terminate();
    finish().unwrap().assert_whole(&parts[1]);

    let proxy = proxy.stop().set("limits.write_timeout", "1s").start();
    begin(&proxy, BROWSER);
    let finish = stall(&proxy);
    proxy.settle();
    assert!(finish().is_err());

    let finish = stall(&proxy);
    for path in proxy.setup.object_files() {
        let file = File::options().write(true).open(path).unwrap();
        let length = file.metadata().unwrap().len();
        file.set_len(length.min(7 * MIB as u64)).unwrap();
    }
    assert!(finish().is_err());
    proxy
        .get(&path(1))
        .by(BROWSER)
        .send()
        .assert_whole(&parts[1]);
}
