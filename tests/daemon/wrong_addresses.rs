//! A URL without its scheme, at the wrong port or with a misspelt parameter gets a message that says so.

use crate::packed::fixtures::{self, Title};
use crate::support::{Nginx, Proxy, assert_contains};

#[test]
fn a_url_without_a_scheme_is_not_taken_for_a_missing_file() {
    let setup = Proxy::unconfigured();
    for url in ["127.0.0.1:8080/a.strata", "localhost/a.strata"] {
        for command in ["inspect", "play"] {
            assert_contains(&setup.fail(&[command, url]), &format!("write http://{url}"));
        }
    }
    assert_contains(&setup.fail(&["inspect", "a.strata/"]), "manifest.json");
}

#[test]
fn play_tells_the_http_port_from_the_rtsp_port() {
    let nginx = Nginx::serve(fixtures::folder());
    let mut proxy = Proxy::before(&nginx.url())
        .set("rtsp.listen", "127.0.0.1:0")
        .start();
    let (http, rtsp) = (
        proxy.address,
        proxy.process.announced("listening on rtsp://"),
    );

    for (url, message) in [
        (format!("rtsp://{http}/a.mp4"), "speaks HTTP, not RTSP"),
        (format!("http://{rtsp}/a.mp4"), "begin the URL with rtsp://"),
    ] {
        assert_contains(&proxy.setup.fail(&["play", &url]), message);
    }
}

#[test]
fn a_misspelt_parameter_of_a_packed_title_is_served_and_the_nearest_is_named() {
    let (title, nginx) = (
        Title::of("pyramid", "temporal"),
        Nginx::serve(fixtures::folder()),
    );
    let proxy = Proxy::before(&nginx.url()).start();

    for (query, nearest) in [
        ("layer=1", Some("layers")),
        ("token=x&Rate=1M", Some("rate")),
        ("bitrate=1M", Some("rate")),
        ("qualtiy=1", Some("quality")),
        ("token=x&date=1&v=2", None),
        ("layers=1&layer=b", None),
    ] {
        let target = title.target(&format!("stream.mp4?{query}"));
        let response = proxy.call("HEAD", &target).send();
        let hint = response.headers.get("strata-hint");
        let named = hint.and_then(|hint| hint.rsplit(' ').next());
        let expected = nearest.map(|name| format!("{name}?"));
        assert_eq!(
            (response.status, named),
            (200, expected.as_deref()),
            "{query}"
        );
    }
    proxy.wait_for_log("did you mean layers?");
}
