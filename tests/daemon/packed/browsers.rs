//! Headless Chromium as the viewer, driven by the scripts in `tests/browser`.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use super::PackedSite;
use super::fixtures::{self, Title, clip, ffmpeg_with, titles};
use crate::support::tools::browse;
use crate::support::{Process, Proxy};

/// A page on the proxy's own site, for scripts to run in.
pub fn blank_page(site: &PackedSite) -> String {
    fixtures::once("blank.txt", |path| fs::write(path, "blank").unwrap());
    site.proxy.url("/blank.txt")
}

fn play_and_seek(site: &PackedSite, source: &Path, streams: &[Value]) {
    let source = format!("/{}", source.file_name().unwrap().display());
    browse(
        "streams.mjs",
        &json!({ "page": blank_page(site), "source": source, "streams": streams }),
    );
}

/// As MP4 with each of `counts` of layers, and through hls.js on each of the first `rungs`.
fn play_and_seek_all(mode: &'static str, counts: &[usize], rungs: usize) {
    let site = PackedSite::start();
    for title in titles(mode) {
        let (widths, has_audio) = (title.each("width"), !title.info["sound"].is_null());
        let files = counts.iter().filter(|count| **count <= widths.len()).map(|count| {
            json!({ "url": title.stream("layers", *count), "width": widths[count - 1], "sound": has_audio })
        });
        let ladder = (0..rungs.min(widths.len())).map(|rung| {
            json!({ "url": title.target("master.m3u8"), "rung": rung, "width": widths[rung], "sound": has_audio })
        });
        play_and_seek(
            &site,
            &title.source,
            &files.chain(ladder).collect::<Vec<_>>(),
        );
    }
}

#[test]
fn chromium_plays_and_seeks_temporal_layers() {
    play_and_seek_all("temporal", &[1, 2, 3], 3);
}

#[test]
fn chromium_plays_and_seeks_spatial_layers() {
    play_and_seek_all("spatial", &[1, 2, 3], 3);
}

#[test]
fn chromium_plays_and_seeks_the_base_of_fgs() {
    play_and_seek_all("fgs", &[1, 9], 1);
    play_and_seek_all("mc-fgs", &[9], 1);
}

#[test]
fn chromium_follows_redirects_and_changes_rungs_while_it_plays() {
    let (site, title) = (PackedSite::start(), Title::of("pyramid", "spatial"));

    play_and_seek(
        &site,
        &title.source,
        &[
            json!({ "url": title.stream("quality", 2), "width": 160, "sound": true }),
            json!({ "url": title.target("master.m3u8"), "rung": 0, "then": 2, "width": 320, "sound": true }),
        ],
    );
}

#[test]
fn hls_js_plays_and_seeks_an_ordinary_title_in_ts_and_in_fmp4() {
    let (site, source) = (PackedSite::start(), clip("pyramid"));
    let streams = ["mpegts", "fmp4"].map(|kind| {
        fixtures::once(kind, |folder| {
            fs::create_dir(folder).unwrap();
            let options = "-c copy -hls_time 2 -hls_playlist_type vod -master_pl_name master.m3u8 -hls_segment_type";
            let mut ffmpeg = ffmpeg_with("-i");
            ffmpeg.arg(&source).args(options.split(' ')).arg(kind);
            Process::output_of(ffmpeg.arg(folder.join("media.m3u8")));
        });
        json!({ "url": format!("/{kind}/master.m3u8"), "rung": 0, "width": 320, "sound": true })
    });

    play_and_seek(&site, &source, &streams);
}

#[test]
fn the_player_page_sharpens_with_the_slider_and_shows_what_the_cache_had() {
    move_the_slider(&Title::of("pyramid", "fgs"));
}

#[test]
fn the_player_page_does_the_same_with_mc_fgs() {
    move_the_slider(&Title::of("pyramid", "mc-fgs"));
}

#[test]
fn the_pages_decoder_gives_the_pictures_of_the_test_vectors() {
    let site = PackedSite::start();
    let vectors = concat!(env!("CARGO_MANIFEST_DIR"), "/codec/vectors");

    browse(
        "vectors.mjs",
        &json!({ "admin": format!("http://{}", site.proxy.admin), "vectors": vectors }),
    );
}

fn move_the_slider(title: &Title) {
    let site = PackedSite::with(|setup| {
        setup
            .set("policy", "lru")
            .set("admin_token", "a-token-of-some-length")
    });

    browse(
        "player.mjs",
        &json!({
            "admin": format!("http://{}", site.proxy.admin),
            "token": "a-token-of-some-length",
            "title": site.proxy.url(&title.target("")),
            "page": blank_page(&site),
            "source": "/pyramid.mp4",
        }),
    );
}

#[test]
fn the_player_page_tells_when_the_link_lowers_its_rate() {
    let title = Title::of("pyramid", "fgs");
    let site =
        PackedSite::with(|setup| setup.set("link.rate", (title.each("rate")[16] / 4).to_string()));

    browse(
        "lowered.mjs",
        &json!({ "admin": format!("http://{}", site.proxy.admin), "title": title.target("") }),
    );
}

#[test]
fn the_demo_opens_on_the_player_page_and_needs_no_other_software() {
    let demo = Proxy::unconfigured().env("PATH", "/nowhere");
    let proxy = demo.start_with(&["demo", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"]);

    let first_url = crate::support::wait_for("the demo's words", || {
        let said = proxy.process.stdout();
        said.split_whitespace()
            .find(|word| word.starts_with("http://"))
            .map(String::from)
    });

    assert_eq!(first_url, format!("http://{}/player", proxy.admin));
    browse("demo.mjs", &json!({ "url": first_url }));
}
