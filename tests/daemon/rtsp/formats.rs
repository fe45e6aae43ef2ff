//! Codecs and containers: each is played, or named as not supported.

use std::fs;

use super::files::rewrite;
use super::players::{assert_ffmpeg_shows, short, short_clip, target};
use super::{RtspSite, at_once};
use crate::packed::fixtures::{self, ffmpeg_with};
use crate::support::{Process, assert_contains};

#[test]
fn the_error_and_the_log_name_a_codec_or_container_that_is_not_supported() {
    let cases = [
        (
            "av1.mp4",
            "-an -s 64x36 -c:v libaom-av1 -cpu-used 8",
            "codec AV1 (av01)",
        ),
        ("xvid.mp4", "-an -c:v mpeg4", "codec MPEG-4 Visual (mp4v)"),
        ("a.mkv", "-c copy", "it is Matroska (MKV)"),
        ("a.webm", "-vn -c:a libopus", "it is WebM"),
        ("a.ts", "-c copy", "it is MPEG-TS"),
        ("a.flv", "-c copy", "it is FLV"),
        ("a.avi", "-an -c:v mpeg4", "it is AVI"),
        ("a.mp3", "-vn -id3v2_version 0", "it is raw MP3"),
        (
            "misnamed.mp4",
            "-c copy -f matroska",
            "it is Matroska (MKV)",
        ),
    ];
    let (site, _nginx) = RtspSite::start(|setup| setup);
    at_once(cases, |(name, options, why)| {
        let target = target(&short(name, options));

        let response = site.client(&target).ask("DESCRIBE", &[]);

        assert_eq!(response.status, 415, "{name}");
        assert_contains(&response.body, why);
        let cause = response.body.split_once("streamed: ").unwrap().1;
        site.wait_for_log(&format!("{target:?}: cannot be played over RTSP: {cause}"));
    });

    let mut player = Process::spawn(ffmpeg_with("-i").arg(site.url("/a.mkv")));
    assert!(!player.wait().success());
    assert_contains(&player.stderr(), "Matroska");
}

#[test]
fn a_track_that_is_left_out_is_logged_once_and_the_rest_plays() {
    let with_audio_entries = |name, change: fn(&[u8]) -> Vec<u8>| {
        let copy = rewrite(&fs::read(short_clip()).unwrap(), &|kind, body| {
            (kind == b"stsd" && &body[12..16] == b"mp4a").then(|| (*b"stsd", change(body)))
        });
        fixtures::once(name, |path| fs::write(path, copy).unwrap())
    };
    let cases = [
        (
            short("eac3.mp4", "-ar 48000 -c:a eac3"),
            "has the unsupported codec E-AC-3 (ec-3)",
        ),
        (
            with_audio_entries("two-entries.mp4", |body| {
                [&[0, 0, 0, 0, 0, 0, 0, 2], &body[8..], &body[8..]].concat()
            }),
            "has 2 sample descriptions",
        ),
        (
            with_audio_entries("encrypted.mp4", |body| {
                [&body[..12], b"enca", &body[16..]].concat()
            }),
            "is encrypted",
        ),
        (
            with_audio_entries("unheard-of.mp4", |body| {
                [&body[..12], b"a\r\nz", &body[16..]].concat()
            }),
            r"has the unsupported codec a\r\nz",
        ),
    ];
    let (site, _nginx) = RtspSite::start(|setup| setup);
    at_once(cases, |(file, why)| {
        let target = target(&file);
        site.client(&target).ask("DESCRIBE", &[]).ok();

        assert_ffmpeg_shows(&site.url(&target), "tcp", &short_clip());

        let line = format!("{target:?}: plays over RTSP without a track: audio track 2 {why}");
        site.wait_for_log(&line);
        assert_eq!(site.proxy.process.stderr().matches(&line).count(), 1);
    });
}
