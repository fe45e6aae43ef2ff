//! Files in other containers than MP4, and files at origins without ranges, on a link with a rate.

use std::fs;
use std::path::PathBuf;

use bytes::Bytes;

use crate::packed::fixtures::{ffmpeg_with, once};
use crate::support::films::on_link;
use crate::support::{BLOCK, KIB, MIB, Origin, Process, Proxy, content, wait_until};

const SECONDS: usize = 80;
const UNTYPED: &str = "application/octet-stream";

/// More than a look at a file, which would reserve nothing.
const OPENING: usize = 100 * KIB;

const VIDEO: &str = "-f lavfi -i color=gray:size=96x64:rate=10,noise=alls=60:allf=t";
const AUDIO: &str = "-f lavfi -i anoisesrc=sample_rate=32000:seed=1";
const H264: &str = "-c:v libx264 -preset ultrafast -g 10 -qp 20 -c:a mp2 -b:a 32k";

/// What ffmpeg makes of `arguments`, once for each `name`.
fn made(name: &str, seconds: usize, arguments: &str) -> Bytes {
    let path = once(&format!("container-{name}"), |path| {
        Process::output_of(ffmpeg_with(&format!("{arguments} -t {seconds}")).arg(path));
    });
    fs::read(path).unwrap().into()
}

fn film(name: &str, options: &str) -> Bytes {
    made(name, SECONDS, &format!("{VIDEO} {AUDIO} {H264} {options}"))
}

fn music(name: &str, options: &str) -> Bytes {
    made(name, SECONDS, &format!("{AUDIO} {options}"))
}

fn bitrate(file: &[u8]) -> f64 {
    (file.len() * 8 / SECONDS) as f64
}

/// With little read-ahead, so that most of a file is still missing after its opening.
fn proxy_for(origin: &Origin) -> Proxy {
    on_link(origin).set("cache.read_ahead", "256KiB").start()
}

fn ignore_ranges(origin: &Origin) {
    origin.script(|exchange| {
        exchange.answer_as_if(None);
        exchange.reply.headers.remove("Accept-Ranges");
        exchange.send()
    });
}

/// Admits a viewer who leaves less of the link than any file here needs.
fn fill_link(origin: &Origin, proxy: &Proxy) {
    origin.put_hls("large", &[9790]);
    assert_eq!(proxy.viewer("hog", "large").arrive().status, 200);
}

/// The rate of the only track that is being played.
fn track_rate(proxy: &Proxy) -> Option<f64> {
    let viewings = proxy.report("viewings");
    let mut viewings = viewings.as_array().unwrap().iter();
    viewings.find_map(|viewing| viewing["tracks"][0]["rate"].as_f64())
}

#[track_caller]
fn assert_about(name: &str, found: Option<f64>, bitrate: f64) {
    let ratio = found.unwrap_or(0.0) / bitrate;
    assert!(
        (0.9..1.25).contains(&ratio),
        "{name}: {found:?} for {bitrate}"
    );
}

/// A viewer of `file` reserves about `bitrate`.
#[track_caller]
fn assert_reserves(origin: &Origin, path: &str, content_type: &str, file: &Bytes, bitrate: f64) {
    origin.put_bytes(path, content_type, file.clone());
    let _rest_stays_missing = origin.hold(path, 3 * BLOCK..3 * BLOCK + 1);
    let proxy = proxy_for(origin);

    let opening = proxy.get(path).range(0..OPENING).send();

    opening.assert_part(file, 0..OPENING);
    assert_about(path, track_rate(&proxy), bitrate);
    let reserved = proxy.report("link")["reserved"].as_f64().unwrap() / bitrate;
    // What is cached by now takes a little off.
    assert!((0.6..1.25).contains(&reserved), "{path}: {reserved}");
}

#[test]
fn a_film_reserves_its_bitrate_in_any_container() {
    let vp8 = format!("{VIDEO} -c:v libvpx -deadline realtime -cpu-used 16 -b:v 400k");
    for (path, file) in [
        ("/a.mkv", film("a.mkv", "")),
        ("/a.webm", made("a.webm", SECONDS, &vp8)),
        ("/a.ts", film("a.ts", "")),
        ("/a.m2ts", film("a.m2ts", "-mpegts_m2ts_mode 1")),
        ("/wraps.ts", film("wraps.ts", "-output_ts_offset 95400")),
    ] {
        assert_reserves(&Origin::start(), path, UNTYPED, &file, bitrate(&file));
    }
}

#[test]
fn audio_reserves_its_bitrate_in_any_container() {
    for (name, options) in [
        ("a.mka", "-c:a mp2 -b:a 256k"),
        ("constant.mp3", "-b:a 256k"),
        ("bare.mp3", "-b:a 256k -write_xing 0 -id3v2_version 0"),
        ("variable.mp3", "-ac 2 -q:a 0"),
        ("a.aac", "-b:a 160k -aac_coder fast"),
        ("a.flac", "-sample_fmt s16"),
        ("a.wav", ""),
    ] {
        let (file, path) = (music(name, options), format!("/{name}"));
        assert_reserves(&Origin::start(), &path, UNTYPED, &file, bitrate(&file));
    }
}

#[test]
fn a_large_cover_is_neither_fetched_to_refuse_an_mp3_nor_counted_in_its_bitrate() {
    let cover = "-f lavfi -i color=size=900x900:d=1:r=1,format=rgb24,noise=alls=100 -map 0 -map 1";
    let file = music("cover.mp3", &format!("{cover} -c:v png -b:a 256k"));
    assert!(file.len() > SECONDS * 32_000 + MIB);
    assert_reserves(&Origin::start(), "/a.mp3", "audio/mpeg", &file, 256e3);
    assert_refused_cheaply("/a.mp3", file);
}

#[test]
fn the_first_bytes_decide_whatever_the_name_and_the_type() {
    for (path, content_type, file) in [
        ("/watch/1", UNTYPED, film("a.mkv", "")),
        ("/get.php", "application/force-download", film("a.ts", "")),
        ("/a.mp4", "video/mp4", film("a.ts", "")),
        ("/listen", "text/plain", music("constant.mp3", "-b:a 256k")),
    ] {
        assert_reserves(&Origin::start(), path, content_type, &file, bitrate(&file));
    }
}

/// A viewer of `file` is refused on a full link, for a few small ranges beside their own.
#[track_caller]
fn assert_refused_cheaply(path: &str, file: Bytes) {
    let origin = Origin::start();
    let length = file.len();
    origin.put_bytes(path, UNTYPED, file);
    let proxy = proxy_for(&origin);
    fill_link(&origin, &proxy);

    proxy.get(path).send().assert_refused();

    let requests = origin.requests();
    let probes = requests.iter().filter(|asked| asked.path() == path).skip(1);
    let sizes: Vec<_> = probes
        .map(|asked| asked.range(length).unwrap().len())
        .collect();
    assert!(
        sizes.len() <= 4 && sizes.iter().sum::<usize>() <= 64 * KIB,
        "{path}: {sizes:?}"
    );
}

#[test]
fn a_full_link_refuses_any_container_at_the_cost_of_a_few_small_ranges() {
    assert_refused_cheaply("/a.mkv", film("a.mkv", ""));
    assert_refused_cheaply("/a.ts", film("a.ts", ""));
    assert_refused_cheaply("/a.mp3", music("constant.mp3", "-b:a 256k"));
}

#[test]
fn a_transport_stream_is_judged_by_its_head_if_its_tail_misleads_or_cannot_be_had() {
    let file = film("a.ts", "");
    let joined = file.repeat(2).into();
    assert_reserves(&Origin::start(), "/a.ts", UNTYPED, &joined, bitrate(&file));

    let origin = Origin::start();
    ignore_ranges(&origin);
    assert_reserves(&origin, "/a.ts", UNTYPED, &file, bitrate(&file));
    assert_eq!(origin.times_asked("/a.ts"), 1);
}

#[test]
fn short_parts_of_an_unknown_manifest_and_damaged_files_are_served_on_a_full_link() {
    let origin = Origin::start();
    let proxy = proxy_for(&origin);
    fill_link(&origin, &proxy);
    let video = format!("{VIDEO} {AUDIO} {H264}");
    let damaged = [&film("a.mkv", "")[..64], &content("damage", BLOCK)].concat();

    for (path, file) in [
        ("/0.ts", made("part.ts", 10, &video)),
        ("/0.mkv", made("part.mkv", 10, &video)),
        ("/0.mp3", made("part.mp3", 10, AUDIO)),
        ("/damaged.mkv", damaged.into()),
    ] {
        origin.put_bytes(path, UNTYPED, file.clone());
        proxy.get(path).send().assert_whole(&file);
    }
}

#[test]
fn a_trailing_moov_at_an_origin_without_ranges_is_read_when_it_comes_through() {
    let (origin, file) = (Origin::start(), film("trailing.mp4", "-c:a aac"));
    origin.put_bytes("/a.mp4", "video/mp4", file.clone());
    ignore_ranges(&origin);
    let rest = origin.hold("/a.mp4", 2 * BLOCK..file.len());
    let proxy = on_link(&origin).set("link.rate", "100M").start();

    let mut download = proxy.get("/a.mp4").by("ann").open();
    download.read(BLOCK);
    rest.open();
    download.finish().assert_whole(&file);
    assert_eq!(origin.times_asked("/a.mp4"), 1);

    // No further request was needed for the timing to be stored with the file.
    let has_timing = |path: &PathBuf| {
        let record = fs::read(path).unwrap_or_default();
        String::from_utf8_lossy(&record).contains(r#""timing":{"#)
    };
    wait_until("the timing is stored", || {
        proxy.setup.object_files().iter().any(has_timing)
    });
    proxy.get("/a.mp4").by("bob").range(0..OPENING).send();
    assert_about("/a.mp4", track_rate(&proxy), bitrate(&file));
}
