//! Audio and subtitle tracks: what `strata pack` keeps, and what players make of them.

use serde_json::{Value, json};

use super::browsers::blank_page;
use super::fixtures::{self, ffmpeg_with};
use super::multilingual::{PITCHES, film, packed, variant};
use super::{PackedSite, list};
use crate::support::tools::browse;
use crate::support::{Nginx, Process, Proxy, assert_contains, command};

/// A line for each audio and subtitle track, as ffprobe sees it.
fn tracks(url: &str) -> Vec<String> {
    let entries =
        "stream=codec_name:stream_disposition=default,forced:stream_tags=language,handler_name";
    let mut ffprobe = command("ffprobe");
    ffprobe.args([
        "-v",
        "error",
        "-of",
        "csv=p=0",
        "-show_entries",
        entries,
        url,
    ]);
    let listing = Process::output_of(&mut ffprobe);
    let is_wanted = |line: &&str| line.starts_with("aac") || line.starts_with("mov_text");
    listing
        .lines()
        .filter(is_wanted)
        .map(String::from)
        .collect()
}

/// Checks that an audio track is five seconds of this `pitch`.
#[track_caller]
fn assert_pitch(url: &str, track: usize, pitch: u32) {
    let options = format!("-map 0:a:{track} -ac 1 -ar 8000 -f s8 -");
    let output = ffmpeg_with("-xerror -i")
        .arg(url)
        .args(options.split(' '))
        .output()
        .unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    let pairs = output.stdout.windows(2);
    let cycles = pairs.filter(|pair| pair[0] < 128 && pair[1] >= 128).count() as u32;
    assert!(
        cycles.abs_diff(5 * pitch) < pitch / 10,
        "{url}: {cycles} cycles in track {track}"
    );
}

/// As SubRip, without the cues' numbers. ffmpeg 5 takes subtitles from HLS only as an experiment.
fn cues(url: &str, track: usize) -> Vec<String> {
    let mut ffmpeg = ffmpeg_with("-copyts -strict experimental -i");
    ffmpeg
        .arg(url)
        .args(format!("-map 0:s:{track} -f srt -").split(' '));
    let file = Process::output_of(&mut ffmpeg).replace('\r', "");
    let cues = file.split("\n\n").filter_map(|cue| cue.split_once('\n'));
    cues.map(|(_, cue)| cue.replace("00:00:0", "").replace('\n', "|"))
        .collect()
}

#[test]
fn every_stream_and_version_has_all_tracks_with_the_default_audio_first() {
    let site = PackedSite::start();
    for mode in ["temporal", "spatial", "fgs", "mc-fgs"] {
        let title = packed(&film(), mode);
        for query in ["?layers=1", "", "?version=2"] {
            let url = site.proxy.url(&format!("{title}/stream.mp4{query}"));

            assert_eq!(
                tracks(&url),
                [
                    "aac,1,0,deu,Deutsch",
                    "aac,0,0,eng",
                    "mov_text,0,0,eng",
                    "mov_text,0,1,fra",
                    "mov_text,0,0,und"
                ],
                "{url}"
            );
            assert_pitch(&url, 0, PITCHES[0]);
            assert_pitch(&url, 1, PITCHES[1]);
            assert_eq!(
                cues(&url, 0),
                [
                    "1,001 --> 2,000|One & 1 < 2",
                    "2,000 --> 3,000|One & 1 < 2|Zwölf|lines",
                    "3,000 --> 3,500|Zwölf|lines",
                    "4,500 --> 9,000|Late"
                ],
                "{url}"
            );
        }
    }
}

#[test]
fn ffmpeg_takes_any_audio_from_hls_and_cues_in_step_with_the_pictures() {
    let site = PackedSite::start();
    for mode in ["temporal", "spatial", "fgs", "mc-fgs"] {
        let title = packed(&film(), mode);
        let url = |name| site.proxy.url(&format!("{title}/{name}"));
        let start = |name| {
            let mut ffprobe = command("ffprobe");
            ffprobe.args(
                "-v error -select_streams v -show_entries stream=start_time -of csv=p=0".split(' '),
            );
            let listing = Process::output_of(ffprobe.arg(url(name)));
            listing.lines().next().unwrap().parse::<f64>().unwrap()
        };

        assert_pitch(&url("master.m3u8"), 0, PITCHES[0]);
        assert_pitch(&url("master.m3u8"), 1, PITCHES[1]);
        let shift = start("hls-1.m3u8") - start("stream.mp4");
        let cue = format!("{:.3} --> {:.3}|Sign", 2.5 + shift, 3.0 + shift);
        assert_eq!(
            cues(&url("master.m3u8"), 1),
            [cue.replace('.', ",")],
            "{mode}"
        );
    }
}

#[test]
fn chromium_plays_the_default_audio_and_hls_js_switches_it_and_shows_cues() {
    let site = PackedSite::with(|setup| setup.set("link.rate", "10M"));
    let one_audio = variant("one-audio.mp4", "-map 0:a:1 -map 0:s:0");
    let (first, second) = ("One & 1 < 2", "Zwölf\nlines");
    for (title, pitches, at_once) in [
        (
            packed(&film(), "spatial"),
            &PITCHES[..],
            &[first, second][..],
        ),
        (packed(&one_audio, "temporal"), &PITCHES[..1], &[second]),
    ] {
        browse(
            "tracks.mjs",
            &json!({
                "page": blank_page(&site),
                "file": format!("{title}/stream.mp4"),
                "master": format!("{title}/master.m3u8"),
                "seconds": 5,
                "pitches": pitches,
                "cues": [[1.15, [first]], [0.9, []], [2.5, at_once], [3.7, []], [4.7, ["Late"]]],
            }),
        );
    }
}

#[test]
fn the_master_playlist_and_inspect_list_the_tracks_and_a_signed_link_reaches_them() {
    let (nginx, title) = (
        Nginx::serve(fixtures::folder()),
        packed(&film(), "temporal"),
    );
    let origin = json!({ "url": nginx.url(), "access": "signed", "link_secrets": ["a-secret-that-is-long-enough-to-sign"] });
    let proxy = Proxy::before_all(json!([origin])).start();
    let link = proxy
        .setup
        .run(&["sign", &proxy.url(&format!("{title}/master.m3u8?v=2"))]);
    let (link, query) = (link.trim(), link.trim().split_once('?').unwrap().1);

    let master = proxy
        .get(&format!("{title}/master.m3u8?{query}"))
        .send()
        .text();

    for line in [
        r#"NAME="Deutsch",LANGUAGE="de",DEFAULT=YES,AUTOSELECT=YES,CHANNELS="1",URI="hls-audio-1"#,
        r#"NAME="en",LANGUAGE="en",DEFAULT=NO,AUTOSELECT=YES,CHANNELS="1",URI="hls-audio-2"#,
        r#"NAME="fr",LANGUAGE="fr",DEFAULT=NO,AUTOSELECT=YES,FORCED=YES,URI="hls-subtitles-2"#,
        r#"NAME="Subtitles",DEFAULT=NO,AUTOSELECT=YES,FORCED=NO,URI="hls-subtitles-3"#,
    ] {
        assert_contains(&master, &format!("{line}.m3u8?{query}\""));
    }
    assert_pitch(link, 1, PITCHES[1]);
    assert_eq!(cues(link, 0).len(), 3);
    for name in ["hls-audio-2-0.m4s", "hls-subtitles-1-0.vtt"] {
        assert_eq!(proxy.get(&format!("{title}/{name}")).send().status, 403);
    }
    for name in [
        "audio-3.m3u8",
        "audio-1-9.m4s",
        "subtitles-4-0.vtt",
        "subtitles-1-init.mp4",
    ] {
        assert_eq!(
            proxy
                .get(&format!("{title}/hls-{name}?{query}"))
                .send()
                .status,
            404
        );
    }
    let table = proxy.setup.run(&["inspect", link]);
    assert_contains(&table, "audio 1: de \"Deutsch\", mp4a.40.2");
    assert_contains(
        &table,
        "subtitles 2: fr, 1 cue, forced\nsubtitles 3: und, 0 cues\n",
    );
}

#[test]
fn one_audio_track_keeps_the_plain_ladder_and_needs_format_2_only_for_its_language() {
    let site = PackedSite::start();
    for (name, track, format, seen) in [
        ("english.mp4", "-map 0:a:0", 2, "aac,1,0,eng"),
        (
            "unlabelled.mp4",
            "-map 0:a:0 -map_metadata -1",
            1,
            "aac,1,0,und",
        ),
    ] {
        let title = packed(&variant(name, track), "temporal");

        let manifest: Value =
            serde_json::from_slice(&site.fetch(&format!("{title}/manifest.json"))).unwrap();
        assert_eq!(manifest["format"], format);
        assert_eq!(
            tracks(&site.proxy.url(&format!("{title}/stream.mp4"))),
            [seen]
        );
        let master = site
            .proxy
            .get(&format!("{title}/master.m3u8"))
            .send()
            .text();
        assert!(!master.contains("AUDIO"), "{master}");
        assert_pitch(
            &site.proxy.url(&format!("{title}/hls-1.m3u8")),
            0,
            PITCHES[1],
        );
    }
}

#[test]
fn rtsp_and_play_get_the_default_audio() {
    let (mut site, title) = (
        PackedSite::with(|setup| setup.set("rtsp.listen", "127.0.0.1:0")),
        packed(&film(), "fgs"),
    );
    let rtsp = site.proxy.process.announced("listening on rtsp://");
    let out = site
        .proxy
        .setup
        .folder()
        .join("out.mkv")
        .display()
        .to_string();
    for url in [format!("rtsp://{rtsp}{title}"), site.proxy.url(&title)] {
        site.proxy.setup.run(&["play", &url, "--out", &out]);

        assert_pitch(&out, 0, PITCHES[0]);
    }
}

#[test]
fn audio_and_subtitle_requests_leave_a_viewing_on_its_rung() {
    let (site, title) = (
        PackedSite::with(|setup| setup.set("link.rate", "10M")),
        packed(&film(), "spatial"),
    );
    let get = |name: &str, viewer| {
        let response = site.proxy.get(&format!("{title}/{name}")).by(viewer).send();
        assert_eq!(response.status, 200, "{name}");
    };
    let places = || -> Vec<Value> {
        let report = site.proxy.report("viewings");
        list(&report)
            .iter()
            .map(|viewing| viewing["tracks"].clone())
            .collect()
    };
    for name in ["master.m3u8", "hls-audio-1-0.m4s", "hls-3-0.m4s"] {
        get(name, "ann");
    }
    let before = places();
    assert_eq!((before.len(), list(&before[0]).len()), (1, 1), "{before:?}");

    for name in [
        "audio-2.m3u8",
        "audio-2-1.m4s",
        "audio-2-2.m4s",
        "subtitles-1-0.vtt",
    ] {
        get(&format!("hls-{name}"), "ann");
    }

    assert_eq!(places(), before);
    // Audio alone is a viewing of the base layer, and has to be admitted.
    get("hls-audio-2-0.m4s", "bob");
    assert_eq!(
        site.proxy
            .metric("strata_admissions_total{verdict=\"admitted\"}"),
        2
    );
}

#[test]
fn a_viewing_ends_with_the_last_of_its_video_and_its_audio() {
    let title = packed(&film(), "spatial");
    for site in [
        PackedSite::start(),
        PackedSite::with(|setup| setup.set("link.rate", "10M")),
    ] {
        for (first, second) in [("3", "audio-1"), ("audio-2", "2")] {
            let before = site.proxy.metric("strata_viewings_total");
            site.fetch(&format!("{title}/master.m3u8"));

            for part in 0..3 {
                site.fetch(&format!("{title}/hls-{first}-{part}.m4s"));
                site.fetch(&format!("{title}/hls-{second}-{part}.m4s"));
            }

            assert_eq!(site.proxy.metric("strata_viewings_total"), before + 1);
            assert_eq!(site.proxy.report("viewings"), json!([]));
        }
    }
}

#[test]
fn audio_that_starts_late_and_ends_early_keeps_its_samples_in_hls() {
    let film = film();
    let input = fixtures::once("late-audio.mkv", |path| {
        let mut ffmpeg = ffmpeg_with("-itsoffset 2.7 -f lavfi -i sine=duration=0.7 -i");
        ffmpeg
            .arg(film)
            .args("-map 1:v -map 1:a:1 -map 0 -c copy -c:a:1 flac".split(' '));
        Process::output_of(ffmpeg.arg(path));
    });
    let (site, title) = (PackedSite::start(), packed(&input, "temporal"));
    let packets = |name: &str, track: &str| -> Vec<String> {
        let mut ffmpeg = ffmpeg_with("-i");
        ffmpeg.arg(site.proxy.url(&format!("{title}/{name}")));
        let listing =
            Process::output_of(ffmpeg.args(["-map", track, "-c", "copy", "-f", "framemd5", "-"]));
        let rows = listing.lines().filter(|line| !line.starts_with('#'));
        rows.map(|row| row.split(',').nth(5).unwrap().into())
            .collect()
    };

    let whole = packets("stream.mp4", "0:a:1");

    assert!(whole.len() >= 30, "{whole:?}");
    assert_eq!(packets("hls-audio-2.m3u8", "0:a:0"), whole);
}
