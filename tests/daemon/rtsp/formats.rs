//! Codecs and containers: each is played, or named as not supported.

use std::fs;

use super::files::rewrite;
use super::players::{
    assert_ffmpeg_shows, frames, gstreamer_receives, hashes, short, short_clip, target,
};
use super::{RtspSite, at_once};
use crate::packed::fixtures::{self, ffmpeg_with};
use crate::support::{Process, assert_contains, command};

/// The size and hash of each audio packet, as it is coded.
fn audio_packets(options: &str, input: &str) -> Vec<String> {
    let mut ffmpeg = ffmpeg_with(options);
    ffmpeg
        .args(["-i", input])
        .args("-map 0:a -c copy -f framemd5 -".split(' '));
    let listing = Process::output_of(&mut ffmpeg);
    let rows = listing.lines().filter(|line| !line.starts_with('#'));
    rows.map(|row| row.split(',').skip(4).take(2).collect())
        .collect()
}

#[test]
fn opus_mp3_and_ac_3_arrive_whole_and_are_decoded() {
    // At the higher bitrates a frame exceeds one packet's payload.
    let cases = [
        ("opus.mp4", "-c:a libopus", "rtpopusdepay"),
        (
            "opus-large.mp4",
            "-ac 2 -c:a libopus -b:a 500k -vbr off",
            "rtpopusdepay",
        ),
        ("mp3.mp4", "-ar 44100 -c:a libmp3lame", "rtpmpadepay"),
        (
            "mp3-large.mov",
            "-ar 32000 -c:a libmp3lame -b:a 320k",
            "rtpmpadepay",
        ),
        ("ac3.mp4", "-ar 44100 -c:a ac3", "rtpac3depay"),
        (
            "ac3-large.mp4",
            "-ar 48000 -ac 6 -c:a ac3 -b:a 640k",
            "rtpac3depay",
        ),
    ];
    let (site, _nginx) = RtspSite::start(|setup| setup);
    at_once(cases, |(name, options, depayloader)| {
        // GStreamer cuts at the range's end by its own clock, so the audio ends well before the video.
        let file = short(name, &format!("{options} -vf tpad=stop=25"));
        let (url, own) = (
            site.url(&target(&file)),
            audio_packets("", file.to_str().unwrap()),
        );
        let size = |row: &String| {
            row.split_whitespace()
                .next()
                .unwrap()
                .parse::<u64>()
                .unwrap()
        };

        assert_eq!(audio_packets("-rtsp_transport udp", &url), own, "{name}");
        let [_, decoded] = frames("-rtsp_transport tcp", &url);
        let received = gstreamer_receives(&url, depayloader);

        assert_eq!(decoded.len(), own.len(), "{name}");
        let seconds = decoded[decoded.len() - 1].0 - decoded[0].0;
        assert!((0.9..1.1).contains(&seconds), "{name}: {seconds} s");
        let bytes = received.path().metadata().unwrap().len();
        assert_eq!(bytes, own.iter().map(size).sum::<u64>(), "{name}");
    });
}

#[test]
fn strata_play_plays_opus_mp3_and_ac_3() {
    let (site, _nginx) = RtspSite::start(|setup| setup);
    at_once(["libopus", "libmp3lame", "ac3"], |codec| {
        let file = short(
            &format!("native-{codec}.mp4"),
            &format!("-ar 48000 -c:a {codec}"),
        );
        let out = site.proxy.setup.folder().join(format!("{codec}.mkv"));
        let mut play = command(env!("CARGO_BIN_EXE_strata"));

        Process::output_of(
            play.args(["play", &site.url(&target(&file)), "--out"])
                .arg(&out),
        );

        let [video, audio] = frames("", out.to_str().unwrap());
        assert_eq!(hashes(&video).len(), 25, "{codec}");
        assert!(audio.last().is_some_and(|(time, _)| *time > 0.8), "{codec}");
    });
}

#[test]
fn the_error_and_the_log_name_a_codec_or_container_that_is_not_supported() {
    let cases = [
        (
            "av1.mp4",
            "-an -s 64x36 -c:v libaom-av1 -cpu-used 8",
            "codec AV1 (av01)",
        ),
        ("xvid.mp4", "-an -c:v mpeg4", "codec MPEG-4 Visual (mp4v)"),
        (
            "surround.mp4",
            "-vn -ac 6 -c:a libopus",
            "codec multistream Opus",
        ),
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
        site.proxy
            .wait_for_log(&format!("{target:?}: cannot be played over RTSP: {cause}"));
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

        let line =
            format!("{target:?}: this track is left out of the RTSP stream: audio track 2 {why}");
        site.proxy.wait_for_log(&line);
        assert_eq!(site.proxy.process.stderr().matches(&line).count(), 1);
    });
}
