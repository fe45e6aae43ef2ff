//! What an operator sees: probes, metrics and the access log.

use serde_json::{Value, json};

use crate::support::tools::promtool_check_metrics;
use crate::support::{KIB, MIB, Origin, Proxy, assert_contains, wait_for};

#[test]
fn probes_answer_on_the_admin_listener_alone() {
    let origin = Origin::start();
    let proxy = Proxy::before(&origin.url()).start();

    for path in ["/healthz", "/readyz", "/metrics"] {
        assert_eq!(proxy.admin_get(path).send().status, 200);
        assert_eq!(proxy.get(path).send().text(), "no such file");
    }
    assert_eq!(proxy.admin_get("/v.mp4").send().status, 404);
}

#[test]
fn promtool_accepts_the_metrics() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", MIB);
    let proxy = Proxy::before(&origin.url()).start();
    proxy.watch("/v.mp4", &film);

    let page = proxy.admin_get("/metrics").send();

    assert_contains(page.header("content-type"), "text/plain");
    assert_contains(&page.text(), "# TYPE strata_origin_bytes_total counter");
    promtool_check_metrics(&page.body);
}

#[test]
fn metrics_add_up_to_what_happened() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", MIB);
    let proxy = Proxy::before(&origin.url())
        .set("cache.size", "100MiB")
        .start();

    for _ in 0..3 {
        proxy.watch("/v.mp4", &film);
    }
    let refusal = proxy.call("POST", "/form").send();
    proxy.settle();

    for (series, value) in [
        ("strata_requests_total{outcome=\"miss\"}", 1),
        ("strata_requests_total{outcome=\"hit\"}", 2),
        ("strata_requests_total{outcome=\"pass\"}", 1),
        ("strata_response_bytes_total{outcome=\"miss\"}", MIB),
        ("strata_response_bytes_total{outcome=\"hit\"}", 2 * MIB),
        (
            "strata_response_bytes_total{outcome=\"pass\"}",
            refusal.body.len(),
        ),
        ("strata_origin_bytes_total", origin.bytes_sent()),
        ("strata_origin_requests_total", origin.requests().len()),
        ("strata_viewings_total", 3),
        ("strata_delayed_starts_total", 1),
        ("strata_first_byte_seconds_count", 4),
        ("strata_evictions_total", 0),
        ("strata_buffer_bytes", 0),
        ("strata_cache_limit_bytes", 100 * MIB),
    ] {
        assert_eq!(proxy.metric(series), value, "{series}");
    }
    assert!((MIB..MIB + 64 * KIB).contains(&proxy.metric("strata_cache_bytes")));
}

/// Waits for line `number` of the access log, counting from 0.
#[track_caller]
fn logged(proxy: &Proxy, number: usize) -> String {
    wait_for("a line in the access log", || {
        let log = proxy.process.stdout();
        let line = log.split_inclusive('\n').nth(number)?;
        line.strip_suffix('\n').map(str::to_owned)
    })
}

#[test]
fn the_text_log_has_a_line_for_each_request() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 12_345);
    let proxy = Proxy::before(&origin.url()).start();

    proxy.watch("/v.mp4", &film);
    proxy.watch("/v.mp4", &film);

    for (number, outcome) in ["miss", "hit"].into_iter().enumerate() {
        for part in ["127.0.0.1", "GET", "/v.mp4", "200", "12345", outcome] {
            assert_contains(&logged(&proxy, number), part);
        }
    }
}

#[test]
fn the_json_log_has_flat_fields() {
    let origin = Origin::start();
    origin.put("/v.mp4", MIB);
    let proxy = Proxy::before(&origin.url())
        .set("log.access", "json")
        .start();

    proxy
        .get("/v.mp4?cut=1")
        .range(0..100)
        .by("a \"quoted\" player")
        .send();

    let line: Value = serde_json::from_str(&logged(&proxy, 0)).unwrap();
    let expected = json!({
        "client": "127.0.0.1", "method": "GET", "target": "/v.mp4?cut=1", "range": "bytes=0-99",
        "user_agent": "a \"quoted\" player", "status": 206, "bytes": 100, "outcome": "miss",
        "complete": true,
    });
    for (field, value) in expected.as_object().unwrap() {
        assert_eq!(&line[field], value, "{field} in {line}");
    }
    humantime::parse_rfc3339(line["timestamp"].as_str().unwrap()).unwrap();
    assert!(line["ttfb_ms"].as_f64().unwrap() <= line["duration_ms"].as_f64().unwrap());
}

#[test]
fn a_viewer_who_leaves_is_logged_with_the_bytes_they_were_sent() {
    let origin = Origin::start();
    origin.put("/v.mp4", MIB);
    let _gate = origin.hold("/v.mp4", KIB..MIB);
    let proxy = Proxy::before(&origin.url())
        .set("log.access", "json")
        .start();

    proxy.get("/v.mp4").open().read(KIB);

    let line: Value = serde_json::from_str(&logged(&proxy, 0)).unwrap();
    assert_eq!(
        (&line["complete"], &line["bytes"]),
        (&json!(false), &json!(KIB))
    );
}

#[test]
fn at_exit_the_log_is_complete_unless_it_is_off() {
    for (format, lines) in [("text", 20), ("json", 20), ("off", 0)] {
        let origin = Origin::start();
        origin.put("/v.mp4", KIB);
        let mut proxy = Proxy::before(&origin.url())
            .set("log.access", format)
            .start();

        for _ in 0..20 {
            proxy.get("/v.mp4").send();
        }
        proxy.terminate();
        proxy.process.wait();

        assert_eq!(proxy.process.stdout().lines().count(), lines, "{format}");
    }
}
