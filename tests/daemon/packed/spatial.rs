//! The bitrates of spatial layers, and their temporal hierarchy.

use serde_json::Value;

use super::fixtures::{Title, ffmpeg_with};
use super::streams::decode;
use super::{PackedSite, list, number};
use crate::support::{Process, Proxy, Setup, assert_contains};

const BUSY: &str = "testsrc2=size=192x128:duration=5,scroll=h=0.013:v=0.007";

/// Has `in.mkv`, of what the filter `graph` draws.
fn setup_with(graph: &str) -> Setup {
    let setup = Proxy::unconfigured();
    let mut ffmpeg = ffmpeg_with(&format!("-f lavfi -i {graph} -c:v rawvideo"));
    Process::output_of(ffmpeg.arg(setup.folder().join("in.mkv")));
    setup
}

fn arguments(rates: &str) -> Vec<&str> {
    let fixed = "pack in.mkv --mode spatial --out a.strata".split(' ');
    fixed.chain(rates.split(' ')).collect()
}

/// The kbit/s of the base and of all layers, and the warnings.
#[track_caller]
fn pack(graph: &str, rates: &str) -> ([f64; 2], String) {
    let setup = setup_with(graph);
    let mut pack = Process::spawn(setup.command().args(arguments(rates)));
    assert!(pack.wait().success(), "{}", pack.stderr());
    let info: Value = serde_json::from_str(&setup.run(&["inspect", "--json", "a.strata"])).unwrap();
    let seconds = info["seconds"].as_f64().unwrap();
    let rate = |layer: &Value| number(&layer["size"]) as f64 / 125.0 / seconds;
    let layers = list(&info["layers"]);
    let rates = [rate(&layers[0]), layers.iter().map(rate).sum()];
    (rates, pack.stderr())
}

#[track_caller]
fn assert_near(rate: f64, goal: f64) {
    assert!((rate / goal - 1.0).abs() <= 0.02, "{rate} for {goal}");
}

#[test]
fn both_bitrates_are_met() {
    let ([base, all], warnings) = pack(BUSY, "--base-rate 30k --max-rate 400k");

    assert_near(base, 30.0);
    assert_near(all, 400.0);
    assert_eq!(warnings, "");
}

#[test]
fn either_bitrate_is_met_alone() {
    let ([base, all], _) = pack(BUSY, "--base-rate 25k");
    assert_near(base, 25.0);
    assert!(all > 2.0 * base, "{all}");

    assert_near(pack(BUSY, "--max-rate 150k").0[1], 150.0);
}

#[test]
fn a_bitrate_that_is_too_low_is_refused() {
    let setup = setup_with("testsrc2=size=192x128:duration=1");

    let complaint = setup.fail(&arguments("--max-rate 10k"));

    assert_contains(&complaint, "--max-rate 10kbit/s is too low for this video");
    assert!(!setup.folder().join("a.strata").exists());
}

#[test]
fn a_bitrate_that_a_still_picture_cannot_use_gets_a_warning() {
    let ([_, all], warnings) = pack("smptebars=size=192x128:duration=1", "--max-rate 2M");

    let reported = format!("the video takes {}k", all.ceil());
    assert_contains(&warnings, &reported);
}

/// A frame that did not refresh the slot that assembly shows would repeat the picture before it.
#[test]
fn each_frame_of_the_hierarchy_shows_its_own_picture_in_both_of_ffmpeg_s_decoders() {
    let (site, title) = (PackedSite::start(), Title::of("pyramid", "spatial"));
    for count in 1..=3 {
        let url = site.proxy.url(&title.stream("layers", count));

        let [pictures, _] = decode(&url);

        assert!(pictures.windows(2).all(|pair| pair[0].hash != pair[1].hash));
        let [native, libvpx] = ["vp9", "libvpx-vp9"].map(|decoder| {
            let options = format!("-c:v {decoder} -i {url} -an -vsync passthrough -f md5 -");
            Process::output_of(&mut ffmpeg_with(&options))
        });
        assert_eq!(native, libvpx, "{url}");
    }
}
