//! A tiny film with several audio and subtitle tracks, and the titles that are packed from it.

use std::fs;
use std::path::{Path, PathBuf};

use super::fixtures::{ffmpeg_with, once};
use crate::support::{Process, Proxy};

pub const PICTURES: &str = "-f lavfi -i testsrc2=size=96x64:rate=25:duration=5";
pub const H264: &str = "-c:v libx264 -g 50 -x264-params b-adapt=0";

/// Of its audio tracks in a title: German, which is the default, and English.
pub const PITCHES: [u32; 2] = [1500, 500];

/// They start late, overlap, and outlast the video.
const CUES: &str = "1\n00:00:01,001 --> 00:00:03,000\nOne & 1 < 2\n\n\
    2\n00:00:02,000 --> 00:00:03,500\nZwölf\nlines\n\n\
    3\n00:00:04,500 --> 00:00:09,000\nLate\n";

fn text_file(name: &str, text: &str) -> PathBuf {
    once(name, |path| fs::write(path, text).unwrap())
}

/// Its audio is FLAC, which has no run-in that would move the cues.
pub fn film() -> PathBuf {
    let subtitles = [
        text_file("full.srt", CUES),
        text_file("forced.srt", "1\n00:00:02,500 --> 00:00:03,000\nSign\n"),
        text_file("empty.vtt", "WEBVTT\n\n"),
    ];
    once("multilingual.mkv", |path| {
        let [german, english] = PITCHES.map(|pitch| format!("-f lavfi -i sine={pitch}:duration=5"));
        let mut ffmpeg = ffmpeg_with(&format!("{PICTURES} {english} {german}"));
        for file in subtitles {
            ffmpeg.arg("-i").arg(file);
        }
        let tracks = "-map 0 -map 1 -map 2 -map 3 -map 4 -map 5 -c:a flac -c:s:0 srt -c:s:1 ass -c:s:2 webvtt \
            -metadata:s:1 language=eng -metadata:s:2 language=ger -metadata:s:2 title=Deutsch \
            -metadata:s:3 language=eng -metadata:s:4 language=fre \
            -disposition:1 0 -disposition:2 default -disposition:3 0 -disposition:4 forced";
        Process::output_of(
            ffmpeg
                .args(tracks.split_whitespace())
                .args(H264.split(' '))
                .arg(path),
        );
    })
}

/// Packs `input` among the fixtures, with versions, and returns the target of its folder.
pub fn packed(input: &Path, mode: &str) -> String {
    let name = format!("{}-{mode}.strata", input.file_stem().unwrap().display());
    once(&name, |path| {
        let [input, out] = [input, path].map(|path| path.to_str().unwrap());
        Proxy::unconfigured().run(&["pack", input, "--mode", mode, "--versions", "--out", out]);
    });
    format!("/{name}")
}

/// The film as an MP4, with `options` that choose its tracks.
pub fn variant(name: &str, options: &str) -> PathBuf {
    let film = film();
    once(name, |path| {
        let mut ffmpeg = ffmpeg_with("-i");
        ffmpeg
            .arg(film)
            .args("-map 0:v -c:v copy -c:s mov_text".split(' '));
        Process::output_of(ffmpeg.args(options.split(' ')).arg(path));
    })
}
