//! What strata cannot understand or budget, it says once in its log, with the URL and the reason.

use crate::support::films::{HLS, master, on_link, playlist};
use crate::support::{MIB, Origin, assert_contains};

#[test]
fn each_is_logged_once_and_without_its_query() {
    let origin = Origin::start();
    let short = playlist(2, 10);
    for (path, text) in [
        ("/large.m3u8", format!("{short}#{}", " ".repeat(8 * MIB))),
        ("/wide.m3u8", master(&Vec::from_iter(1..600))),
        (
            "/variables.m3u8",
            short.replace(
                "#EXTM3U\n",
                "#EXTM3U\n#EXT-X-DEFINE:NAME=\"a\",VALUE=\"b\"\n",
            ),
        ),
        ("/broken.m3u8", "<html>".into()),
        (
            "/elsewhere.m3u8",
            short.replace(",\n", ",\nhttps://cdn.example/"),
        ),
        ("/sound.m3u8", short.clone()),
    ] {
        origin.put_text(path, HLS, &text);
    }
    origin.put("/noise.avi", MIB);
    origin.put("/private.mp4", MIB);
    origin.set_header("/private.mp4", "Cache-Control", "private");
    let mut proxy = on_link(&origin).set("link.rate", "900M").start();
    let expected = [
        ("/large.m3u8", "larger than 8 MiB"),
        ("/wide.m3u8", "more than 512 renditions"),
        ("/variables.m3u8", "EXT-X-DEFINE"),
        ("/broken.m3u8", "malformed"),
        ("/elsewhere.m3u8", "points to another host"),
        ("/noise.avi", "bitrate cannot be read"),
        ("/private.mp4", "is not cacheable (private)"),
    ];

    for path in expected
        .map(|(path, _)| path)
        .iter()
        .chain(&["/sound.m3u8"])
    {
        for token in ["secret1", "secret2"] {
            assert_eq!(
                proxy.get(&format!("{path}?token={token}")).send().status,
                200
            );
        }
    }

    proxy.process.stop();
    let log = proxy.process.stderr();
    for (path, reason) in expected {
        let lines: Vec<_> = log.lines().filter(|line| line.contains(path)).collect();
        assert_eq!(lines.len(), 1, "{path} in {log}");
        assert_contains(lines[0], reason);
    }
    assert!(
        !log.contains("secret") && !log.contains("/sound.m3u8"),
        "{log}"
    );
}
