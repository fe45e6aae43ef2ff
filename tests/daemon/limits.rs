//! Clients that ask too much, too slowly or in bad taste get a clear refusal, and harm nobody.

use std::io::{Read, Write};
use std::time::Duration;
use std::{fs, thread};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::{Value, json};

use crate::support::tools::{curl, promtool_check_metrics};
use crate::support::{Connection, KIB, MIB, Origin, Proxy, assert_contains, wait_until};

fn send(proxy: &Proxy, bytes: &[u8]) -> Connection {
    let mut connection = proxy.connect();
    connection.get_mut().write_all(bytes).unwrap();
    connection
}

/// All that comes until the proxy closes the connection.
fn rest(mut connection: Connection) -> String {
    let mut bytes = Vec::new();
    connection.read_to_end(&mut bytes).unwrap();
    String::from_utf8_lossy(&bytes).into()
}

#[test]
fn a_request_within_the_default_limits_is_served_and_one_past_them_refused() {
    let origin = Origin::start();
    origin.put("/v.mp4", KIB);
    let proxy = Proxy::before(&origin.url()).start();
    let cookie = |size| proxy.get("/v.mp4").header("Cookie", &"c".repeat(size));
    let url = |size: usize| proxy.get(&format!("{:q<size$}", "/v.mp4?"));
    let fields = |count| {
        (0..count).fold(proxy.get("/v.mp4"), |call, number| {
            call.header(&format!("X-{number}"), "1")
        })
    };
    let ranges = |count| {
        let ranges: Vec<_> = (0..count).map(|n| format!("{0}-{0}", 2 * n)).collect();
        let header = format!("bytes={}", ranges.join(","));
        proxy.get("/v.mp4").header("Range", &header)
    };

    for (within, past, statuses) in [
        (cookie(31 * KIB), cookie(33 * KIB), [200, 431]),
        (fields(99), fields(100), [200, 431]),
        (url(8 * KIB), url(8 * KIB + 1), [200, 414]),
        (ranges(16), ranges(17), [206, 416]),
    ] {
        assert_eq!([within, past].map(|call| call.send().status), statuses);
    }
}

#[test]
fn what_is_not_a_sound_request_never_reaches_the_origin() {
    let origin = Origin::start();
    let proxy = Proxy::before(&origin.url()).start();

    for (head, status) in [
        ("TRACE / HTTP/1.1\r\nHost: a", "501"),
        ("OPTIONS * HTTP/1.1\r\nHost: a", "400"),
        ("GET /a\0b HTTP/1.1\r\nHost: a", "400"),
        ("GET /a/%2E%2e%2Fb HTTP/1.1\r\nHost: a", "400"),
        ("GET / HTTP/1.1\r\nHost: a\r\nName : value", "400"),
        ("GET / HTTP/1.1\r\nHost: a\r\nHost: b", "400"),
        (
            "PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\nContent-Length: 2",
            "400",
        ),
    ] {
        let request = format!("{head}\r\nConnection: close\r\n\r\n");
        let response = rest(send(&proxy, request.as_bytes()));
        assert_eq!(response.split(' ').nth(1), Some(status), "{head}");
    }
    assert_eq!(origin.connections(), 0);
}

#[test]
fn connections_past_a_limit_are_refused_until_one_closes() {
    for (limit, status) in [
        ("limits.connections", 503),
        ("limits.connections_per_client", 429),
    ] {
        let origin = Origin::start();
        let film = origin.put("/v.mp4", KIB);
        let proxy = Proxy::before(&origin.url()).set(limit, 2).start();
        let [first, _second] = [(); 2].map(|()| proxy.connect());
        proxy.wait_for_metric("strata_connections", 2);

        let refusal = proxy.get("/v.mp4").send();

        assert_eq!(
            (refusal.status, refusal.header("retry-after")),
            (status, "5")
        );
        assert_eq!(proxy.metric("strata_refused_connections_total"), 1);
        drop(first);
        proxy.wait_for_metric("strata_connections", 1);
        proxy.get("/v.mp4").send().assert_whole(&film);
    }
}

#[test]
fn the_limit_per_client_spares_other_clients_and_trusted_proxies() {
    for (trusted, client) in [("127.0.0.9", "127.0.0.2"), ("127.0.0.1", "127.0.0.1")] {
        let origin = Origin::start();
        let film = origin.put("/v.mp4", KIB);
        let proxy = Proxy::before(&origin.url())
            .set("limits.connections_per_client", 1)
            .set("trusted_proxies", [trusted])
            .start();
        let _first = proxy.connect();

        assert_eq!(curl(&proxy.url("/v.mp4"), &["--interface", client]), film);
    }
}

#[test]
fn an_idle_connection_is_closed() {
    let origin = Origin::start();
    let setup = Proxy::before(&origin.url());
    let proxy = setup.set("limits.idle_timeout", "500ms").start();

    let unused = proxy.connect();
    let used = send(&proxy, b"GET / HTTP/1.1\r\nHost: a\r\n\r\n");

    assert_eq!(rest(unused), "");
    assert_contains(&rest(used), "no such file");
}

#[test]
fn a_head_that_trickles_in_is_given_up() {
    let origin = Origin::start();
    let setup = Proxy::before(&origin.url()).set("limits.header_size", "16MiB");
    let proxy = setup.set("limits.read_timeout", "200ms").start();

    let mut slow = send(&proxy, b"GET / HTTP/1.1\r\nName: ");

    wait_until("the connection is closed", || {
        slow.get_mut().write_all(b"a").is_err()
    });
}

#[test]
fn an_upload_that_stalls_is_given_up_and_not_held_against_the_origin() {
    let (origin, fallback) = (Origin::start(), Origin::start());
    let film = origin.put("/v.mp4", KIB);
    let origins = json!([{ "url": origin.url(), "fallbacks": [fallback.url()] }]);
    let setup = Proxy::before_all(origins).set("upstream.read_timeout", "1h");
    let proxy = setup.set("limits.read_timeout", "500ms").start();

    let head = b"PUT /a HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\nhalf";
    let response = rest(send(&proxy, head));

    assert_contains(&response, "HTTP/1.1 408");
    proxy.watch("/v.mp4", &film);
}

#[test]
fn time_spent_waiting_for_the_origin_is_not_held_against_the_client() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", KIB);
    origin.script(|exchange| {
        thread::sleep(Duration::from_secs(1));
        exchange.send()
    });
    let proxy = Proxy::before(&origin.url())
        .set("limits.idle_timeout", "400ms")
        .set("limits.read_timeout", "400ms")
        .set("limits.write_timeout", "400ms")
        .start();

    proxy.watch("/v.mp4", &film);
}

/// The bytes that the kernel holds for each of the proxy's viewers.
fn send_queues(proxy: &Proxy) -> Vec<usize> {
    let local = format!(":{:04X}", proxy.address.port());
    let table = fs::read_to_string("/proc/net/tcp").unwrap();
    let rows = table
        .lines()
        .map(|row| row.split_whitespace().collect::<Vec<_>>());
    rows.filter(|row| row[1].ends_with(&local))
        .map(|row| usize::from_str_radix(&row[4][..8], 16).unwrap())
        .collect()
}

#[test]
fn a_crowd_that_stops_reading_holds_up_nobody_and_little_memory() {
    const CROWD: usize = 1000;
    let maximum = getrlimit(Resource::Nofile).maximum;
    let current = maximum;
    setrlimit(Resource::Nofile, Rlimit { current, maximum }).unwrap();
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 8 * MIB);
    let proxy = Proxy::before(&origin.url()).start();

    let mut stalled: Vec<_> = (0..CROWD).map(|_| proxy.get("/v.mp4").open()).collect();

    proxy.get("/v.mp4").send().assert_whole(&film);
    let queued: usize = send_queues(&proxy).iter().sum();
    assert!(queued < CROWD * 512 * KIB, "{queued} bytes");
    stalled.pop().unwrap().finish().assert_whole(&film);
}

#[test]
fn a_client_that_stops_reading_is_dropped_with_all_that_was_queued_for_it() {
    let origin = Origin::start();
    let [cached, ..] = ["/cached", "/cold", "/relayed"].map(|path| origin.put(path, 32 * MIB));
    origin.set_header("/relayed", "Cache-Control", "no-store");
    // The room for a head is also how much is queued before a body is no longer polled.
    for queue in ["8KiB", "16MiB"] {
        let setup = Proxy::before(&origin.url()).set("limits.header_size", queue);
        let proxy = setup.set("policy", "lru").start();
        proxy.watch("/cached", &cached);
        let proxy = proxy.stop().set("limits.write_timeout", "500ms").start();

        let stalled = ["/cached", "/cold", "/relayed"].map(|path| proxy.get(path).open());

        proxy.settle();
        assert!(send_queues(&proxy).iter().all(|&bytes| bytes == 0));
        for response in stalled {
            assert!(response.try_finish().is_err());
        }
    }
}

#[test]
fn a_client_that_reads_slowly_is_not_taken_for_one_that_has_stopped() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 32 * MIB);
    let setup = Proxy::before(&origin.url());
    let proxy = setup.set("limits.write_timeout", "2s").start();
    let mut slow = proxy.get("/v.mp4").open();

    for _ in 0..40 {
        slow.read(32 * KIB);
        thread::sleep(Duration::from_millis(100));
    }

    slow.finish().assert_whole(&film);
}

#[test]
fn running_out_of_descriptors_degrades_service_and_does_not_end_it() {
    let origin = Origin::start();
    let [cached, cold] = ["/cached.mp4", "/cold.mp4"].map(|path| origin.put(path, MIB));
    let proxy = Proxy::before(&origin.url()).start();
    proxy.watch("/cached.mp4", &cached);
    let proxy = proxy.restart();
    let mut viewer = proxy.connect();
    proxy.wait_for_metric("strata_connections", 1);

    let plenty = proxy.process.limit(Resource::Nofile, Some(0));
    let queued = send(&proxy, b"GET /a HTTP/1.0\r\n\r\n");
    for path in ["/cached.mp4", "/cold.mp4"] {
        let refusal = proxy.get(path).send_over(&mut viewer);
        assert_eq!((refusal.status, refusal.header("retry-after")), (503, "5"));
    }
    proxy.process.limit(Resource::Nofile, plenty);

    assert_contains(&rest(queued), "no such file");
    drop(viewer);
    proxy.watch("/cached.mp4", &cached).assert_hit();
    proxy.watch("/cold.mp4", &cold);
    assert_eq!(proxy.metric("strata_corrupt_blocks_total"), 0);
}

#[test]
fn blocks_in_transit_keep_to_their_memory() {
    let origin = Origin::start();
    let proxy = Proxy::before(&origin.url())
        .set("cache.size", "1MiB")
        .set("cache.memory", "4MiB")
        .start();

    let paused = [0, 1, 2, 3].map(|number| {
        let path = format!("/{number}.mp4");
        let film = origin.put(&path, 12 * MIB);
        let mut download = proxy.get(&path).open();
        download.read(3 * MIB);
        (download, film)
    });

    origin.wait_for_quiet();
    assert!((MIB..=4 * MIB).contains(&proxy.metric("strata_buffer_bytes")));
    for (download, film) in paused {
        download.finish().assert_whole(&film);
    }
}

#[test]
fn open_files_and_maps_keep_to_their_setting() {
    let origin = Origin::start();
    let setup = Proxy::before(&origin.url());
    let proxy = setup.set("cache.max_open_files", 4).start();
    let paths = (0..12).map(|number| format!("/{number}.mp4"));
    let films: Vec<_> = paths.map(|path| (origin.put(&path, MIB), path)).collect();

    for (film, path) in films.iter().chain(&films) {
        proxy.watch(path, film);
    }

    let maps = fs::read_to_string(format!("/proc/{}/maps", proxy.process.id())).unwrap();
    assert!((1..=4).contains(&maps.matches("strata-cache/objects").count()));
    assert_eq!(origin.bytes_sent(), films.len() * MIB);
}

#[test]
fn without_room_for_a_map_hits_are_copied() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 64 * MIB);
    let proxy = Proxy::before(&origin.url()).set("policy", "lru").start();
    let read = |proxy: &Proxy, start| {
        let range = start..start + 100 * KIB;
        let response = proxy.get("/v.mp4").range(range.clone()).send();
        response.assert_part(&film, range).is_hit()
    };
    read(&proxy, 40 * MIB);
    let proxy = proxy.restart();
    let about = |file| fs::read_to_string(format!("/proc/{}/{file}", proxy.process.id())).unwrap();
    let pages: usize = about("statm").split(' ').next().unwrap().parse().unwrap();

    // That segment's map would take 32 MiB.
    let room = pages * rustix::param::page_size() + 24 * MIB;
    proxy.process.limit(Resource::As, Some(room as u64));

    assert!(read(&proxy, 40 * MIB));
    assert!(!about("maps").contains("strata-cache/objects"));
}

#[test]
fn request_text_stays_text_in_logs_metrics_headers_and_file_names() {
    const TARGET: &str = "/..%20%0d%0aX-Forged:%201%00\"\u{202e}\u{85}{a}.mp4";
    const AGENT: &str = "x\" status=500 \\\t\u{9b}31m\u{85}";
    for format in ["text", "json"] {
        let origin = Origin::start();
        let film = origin.put(TARGET, MIB);
        origin.script(|exchange| {
            if exchange.reply.offset == 0 {
                exchange.send()?;
            }
            exchange.hang_up()
        });
        let setup = Proxy::before(&origin.url()).set("upstream.retries", 0);
        let mut proxy = setup.set("log.access", format).start();

        let served = proxy.get(TARGET).by(AGENT).range(0..1).send();
        let failed = proxy.get(TARGET).by(AGENT).range(MIB - 1..MIB).send();

        served.assert_part(&film, 0..1);
        assert_eq!(failed.status, 502);
        assert!(
            [served, failed]
                .iter()
                .all(|r| r.headers.get("x-forged").is_none())
        );
        let metrics = proxy.admin_get("/metrics").send();
        promtool_check_metrics(&metrics.body);
        assert!(!metrics.text().contains("Forged"));
        proxy.terminate();
        proxy.process.wait();
        for file in proxy.setup.object_files() {
            let name = file
                .file_name()
                .unwrap()
                .to_str()
                .unwrap()
                .replace("head", "");
            assert!(name.chars().all(|c| c.is_ascii_hexdigit() || c == '.'));
        }
        let (access, own) = (proxy.process.stdout(), proxy.process.stderr());
        let is_unsafe = |c: char| c.is_control() && c != '\n' || c == '\u{202e}';
        assert!(
            !access.contains(is_unsafe) && !own.contains(is_unsafe),
            "{access:?} {own:?}"
        );
        assert_eq!(access.lines().count(), 2);
        if format == "json" {
            let line: Value = access.lines().next().unwrap().parse().unwrap();
            assert_eq!([&line["target"], &line["user_agent"]], [TARGET, AGENT]);
        } else {
            assert_contains(&access, r#"x\" status=500 \\"#);
        }
    }
}
