//! Networks that lose packets or carry too little, on either side of the daemon.

use serde_json::Value;

use super::players::{frames, hashes};
use super::{RtspSite, at_once, relay};
use crate::packed::fixtures::Title;
use crate::support::{Origin, Process, command};

/// How much that helps depends on timing, so `src/rtsp/tests` measures it on a virtual clock.
#[test]
fn reported_losses_bring_repair_packets_and_fewer_layers_unless_those_are_turned_off() {
    let title = Title::of("pyramid", "fgs");

    at_once([false, true], |is_protected| {
        let (site, _nginx) = RtspSite::start(|setup| setup.set("rtsp.adapt", is_protected));
        let relay = relay::start(site.address, 500e3, 0.1, 7);
        let mut play = command(env!("CARGO_BIN_EXE_strata"));
        play.args(["play", &format!("rtsp://{relay}/{}", title.name), "--json"])
            .args((!is_protected).then_some("--no-repair"))
            .arg("--out")
            .arg(site.proxy.setup.folder().join("played.mkv"));

        let tracks: Value = serde_json::from_str(&Process::output_of(&mut play)).unwrap();

        let mut tracks = tracks.as_array().unwrap().iter();
        assert_eq!(tracks.any(|own| own["repaired_packets"] != 0), is_protected);
        let counts = [
            "strata_rtp_lost_packets_total",
            "strata_rtp_repair_packets_total",
            "strata_rtp_dropped_layers_total{shortfall=\"viewer\"}",
        ]
        .map(|name| site.proxy.metric(name) > 0);
        assert_eq!(counts, [true, is_protected, is_protected]);
    });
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
