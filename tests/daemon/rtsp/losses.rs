//! Networks that lose packets or carry too little, on either side of the daemon.

use std::path::Path;
use std::sync::Mutex;

use serde_json::Value;

use super::players::{frames, hashes};
use super::{RtspSite, at_once, relay};
use crate::packed::fixtures::{Title, ffmpeg_with};
use crate::support::{Origin, Process, command};

/// The mean over the source's frames, each against the last picture that was shown by then.
fn psnr(played: &Path, source: &Path) -> f64 {
    let graph = "[0:v]fps=25:start_time=0[played];[played][1:v]psnr=stats_file=-";
    let listing = Process::output_of(
        ffmpeg_with("-copyts -i")
            .arg(played)
            .arg("-i")
            .arg(source)
            .args(["-filter_complex", graph, "-f", "null", "-"]),
    );
    let figures: Vec<f64> = listing
        .split_whitespace()
        .filter_map(|field| field.strip_prefix("psnr_avg:")?.parse().ok())
        .collect();
    assert_eq!(figures.len(), 500);
    figures.iter().sum::<f64>() / 500.0
}

#[test]
fn through_burst_loss_and_a_cap_the_base_arrives_and_the_picture_gains_five_decibels() {
    let title = Title::of(
        if cfg!(feature = "corpus") {
            "bikes-twice"
        } else {
            "moving"
        },
        "fgs",
    );
    let (rates, results) = (title.each("rate"), Mutex::new([Vec::new(), Vec::new()]));
    let cap = 1e6;
    // Which frames a pattern of losses hits moves the plain picture by decibels, so one is no measure.
    let seeds = [7, 8, 9];

    let run = |(seed, is_protected): (u64, bool)| {
        let (site, _nginx) = RtspSite::start(|setup| setup.set("rtsp.adapt", is_protected));
        let (url, out) = (
            format!(
                "rtsp://{}/{}",
                relay::start(site.address, cap, 0.05, seed),
                title.name
            ),
            site.proxy.setup.folder().join("played.mkv"),
        );
        let mut play = command(env!("CARGO_BIN_EXE_strata"));
        let tracks: Value = serde_json::from_str(&Process::output_of(
            play.args(["play", &url, "--json"])
                .args((!is_protected).then_some("--no-repair"))
                .arg("--out")
                .arg(&out),
        ))
        .unwrap();
        let result = (
            tracks[0]["intact_frames"].as_u64().unwrap(),
            psnr(&out, &title.source),
        );
        results.lock().unwrap()[usize::from(is_protected)].push(result);
        let counts = [
            "strata_rtp_lost_packets_total",
            "strata_rtp_repair_packets_total",
            "strata_rtp_dropped_layers_total{shortfall=\"viewer\"}",
        ]
        .map(|name| site.proxy.metric(name) > 0);

        assert_eq!(counts, [true, is_protected, is_protected]);
    };
    // One pair at a time, since a repair that waits for the CPU may come too late.
    for seed in seeds {
        at_once([(seed, false), (seed, true)], run);
    }

    let [plain, protected] = results.into_inner().unwrap();
    println!(
        "base {} bit/s, cap {cap}; intact of 500 frames and PSNR: {plain:.1?} plain, {protected:.1?} protected",
        rates[0]
    );
    let mean_psnr =
        |runs: &[(u64, f64)]| runs.iter().map(|run| run.1).sum::<f64>() / runs.len() as f64;
    assert!(protected.iter().all(|run| run.0 as f64 >= 0.995 * 500.0));
    assert!(mean_psnr(&protected) >= mean_psnr(&plain) + 5.0);
}

#[test]
fn a_layer_that_the_origin_holds_back_is_left_out_and_the_rest_stays_exact() {
    let (title, origin) = (Title::of("pyramid", "temporal"), Origin::start());
    let manifest: Value =
        serde_json::from_slice(&std::fs::read(title.path.join("manifest.json")).unwrap()).unwrap();
    for file in std::fs::read_dir(&title.path).unwrap().flatten() {
        origin.put_bytes(
            &title.target(file.file_name().to_str().unwrap()),
            "video/mp4",
            std::fs::read(file.path()).unwrap().into(),
        );
    }
    let top = &manifest["layers"][2];
    let size = top["size"].as_u64().unwrap() as usize;
    let _gate = origin.hold(&title.target(top["name"].as_str().unwrap()), size / 2..size);
    let site = RtspSite::before(&origin.url(), |setup| setup.set("cache.block_size", "4KiB"));

    let ([video, _], [all, _]) = (
        frames(
            "-rtsp_transport tcp",
            &site.url(&title.target("stream.mp4")),
        ),
        frames("", title.source.to_str().unwrap()),
    );

    let mut rest = hashes(&all).into_iter();
    assert!(
        hashes(&video)
            .iter()
            .all(|hash| rest.any(|own| own == *hash))
    );
    assert!(
        (title.each("frames")[1] + 10..all.len() - 10).contains(&video.len()),
        "{} frames",
        video.len()
    );
    assert!(
        site.proxy
            .metric("strata_rtp_dropped_layers_total{shortfall=\"origin\"}")
            > 0
    );
}
