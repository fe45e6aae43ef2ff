//! ffmpeg plays real HLS and DASH through a link with a budget, and gets every frame exactly.

use std::fs;

use tempfile::TempDir;

use crate::support::tools::{Play, frame_hashes, make_clip};
use crate::support::{KIB, Nginx, Process, Proxy, command};

/// Packages a clip with ffmpeg's `options`, and plays `manifest` cold and then from the cache.
fn plays_exactly(options: &str, manifest: &str) {
    let folder = TempDir::new().unwrap();
    make_clip(&folder.path().join("clip.mp4"), "+faststart");
    Process::output_of(
        command("ffmpeg")
            .current_dir(&folder)
            .args("-nostdin -loglevel error -i clip.mp4 -map 0 -c copy".split(' '))
            .args(
                options
                    .split_whitespace()
                    .map(|word| word.replace('~', " ")),
            ),
    );
    let size = fs::metadata(folder.path().join("clip.mp4")).unwrap().len() as usize;
    let nginx = Nginx::serve(folder.path());
    let setup = Proxy::before(&nginx.url()).set("policy", "lru");
    let proxy = setup.set("link.rate", "200M").start();
    let expected = frame_hashes(&format!("{}/{manifest}", nginx.url()), Play::Through);
    assert!(expected.len() > 8 * 15, "{} frames", expected.len());
    let cost_of_playing = || {
        let before = proxy.metric("strata_origin_bytes_total");
        let frames = frame_hashes(&proxy.url(&format!("/{manifest}")), Play::Through);
        assert!(frames == expected, "the frames differ");
        proxy.settle();
        proxy.metric("strata_origin_bytes_total") - before
    };

    // Nothing crosses the link twice, though prefetch and the player both want it.
    let cold = cost_of_playing();
    assert!(
        (size * 9 / 10..size * 11 / 10).contains(&cold),
        "{cold} of {size}"
    );

    assert!(proxy.verdicts("admitted") > 0);
    // ffmpeg asks for a part after the last of a template, and the 404 is not kept for long.
    assert!(cost_of_playing() < KIB);
}

const HLS: &str = "-f hls -hls_time 1 -hls_playlist_type vod -master_pl_name master.m3u8";

#[test]
fn hls_in_transport_streams() {
    plays_exactly(&format!("{HLS} index.m3u8"), "master.m3u8");
}

#[test]
fn hls_in_fragmented_mp4_with_its_sound_apart() {
    let streams = "-var_stream_map v:0,agroup:sound~a:0,agroup:sound";
    plays_exactly(
        &format!("{HLS} -hls_segment_type fmp4 {streams} %v.m3u8"),
        "master.m3u8",
    );
}

#[test]
fn hls_in_byte_ranges_without_a_master() {
    plays_exactly(
        &format!("{HLS} -hls_flags single_file index.m3u8"),
        "index.m3u8",
    );
}

#[test]
fn dash_with_a_timeline() {
    plays_exactly("-f dash -seg_duration 1 v.mpd", "v.mpd");
}

#[test]
fn dash_with_a_numbered_template() {
    plays_exactly("-f dash -seg_duration 1 -use_timeline 0 v.mpd", "v.mpd");
}
