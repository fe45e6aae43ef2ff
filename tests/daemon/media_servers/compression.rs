//! Text crosses the link compressed, and media does not.

use std::fs;

use tempfile::TempDir;

use crate::support::films::{HLS, playlist};
use crate::support::{KIB, MIB, Nginx, Origin, Proxy, Response, assert_same, gunzip, wait_until};

fn compressing() -> Origin {
    let origin = Origin::start();
    origin.script(|exchange| {
        exchange.compress_if_offered();
        exchange.send()
    });
    origin
}

/// The content, if it has a coding that these `codings` allow.
fn decoded(response: &Response, codings: &str) -> Vec<u8> {
    match response.headers.get("Content-Encoding") {
        None => response.body.clone(),
        Some("gzip") if codings.starts_with("gzip,") => gunzip(&response.body),
        Some(other) => panic!("{other} for a client that accepts {codings:?}"),
    }
}

#[test]
fn text_crosses_the_link_compressed_and_each_client_gets_a_coding_that_it_accepts() {
    let (origin, script) = (compressing(), "let answer = 42;\n".repeat(30_000));
    let proxy = Proxy::before(&origin.url()).start();
    for control in ["max-age=600", "no-store"] {
        for (name, content_type, text) in [
            ("app.js", "text/javascript", &script),
            ("style.css", "text/css", &script),
            ("Items", "application/json", &script),
            ("en.vtt", "text/vtt", &script),
            ("index.m3u8", HLS, &playlist(3000, 4)),
        ] {
            let path = format!("/{control}/{name}");
            origin.put_text(&path, content_type, text);
            origin.set_header(&path, "Cache-Control", control);

            for (round, codings) in ["", "gzip, br", "br", "gzip;q=0"].into_iter().enumerate() {
                let cost = origin.cost_of(|| {
                    let response = proxy.get(&path).header("Accept-Encoding", codings).send();
                    assert_same(&decoded(&response, codings), text.as_bytes());
                });
                let is_hit = round > 0 && control != "no-store";
                assert!(
                    cost < if is_hit { 1 } else { text.len() / 4 },
                    "{path}: {cost} bytes"
                );
                proxy.settle();
            }
        }
    }
}

#[test]
fn a_compressed_playlist_is_understood_and_served_in_ranges() {
    let origin = compressing();
    origin.put_hls("a", &[1000]);
    let (proxy, text) = (Proxy::before(&origin.url()).start(), playlist(60, 10));

    // As ffmpeg asks for it.
    let list = proxy
        .get("/a/1000/index.m3u8")
        .header("Range", "bytes=0-")
        .send();
    list.assert_part(text.as_bytes(), 0..text.len());
    assert!(origin.bytes_sent() < text.len() / 2);

    proxy
        .get("/a/1000/index.m3u8")
        .range(5..50)
        .send()
        .assert_part(text.as_bytes(), 5..50)
        .assert_hit();
    let reload = proxy
        .get("/a/1000/index.m3u8")
        .header("Cache-Control", "no-cache");
    assert_eq!(
        origin.cost_of(|| reload.send().assert_whole(text.as_bytes()).status),
        0
    );
    proxy.viewer("ann", "a").play(1000, 0);
    wait_until("the next part is prefetched", || {
        origin.times_asked("/1.ts") == 1
    });
}

#[test]
fn media_and_ranges_stay_uncompressed() {
    let origin = compressing();
    let films = ["/v.mp4", "/stream"].map(|path| (path, origin.put(path, MIB)));
    let text = "text ".repeat(KIB);
    origin.put_text("/a.txt", "text/plain", &text);
    let proxy = Proxy::before(&origin.url()).start();
    let get = |path| proxy.get(path).header("Accept-Encoding", "gzip");

    get("/a.txt")
        .range(7..99)
        .send()
        .assert_part(text.as_bytes(), 7..99);
    for (path, film) in &films {
        get(path).send().assert_whole(film);
        get(path).range(7..99).send().assert_part(film, 7..99);
    }

    let requests = origin.requests().into_iter();
    let offers = requests.filter(|seen| seen.headers.get("Accept-Encoding") == Some("gzip"));
    assert_eq!(Vec::from_iter(offers.map(|seen| seen.target)), ["/stream"]);
}

#[test]
fn a_damaged_compressed_body_is_cut_and_not_kept() {
    let origin = Origin::start();
    let text = "text ".repeat(100 * KIB);
    origin.put_text("/a.txt", "text/plain", &text);
    origin.script(|exchange| {
        exchange.compress_if_offered();
        let mut body = exchange.reply.body.to_vec();
        *body.iter_mut().rev().nth(5).unwrap() ^= 1;
        exchange.reply.body = body.into();
        exchange.send()
    });
    let proxy = Proxy::before(&origin.url()).start();

    let damaged = proxy.get("/a.txt").open().try_finish();
    assert!(!damaged.is_ok_and(|response| response.status == 200));

    origin.script(|exchange| exchange.send());
    proxy.watch("/a.txt", text.as_bytes());
}

#[test]
fn nginx_compresses_for_strata_as_it_does_for_a_browser() {
    let (folder, script) = (TempDir::new().unwrap(), "let answer = 42;\n".repeat(30_000));
    fs::write(folder.path().join("app.js"), &script).unwrap();
    let nginx = Nginx::serve_compressed(folder.path());
    let proxy = Proxy::before(&nginx.url()).start();

    proxy.watch("/app.js", script.as_bytes());

    assert!(proxy.metric("strata_origin_bytes_total") < script.len() / 4);
}
