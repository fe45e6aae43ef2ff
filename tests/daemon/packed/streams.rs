//! What ffmpeg makes of the streams: their frames, their audio, their rates and their quality.

use std::collections::HashSet;
use std::path::Path;

use super::fixtures::{Title, ffmpeg_with, titles};
use super::{PackedSite, list, number};
use crate::support::{Process, assert_same, command};

/// As docs/layers.md gives it.
const RECONSTRUCTION: &str = "[0:v:1]extractplanes=y+u+v[y][u][v];[y][u][v]mergeplanes=0x001020:yuv420p[r];\
     [0:v:0][r]blend=all_mode=grainmerge";

/// A decoded picture or run of audio.
#[derive(Clone, Debug, PartialEq)]
pub struct Frame {
    pub millisecond: i64,
    bytes: usize,
    pub hash: String,
}

/// The pictures of the first video track of `input`, and its audio.
pub fn decode(input: impl AsRef<Path>) -> [Vec<Frame>; 2] {
    let options = "-map 0:v:0 -map 0:a:0? -vsync passthrough -noautoscale -enc_time_base 1:1000 -f framehash -hash crc32 -";
    let mut ffmpeg = ffmpeg_with("-xerror -i");
    let listing = Process::output_of(ffmpeg.arg(input.as_ref()).args(options.split(' ')));
    let mut tracks = [Vec::new(), Vec::new()];
    for line in listing.lines().filter(|line| !line.starts_with('#')) {
        let fields: Vec<&str> = line.split(',').map(str::trim).collect();
        tracks[fields[0].parse::<usize>().unwrap()].push(Frame {
            millisecond: fields[2].parse().unwrap(),
            bytes: fields[4].parse().unwrap(),
            hash: fields[5].into(),
        });
    }
    tracks
}

/// Of all planes, against the source, after `graph` has made the pictures of `input`.
pub fn psnr(input: &str, graph: &str, source: &Path) -> f64 {
    // ffmpeg 7 would convert between inputs that are labelled differently.
    let bare = "setparams=colorspace=unknown:range=unknown";
    let graph = format!(
        "{graph},{bare}[own];[1:v:0]{bare}[source];[own][source]scale2ref[a][b];[a][b]psnr=stats_file=-"
    );
    let mut ffmpeg = ffmpeg_with("-i");
    ffmpeg.args([input, "-i"]).arg(source);
    let listing = Process::output_of(ffmpeg.args(["-lavfi", &graph, "-an", "-f", "null", "-"]));
    let errors = listing
        .split(' ')
        .filter_map(|field| field.strip_prefix("mse_avg:"));
    let errors: Vec<f64> = errors.map(|error| error.parse().unwrap()).collect();
    10.0 * (255.0 * 255.0 * errors.len() as f64 / errors.iter().sum::<f64>()).log10()
}

pub fn fgs_psnr(input: &str, source: &Path) -> f64 {
    psnr(input, RECONSTRUCTION, source)
}

#[track_caller]
pub fn assert_rising(figures: &[f64], what: &str) {
    assert!(figures.is_sorted_by(|a, b| a < b), "{what}: {figures:?}");
}

/// Decodes each of `counts` of layers, checks it against the source's timing and audio, and returns
/// the source's pictures and those of each count.
fn decode_layers(
    site: &PackedSite,
    title: &Title,
    counts: &[usize],
) -> (Vec<Frame>, Vec<Vec<Frame>>) {
    let [originals, original_audio] = decode(&title.source);
    assert_eq!(title.each("frames").last(), Some(&originals.len()));
    let decoded = counts.iter().map(|&count| {
        let (url, own) = (site.proxy.url(&title.stream("layers", count)), count - 1);
        let [pictures, audio] = decode(&url);
        assert_eq!(pictures.len(), title.each("frames")[own], "{url}");
        let bytes = title.each("width")[own] * title.each("height")[own] * 3 / 2;
        for picture in &pictures {
            assert_eq!(picture.bytes, bytes, "{url}");
            let is_on_time = |original: &Frame| original.millisecond == picture.millisecond;
            assert!(originals.iter().any(is_on_time), "{url}: {picture:?}");
        }
        assert!(
            audio == original_audio,
            "{url} has other sound, or at other times"
        );
        pictures
    });
    let decoded = decoded.collect();
    (originals, decoded)
}

#[test]
fn temporal_layers_are_the_source_s_own_frames_at_their_own_times() {
    let site = PackedSite::start();
    assert_eq!(Title::of("pyramid", "temporal").each("frames").len(), 3);
    for title in titles("temporal").chain([Title::of("hevc", "temporal")]) {
        let counts: Vec<_> = (1..=title.each("frames").len()).collect();

        let (originals, decoded) = decode_layers(&site, &title, &counts);

        assert!(decoded.len() > 1 && decoded.is_sorted_by(|a, b| a.len() < b.len()));
        for picture in decoded.iter().flatten() {
            assert!(originals.contains(picture), "{}: {picture:?}", title.name);
        }
    }
}

#[test]
fn spatial_layers_double_in_size_and_come_closer_to_the_source() {
    let site = PackedSite::start();
    for title in titles("spatial") {
        let (originals, decoded) = decode_layers(&site, &title, &[1, 2, 3]);

        let widths = title.each("width");
        assert_eq!(widths, [widths[2] / 4, widths[2] / 2, widths[2]]);
        assert_eq!(decoded[2][0].bytes, originals[0].bytes);
        assert!(
            decoded
                .iter()
                .all(|pictures| pictures.len() == originals.len())
        );
        let url = |count| site.proxy.url(&title.stream("layers", count));
        let qualities = [1, 2, 3].map(|count| psnr(&url(count), "[0:v:0]null", &title.source));
        assert_rising(&qualities, &title.name);
        assert!(qualities[0] > 25.0 && qualities[2] > 33.0, "{qualities:?}");
    }
}

#[test]
fn a_stock_player_sees_the_base_of_any_fgs_stream() {
    let site = PackedSite::start();
    for title in titles("fgs").chain(titles("mc-fgs")) {
        let (originals, decoded) = decode_layers(&site, &title, &[1, 2, 17]);

        assert_eq!(decoded[0].len(), originals.len());
        assert!(decoded.iter().all(|pictures| *pictures == decoded[0]));
    }
}

#[test]
fn each_rung_of_the_hls_ladder_has_the_frames_of_its_mp4_in_step_with_the_sound() {
    let site = PackedSite::start();
    for (mode, rungs) in [("temporal", 3), ("spatial", 3), ("fgs", 1), ("mc-fgs", 1)] {
        let title = Title::of("pyramid", mode);
        let master = site.proxy.get(&title.target("master.m3u8")).send().text();
        let playlists: Vec<_> = master
            .lines()
            .filter(|line| !line.starts_with('#'))
            .collect();
        assert_eq!(playlists.len(), rungs, "{master}");

        for (playlist, count) in playlists.into_iter().zip(1..) {
            let [pictures, audio] = decode(site.proxy.url(&title.target(playlist)));

            let [whole, whole_audio] = decode(site.proxy.url(&title.stream("layers", count)));
            assert!(
                pictures
                    .iter()
                    .map(|own| &own.hash)
                    .eq(whole.iter().map(|own| &own.hash))
            );
            // Fragments begin with the encoder's run-in, which a file's edit list hides.
            let shift = |own: &[Frame], other: &[Frame]| {
                own[own.len() - 1].millisecond - other[other.len() - 1].millisecond
            };
            let drift = shift(&pictures, &whole) - shift(&audio, &whole_audio);
            assert!(drift.abs() <= 2, "{mode} {playlist}: {drift} ms");
        }
    }
}

/// `count` rates in even ratios, from the lowest enhanced one to the highest.
pub fn rates(title: &Title, count: usize) -> impl Iterator<Item = usize> {
    let [lowest, highest] =
        [title.each("rate")[1], number(&title.info["max_rate"])].map(|rate| rate as f64);
    (0..count).map(move |step| {
        (lowest * (highest / lowest).powf(step as f64 / (count - 1) as f64)).round() as usize
    })
}

#[test]
fn any_fgs_rate_is_met_from_below_within_two_percent_by_one_of_few_streams() {
    let site = PackedSite::start();
    let mut connection = site.proxy.connect();
    for title in titles("fgs").chain(titles("mc-fgs")) {
        let mut ffprobe = command("ffprobe");
        ffprobe.args("-v error -show_entries format=duration -of csv=p=0".split(' '));
        let seconds = Process::output_of(ffprobe.arg(site.proxy.url(&title.stream("layers", 2))));
        let seconds: f64 = seconds.trim().parse().unwrap();

        let mut streams = HashSet::new();
        for rate in rates(&title, 1500) {
            let head = site
                .proxy
                .call("HEAD", &title.stream("rate", rate))
                .send_over(&mut connection);
            let size: f64 = head.header("content-length").parse().unwrap();
            let share = size * 8.0 / seconds / rate as f64;
            assert!(
                (0.98..=1.0).contains(&share),
                "{} at {rate}: {share}",
                title.name
            );
            streams.insert(head.header("etag").to_owned());
        }
        assert!(streams.len() < 700, "{}", streams.len());
    }
}

#[test]
fn psnr_rises_with_the_fgs_rate() {
    let site = PackedSite::start();
    for (title, count) in titles("fgs").zip([12, 4, 3]) {
        let url = |parameter, value| site.proxy.url(&title.stream(parameter, value));
        let mut qualities = vec![psnr(&url("layers", 1), "[0:v:0]null", &title.source)];

        qualities
            .extend(rates(&title, count).map(|rate| fgs_psnr(&url("rate", rate), &title.source)));

        assert_rising(&qualities, &title.name);
        assert!(qualities[count] > 44.0, "{qualities:?}");
    }
}

#[test]
fn versions_match_their_layers_and_the_manifest_has_the_measured_overhead() {
    let site = PackedSite::start();
    for mode in ["spatial", "fgs"] {
        let title = Title::of("pyramid", mode);
        let versions = list(&title.info["versions"]);
        assert_eq!(versions.len(), 3);
        for (version, own) in versions.iter().zip(1..) {
            let streams = [
                title.stream("layers", number(&version["layers"])),
                title.stream("version", own),
            ];

            let [layers, plain] = streams
                .each_ref()
                .map(|target| site.fetch(target).len() as f64);

            assert!((layers / plain - 1.0 - version["overhead"].as_f64().unwrap()).abs() < 1e-9);
            let [layers, plain] = streams.map(|target| site.proxy.url(&target));
            let has_bitplanes = mode == "fgs" && own > 1;
            let layers = psnr(
                &layers,
                if has_bitplanes {
                    RECONSTRUCTION
                } else {
                    "[0:v:0]null"
                },
                &title.source,
            );
            let plain = psnr(&plain, "[0:v:0]null", &title.source);
            assert!(
                (layers - plain).abs() < 0.5,
                "{mode} {own}: {layers} and {plain}"
            );
        }
    }
}

#[test]
fn any_range_of_a_stream_is_that_part_of_it_cached_or_not() {
    let (site, mut random) = (PackedSite::start(), fastrand::Rng::with_seed(5));
    for mode in ["temporal", "spatial", "fgs", "mc-fgs"] {
        let title = Title::of("pyramid", mode);
        for rate in [1, title.each("rate")[2] * 9 / 10, usize::MAX >> 24] {
            let target = title.stream("rate", rate);
            let whole = site.fetch(&target);
            site.proxy
                .api("purge", &serde_json::json!({ "url": target }))
                .send();

            for _ in 0..12 {
                let start = random.usize(..whole.len());
                let range = start..random.usize(start + 1..=whole.len().min(start + 40_000));
                site.proxy
                    .get(&target)
                    .range(range.clone())
                    .send()
                    .assert_part(&whole, range);
            }

            assert_same(&site.fetch(&target), &whole);
            let head = site.proxy.call("HEAD", &target).send();
            let again = site
                .proxy
                .get(&target)
                .header("If-None-Match", head.header("etag"));
            assert_eq!(again.send().status, 304);
        }
    }
}
