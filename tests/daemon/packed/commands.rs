//! `strata pack`, `strata inspect` and `strata play`.

use std::fs;
use std::path::Path;

use rustix::process::Signal;
use serde_json::json;

use super::PackedSite;
use super::fixtures::{Title, clip, ffmpeg_with};
use super::streams::{decode, fgs_psnr, psnr};
use crate::support::{Process, Proxy, Setup, assert_contains, command, wait_until};

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

/// What a run of `strata pack` has left in the working folder.
fn results(setup: &Setup) -> Vec<String> {
    let files = fs::read_dir(setup.folder()).unwrap().flatten();
    let names = files.map(|file| file.file_name().display().to_string());
    names.filter(|name| name.contains("strata")).collect()
}

#[track_caller]
fn assert_refused(setup: &Setup, input: &str, mode: &str, reason: &str) {
    let complaint = setup.fail(&["pack", input, "--mode", mode, "--out", "a.strata"]);
    assert_contains(&complaint, reason);
    assert_eq!(results(setup), [""; 0]);
}

/// Makes `name` in the working folder from the clip "pyramid".
fn convert(setup: &Setup, arguments: &str, name: &str) {
    let mut ffmpeg = ffmpeg_with("-i");
    ffmpeg.arg(clip("pyramid")).args(arguments.split(' '));
    Process::output_of(ffmpeg.arg(setup.folder().join(name)));
}

#[test]
fn pack_says_when_ffmpeg_is_missing() {
    let setup = Proxy::unconfigured().env("PATH", "/nowhere");

    assert_refused(
        &setup,
        text(&clip("pyramid")),
        "fgs",
        "not installed; on Debian, run `apt install ffmpeg`",
    );
}

#[test]
fn pack_says_when_there_is_nothing_to_drop() {
    assert_refused(
        &Proxy::unconfigured(),
        text(&clip("no-b-frames")),
        "temporal",
        "nothing to drop",
    );
}

#[test]
fn pack_refuses_a_file_that_is_cut_off_in_any_container_and_mode() {
    let setup = Proxy::unconfigured();
    for (name, options) in [
        ("end.mp4", "-c copy"),
        ("front.mp4", "-c copy -movflags faststart"),
        ("a.mkv", "-c copy"),
    ] {
        convert(&setup, options, name);
        let file = fs::File::options()
            .write(true)
            .open(setup.folder().join(name))
            .unwrap();
        file.set_len(file.metadata().unwrap().len() / 3).unwrap();

        for mode in ["temporal", "spatial", "fgs"] {
            assert_refused(&setup, name, mode, "truncated");
        }
    }
}

#[test]
fn pack_explains_an_input_that_it_cannot_use() {
    let setup = Proxy::unconfigured();
    fs::write(setup.folder().join("notes.mp4"), "not a video").unwrap();
    convert(&setup, "-vn -c copy", "sound.m4a");
    convert(&setup, "-t 1 -an -c:v mpeg4", "old.avi");

    assert_refused(&setup, "absent.mp4", "fgs", "cannot read absent.mp4");
    assert_refused(&setup, "notes.mp4", "fgs", "cannot read notes.mp4");
    assert_refused(&setup, "sound.m4a", "spatial", "has no video");
    assert_refused(
        &setup,
        "old.avi",
        "temporal",
        "need H.264 or HEVC, and this is mpeg4",
    );
}

#[test]
fn pack_takes_odd_sizes_codecs_and_containers() {
    let setup = Proxy::unconfigured();
    convert(
        &setup,
        "-t 1 -vf scale=203:115,setsar=1 -c:v ffv1 -pix_fmt yuv444p10le -c:a flac",
        "a: b.mkv",
    );
    convert(&setup, "-t 2 -c copy", "a.ts");

    for (input, mode, size) in [
        ("a: b.mkv", "fgs", "202x114"),
        ("a: b.mkv", "spatial", "202x114"),
        ("a.ts", "temporal", "320x180"),
    ] {
        let printed = setup.run(&[
            "pack",
            input,
            "--mode",
            mode,
            "--out",
            &format!("{mode}.strata"),
        ]);

        assert_contains(&printed, "audio: mp4a.40.2");
        assert_contains(&printed, size);
    }
}

#[test]
fn pack_keeps_late_pictures_late_in_a_transport_stream() {
    let setup = Proxy::unconfigured();
    let late =
        "-t 2 -vf scale=96:64,setsar=1,setpts=PTS+1/TB -vsync passthrough -c:v libx264 -c:a copy";
    convert(&setup, late, "a.ts");

    for mode in ["fgs", "spatial"] {
        let out = format!("{mode}.strata");
        let printed = setup.run(&["pack", "a.ts", "--mode", mode, "--out", &out]);

        // Its first picture fills the second before it, and the audio's lead-in.
        assert_contains(&printed, " 51 frames");
    }
}

#[test]
fn pack_takes_matroska_whose_times_start_late_and_explains_a_stream_without_times() {
    let setup = Proxy::unconfigured();
    convert(&setup, "-c copy -output_ts_offset 100", "a.mkv");
    convert(&setup, "-an -c copy", "a.h264");

    assert_refused(
        &setup,
        "a.h264",
        "temporal",
        "but no presentation timestamps",
    );
    let printed = setup.run(&["pack", "a.mkv", "--mode", "temporal", "--out", "a.strata"]);

    assert_contains(&printed, "150 frames");
}

#[test]
fn play_does_not_write_over_its_input() {
    let setup = Proxy::unconfigured();
    convert(&setup, "-c copy", "a.mp4");

    assert_contains(
        &setup.fail(&["play", "a.mp4", "--out", "./a.mp4"]),
        "would overwrite the input",
    );
}

#[test]
fn warm_and_purge_take_a_packed_title_under_a_query() {
    let (site, title) = (PackedSite::start(), Title::of("pyramid", "temporal"));
    let stream = title.target("stream.mp4?v=2&layers=1");
    site.proxy.warm(&format!("/{}?v=2", title.name));
    assert_eq!(site.cost_of(&stream), 0);

    site.proxy.api("purge", &json!({ "url": stream })).send();

    assert_eq!(site.proxy.metric("strata_cache_bytes"), 0);
}

#[test]
fn pack_never_replaces_a_folder_and_leaves_nothing_when_it_is_interrupted() {
    let (setup, input) = (Proxy::unconfigured(), clip("long"));
    let arguments = ["pack", text(&input), "--mode", "fgs", "--out", "a.strata"];
    let mut pack = Process::spawn(setup.command().args(arguments));
    let is_at_work = |scratch: &String| setup.folder().join(scratch).join("base.mp4").exists();
    wait_until("it is encoding", || results(&setup).iter().any(is_at_work));

    pack.signal(Signal::INT);

    assert_eq!(pack.wait().code(), Some(1));
    assert_eq!(results(&setup), [""; 0]);
    fs::create_dir(setup.folder().join("a.strata")).unwrap();
    assert_contains(&setup.fail(&arguments), "exists already");
}

#[test]
fn inspect_shows_a_title_on_disk_at_its_origin_and_in_the_cache() {
    let (site, title) = (PackedSite::start(), Title::of("pyramid", "spatial"));
    site.fetch(&title.stream("layers", 2));
    let inspect = |what: &str| site.proxy.setup.run(&["inspect", what]);

    let on_disk = inspect(text(&title.path));

    assert_contains(&on_disk, "spatial layers, 6.00 s, 150 frames");
    assert_contains(&on_disk, "overhead");
    assert_eq!(
        inspect(&format!("{}/{}", site.nginx.url(), title.name)),
        on_disk
    );
    let cached = inspect(&site.proxy.url(&title.target("stream.mp4")));
    let shares = cached
        .lines()
        .skip(3)
        .take(3)
        .map(|row| row.rsplit(' ').next().unwrap());
    assert_eq!(shares.collect::<Vec<_>>(), ["100%", "100%", "0%"]);
    let absent = site.proxy.url("/absent.strata");
    assert_contains(
        &site.proxy.setup.fail(&["inspect", &absent]),
        "no packed title",
    );
}

#[test]
fn play_writes_fgs_with_its_bitplanes_and_its_sound() {
    let (site, title) = (PackedSite::start(), Title::of("pyramid", "fgs"));
    let (url, setup) = (
        site.proxy.url(&title.stream("layers", 12)),
        &site.proxy.setup,
    );
    let out = setup.folder().join("out.mkv");

    setup.run(&["play", &url, "--out", text(&out)]);

    let (written, expected) = (
        psnr(text(&out), "[0:v:0]setpts=PTS-STARTPTS", &title.source),
        fgs_psnr(&url, &title.source),
    );
    assert!(
        (written - expected).abs() < 0.01,
        "{written} instead of {expected}"
    );
    let [pictures, audio] = decode(&out);
    assert!(pictures.len() == 150 && !audio.is_empty());
    assert_contains(
        &setup.fail(&["play", &site.proxy.url("/absent.strata")]),
        "404",
    );
}

#[test]
fn play_shows_the_reconstructed_pictures_through_ffplay() {
    let (site, title) = (PackedSite::start(), Title::of("pyramid", "fgs"));
    let (url, setup) = (
        site.proxy.url(&title.stream("layers", 12)),
        &site.proxy.setup,
    );
    // SDL's dummy screen saves what it is shown in the working folder.
    let mut play = setup.command();
    play.args(["play", &url]).envs([
        ("SDL_VIDEODRIVER", "dummy"),
        ("SDL_AUDIODRIVER", "dummy"),
        ("SDL_VIDEO_DUMMY_SAVE_FRAMES", "1"),
    ]);

    Process::output_of(&mut play);

    let files = fs::read_dir(setup.folder())
        .unwrap()
        .flatten()
        .map(|file| file.path());
    let mut shown: Vec<_> = files
        .filter(|path| path.extension().is_some_and(|kind| kind == "bmp"))
        .collect();
    shown.sort();
    assert!(shown.len() > 10, "{shown:?}");
    let mut ffprobe = command("ffprobe");
    ffprobe.args("-v error -show_entries stream=width,height -of csv=p=0".split(' '));
    assert_eq!(Process::output_of(ffprobe.arg(&shown[5])).trim(), "320,180");
    assert_ne!(fs::read(&shown[5]).unwrap(), fs::read(&shown[10]).unwrap());
    assert_eq!(
        site.cached(&title, "layers")[..12],
        title.each("size")[..12]
    );
}
