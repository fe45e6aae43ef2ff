//! MC-FGS titles as `strata play` shows them: their quality, their cost, odd inputs and damage.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::fixtures::{Title, ffmpeg_with};
use super::streams::{assert_rising, decode, psnr, rates};
use super::{PackedSite, list, number};
use crate::support::{Process, Proxy, Setup, assert_contains};

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

fn play(setup: &Setup, url: &str, name: &str) -> PathBuf {
    setup.run(&["play", url, "--out", name]);
    setup.folder().join(name)
}

fn played_psnr(site: &PackedSite, title: &Title, target: &str) -> f64 {
    let played = play(&site.proxy.setup, &site.proxy.url(target), "played.y4m");
    psnr(text(&played), "[0:v:0]null", &title.source)
}

#[test]
fn psnr_rises_with_the_rate_from_just_above_the_base() {
    let (site, title) = (PackedSite::start(), Title::of("pyramid", "mc-fgs"));
    let own = title.each("rate");
    assert!(own[1] < own[0] * 11 / 10, "{own:?}");

    let close = [1.2, 1.22].map(|times| (times * own[0] as f64) as usize);
    let mut asked: Vec<_> = rates(&title, 3).chain(close).chain([1]).collect();
    asked.sort_unstable();
    let quality = |rate: &usize| played_psnr(&site, &title, &title.stream("rate", *rate));
    let qualities: Vec<_> = asked.iter().map(quality).collect();

    assert_rising(&qualities, &title.name);
    assert!(qualities[5] > qualities[0] + 8.0, "{qualities:?}");
    let stated = &list(&title.info["versions"])[2]["layered_psnr"];
    assert!(
        (stated.as_f64().unwrap() - qualities[5]).abs() < 0.05,
        "{stated}, {qualities:?}"
    );
}

#[cfg(feature = "corpus")]
#[test]
fn real_video_takes_little_more_than_a_plain_encode_of_equal_psnr() {
    let (site, title) = (PackedSite::start(), Title::of("bikes-start", "mc-fgs"));
    // Each point is a PSNR and the logarithm of a size.
    let layered = [1, 4, 8, 12, 16].map(|layers| {
        let target = title.stream("layers", layers);
        (
            played_psnr(&site, &title, &target),
            (site.fetch(&target).len() as f64).ln(),
        )
    });
    let plain = ["40", "35", "30", "25", "20"].map(|crf| {
        let path = site.proxy.setup.folder().join(format!("{crf}.mp4"));
        Process::output_of(
            ffmpeg_with("-i")
                .arg(&title.source)
                .args(["-crf", crf])
                .arg(&path),
        );
        let size = fs::metadata(&path).unwrap().len() as f64;
        (psnr(text(&path), "[0:v:0]null", &title.source), size.ln())
    });
    let size_at = |curve: &[(f64, f64)], psnr: f64| {
        let around = curve
            .windows(2)
            .find(|pair| (pair[0].0..pair[1].0).contains(&psnr));
        let [(from, small), (to, large)] = around.unwrap().try_into().unwrap();
        (small + (large - small) * (psnr - from) / (to - from)).exp()
    };

    for (gain, most) in [(2.0, 1.25), (4.0, 1.5), (7.0, 2.0)] {
        let goal = layered[0].0 + gain;
        let ratio = size_at(&layered, goal) / size_at(&plain, goal);
        assert!(ratio <= most, "{ratio} at {gain} dB above the base");
    }
}

#[test]
fn play_writes_every_picture_on_time_with_the_audio_from_a_url_or_a_saved_stream() {
    let (site, title) = (PackedSite::start(), Title::of("pyramid", "mc-fgs"));
    let (target, setup) = (title.stream("layers", 3), &site.proxy.setup);
    fs::write(setup.folder().join("saved.mp4"), site.fetch(&target)).unwrap();

    let [pictures, audio] = decode(play(setup, &site.proxy.url(&target), "a.mkv"));

    let [base, base_audio] = decode(site.proxy.url(&target));
    let times =
        |frames: &[super::streams::Frame]| Vec::from_iter(frames.iter().map(|own| own.millisecond));
    assert_eq!(times(&pictures), times(&base));
    assert!(
        pictures
            .iter()
            .zip(&base)
            .all(|(own, base)| own.hash != base.hash)
    );
    assert_eq!((audio.len(), audio[0].millisecond), (base_audio.len(), 0));
    assert_eq!(decode(play(setup, "saved.mp4", "b.mkv"))[0], pictures);
}

#[test]
fn play_survives_damage_and_names_what_it_cannot_read() {
    let (site, title) = (PackedSite::start(), Title::of("pyramid", "mc-fgs"));
    let (stream, setup) = (site.fetch(&title.stream("layers", 3)), &site.proxy.setup);
    let save = |bytes: &[u8]| fs::write(setup.folder().join("saved.mp4"), bytes).unwrap();
    let arguments = ["play", "saved.mp4", "--out", "a.y4m"];

    // The stream ends with the last group's bitplanes.
    let mut damaged = stream.clone();
    fastrand::Rng::with_seed(1).fill(&mut damaged[stream.len() - 500..]);
    save(&damaged);
    assert_eq!(decode(play(setup, "saved.mp4", "a.y4m"))[0].len(), 150);

    save(&stream[..stream.len() * 2 / 3]);
    assert_contains(&setup.fail(&arguments), "truncated");
    assert_eq!(decode(setup.folder().join("a.y4m"))[0].len(), 150);

    let mut newer = stream.clone();
    newer[stream.windows(4).position(|kind| kind == b"mcfg").unwrap() + 15] = 2;
    save(&newer);
    assert_contains(
        &setup.fail(&arguments),
        "version 2, and this strata reads version 1; upgrade",
    );
}

/// Packs a `graph` of ffmpeg's generators, and returns what `strata inspect` says.
fn pack(setup: &Setup, graph: &str, name: &str, options: &[&str]) -> Value {
    let (source, out) = (format!("{name}.mkv"), format!("{name}.strata"));
    let mut ffmpeg = ffmpeg_with(&format!("-f lavfi -i {graph} -c:v ffv1"));
    Process::output_of(ffmpeg.arg(setup.folder().join(&source)));
    setup.run(
        &[
            &["pack", &source, "--mode", "mc-fgs", "--out", &out],
            options,
        ]
        .concat(),
    );
    serde_json::from_str(&setup.run(&["inspect", "--json", &out])).unwrap()
}

#[test]
fn any_size_frame_rate_and_length_packs_and_plays() {
    let setup = Proxy::unconfigured();
    let nginx = crate::support::Nginx::serve(setup.folder());
    let proxy = Proxy::before(&nginx.url()).start();
    for (name, graph, frames, least_psnr) in [
        ("odd", "testsrc2=size=50x22:rate=25:duration=0.6", 15, 40.0),
        ("tiny", "testsrc=size=2x6:rate=25:duration=0.2", 5, 40.0),
        (
            "fast",
            "testsrc2=size=32x32:rate=120:duration=1.25",
            150,
            35.0,
        ),
        (
            "slides",
            "testsrc2=size=64x48:rate=1/5:duration=15",
            3,
            40.0,
        ),
        ("one", "testsrc2=size=64x48:rate=25:duration=0.04", 1, 40.0),
        ("black", "color=size=64x48:rate=25:duration=3", 75, 60.0),
    ] {
        let info = pack(&setup, &format!("{graph},format=yuv420p"), name, &[]);

        let played = play(
            &setup,
            &proxy.url(&format!("/{name}.strata")),
            &format!("{name}.out.mkv"),
        );

        assert_eq!(
            [number(&info["frames"]), decode(&played)[0].len()],
            [frames; 2],
            "{name}"
        );
        let psnr = psnr(
            text(&played),
            "[0:v:0]null",
            &setup.folder().join(format!("{name}.mkv")),
        );
        assert!(psnr > least_psnr, "{name}: {psnr} dB");
    }
}

#[test]
fn the_base_rate_and_the_max_rate_are_met() {
    let (setup, graph) = (
        Proxy::unconfigured(),
        "mandelbrot=size=128x96:end_pts=40,trim=duration=4",
    );
    let share = |value: &Value, of: usize| number(value) as f64 / of as f64;

    let both = pack(
        &setup,
        graph,
        "both",
        &["--base-rate", "60k", "--max-rate", "300k"],
    );
    let low = pack(&setup, graph, "low", &["--max-rate", "48k"]);

    let base = share(&both["layers"][0]["size"], 60_000 / 8 * 4);
    assert!((0.9..1.1).contains(&base), "{base}");
    assert_eq!(
        [&both, &low].map(|info| number(&info["max_rate"])),
        [300_000, 48_000]
    );
    assert!(share(&low["layers"][0]["rate"], 48_000) < 0.5, "{low}");
    let arguments = "pack both.mkv --mode mc-fgs --base-rate 60k --max-rate 61k --out close.strata";
    assert_contains(
        &setup.fail(&Vec::from_iter(arguments.split(' '))),
        "the lowest enhanced bitrate",
    );
}
