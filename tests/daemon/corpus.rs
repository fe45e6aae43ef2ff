//! Real files from many muxers, and manifests from many packagers, in the folders under `$CORPUS_DIR`.

use std::path::{Path, PathBuf};
use std::{env, fs};

use crate::players::NginxSite;
use crate::support::films::{on_link, playlist};
use crate::support::tools::Play;
use crate::support::{Origin, Process, Proxy, Reply, command};

/// The folder, and the names of its files.
fn corpus(kind: &str) -> (PathBuf, Vec<String>) {
    let root = env::var_os("CORPUS_DIR").expect("CORPUS_DIR must name a folder of real media");
    let folder = Path::new(&root).join(kind);
    let entries = fs::read_dir(&folder).unwrap_or_else(|error| panic!("{folder:?}: {error}"));
    let names: Vec<_> = entries
        .map(|entry| entry.unwrap().file_name().display().to_string())
        .collect();
    assert!(!names.is_empty(), "{folder:?} is empty");
    (folder, names)
}

/// When the middle frame of `file` is shown, in seconds. Some headers misstate the duration.
fn middle(file: &Path) -> f64 {
    let times = Process::output_of(
        command("ffprobe")
            .args([
                "-loglevel",
                "error",
                "-select_streams",
                "0",
                "-show_entries",
                "packet=pts_time",
            ])
            .args(["-print_format", "default=noprint_wrappers=1:nokey=1"])
            .arg(file),
    );
    let times: Vec<f64> = times.lines().map(|time| time.parse().unwrap()).collect();
    times[times.len() / 2] - times[0].max(0.0)
}

#[test]
fn curl_gets_exact_bytes() {
    let (folder, names) = corpus("mp4");
    let site = NginxSite::serve(&folder);
    for name in names {
        site.assert_exact_bytes(&name);
    }
}

#[test]
fn ffmpeg_reads_every_frame_exactly() {
    let (folder, names) = corpus("mp4");
    let site = NginxSite::serve(&folder);
    for name in names {
        site.assert_exact_frames(&name, Play::Undecoded);
    }
}

#[test]
fn ffmpeg_decodes_exact_frames_after_a_seek() {
    let (folder, names) = corpus("mp4");
    let site = NginxSite::serve(&folder);
    for name in names {
        site.assert_exact_frames(&name, Play::From(middle(&folder.join(&name))));
    }
}

/// Each manifest's text, with a path in a folder of its own.
fn manifests() -> impl Iterator<Item = (String, String)> {
    ["hls", "dash"].into_iter().flat_map(|kind| {
        let (folder, names) = corpus(kind);
        (0..).zip(names).map(move |(number, name)| {
            let text = fs::read_to_string(folder.join(&name)).unwrap();
            (format!("/{kind}{number}/{name}"), text)
        })
    })
}

#[test]
fn every_manifest_is_understood_and_passes_byte_for_byte() {
    let origin = Origin::start();
    let proxy = Proxy::before(&origin.url())
        .set("viewing.silence", "1h")
        .start();

    for (known, (path, text)) in (1..).zip(manifests()) {
        origin.put_text(&path, "application/octet-stream", &text);

        proxy.watch(&path, text.as_bytes());
        proxy.watch(&path, text.as_bytes());

        assert_eq!(proxy.metric("strata_manifests"), known, "{path}");
    }
}

/// `text` with `authority` in place of every host that it names.
fn with_host(text: &str, authority: &str) -> String {
    let mut pieces = text.split("//");
    let first = pieces.next().unwrap().to_owned();
    pieces.fold(first, |text, piece| {
        let rest = piece.trim_start_matches(|c: char| c.is_alphanumeric() || ".:-".contains(c));
        if piece[..piece.len() - rest.len()].contains(['.', ':']) {
            format!("{text}//{authority}{rest}")
        } else {
            format!("{text}//{piece}")
        }
    })
}

#[test]
fn no_host_that_a_manifest_names_is_contacted() {
    let (origin, bystander) = (Origin::start(), Origin::start());
    origin.script(|exchange| {
        if exchange.reply.status == 404 {
            let is_playlist = exchange.request.path().ends_with(".m3u8");
            exchange.reply = Reply::new(
                200,
                if is_playlist {
                    playlist(2, 1)
                } else {
                    "a part".into()
                },
            );
            exchange.reply.headers.set("Cache-Control", "max-age=3600");
        }
        exchange.send()
    });
    let proxy = on_link(&origin).set("link.rate", "1000M").start();

    for (path, text) in manifests() {
        let text = with_host(&text, bystander.url().trim_start_matches("http://"));
        origin.put_text(&path, "application/octet-stream", &text);
        proxy.watch(&path, text.as_bytes());
        // Warming fetches all that strata would ever prefetch.
        let lines = proxy
            .api("warm", &serde_json::json!({ "url": path }))
            .send()
            .text();
        assert!(
            !lines.contains("error") || lines.contains("live stream"),
            "{path}: {lines}"
        );
    }

    assert!(origin.times_asked(".ts") > 0 && origin.times_asked(".m4s") > 0);
    assert_eq!(bystander.connections(), 0);
}
