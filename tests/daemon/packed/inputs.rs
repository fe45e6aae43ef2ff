//! Inputs that are not plain, in the modes that re-encode: their timing and their colours survive.

use std::collections::HashSet;
use std::fs;

use serde_json::Value;

use super::fixtures::ffmpeg_in;
use super::streams::decode;
use super::{list, number};
use crate::support::{Process, Proxy, Setup, command};

const MODES: &[&str] = &[
    "mc-fgs",
    "fgs",
    #[cfg(feature = "vp9")]
    "spatial",
];

/// Returns what `strata inspect` says of the title, and the path of its best version.
fn pack(setup: &Setup, input: &str, mode: &str) -> (Value, String) {
    let out = format!("{input}-{mode}.strata");
    setup.run(&["pack", input, "--mode", mode, "--versions", "--out", &out]);
    let manifest = fs::read(setup.folder().join(&out).join("manifest.json")).unwrap();
    let manifest: Value = serde_json::from_slice(&manifest).unwrap();
    let best = list(&manifest["versions"]).last().unwrap()["name"].as_str();
    let info = serde_json::from_str(&setup.run(&["inspect", "--json", &out])).unwrap();
    (info, format!("{out}/{}", best.unwrap()))
}

#[test]
fn a_picture_size_that_changes_leaves_the_timeline_as_it_is() {
    let setup = Proxy::unconfigured();
    let halves = ["64x64", "96x80"].map(|size| {
        let pictures = format!("-f lavfi -i testsrc2=size={size}:duration=0.6");
        ffmpeg_in(setup.folder(), &format!("{pictures} -bf 0 {size}.h264"));
        fs::read(setup.folder().join(format!("{size}.h264"))).unwrap()
    });
    fs::write(setup.folder().join("a.h264"), halves.concat()).unwrap();
    ffmpeg_in(setup.folder(), "-i a.h264 -c copy a.mp4");
    ffmpeg_in(
        setup.folder(),
        "-i a.mp4 -c copy -metadata:s:v rotate=90 turned.mp4",
    );

    for mode in MODES {
        let (info, _) = pack(&setup, "a.mp4", mode);

        assert_eq!(number(&info["frames"]), 30, "{mode}");
        let psnr = list(&info["versions"])[2]["layered_psnr"].as_f64();
        assert!(psnr.unwrap() > 30.0, "{mode}: {psnr:?}");
    }
    // There ffmpeg starts its filters again, and before version 7 it shows one picture twice.
    let (turned, _) = pack(&setup, "turned.mp4", "mc-fgs");
    let banner = Process::output_of(command("ffmpeg").arg("-version"));
    let version = banner
        .split(|c: char| !c.is_ascii_digit())
        .find_map(|own| own.parse::<u32>().ok());
    assert_eq!(
        number(&turned["frames"]),
        30 + usize::from(version.unwrap() < 7)
    );
}

#[test]
fn a_screen_recording_keeps_the_pictures_of_its_busy_stretch() {
    let setup = Proxy::unconfigured();
    let pictures =
        "testsrc2=size=64x48:rate=30:duration=3,scroll=h=0.04,select=lt(n\\,20)+eq(n\\,89)";
    ffmpeg_in(
        setup.folder(),
        &format!("-f lavfi -i {pictures} -vsync vfr -bf 0 a.mp4"),
    );

    let (info, best) = pack(&setup, "a.mp4", "mc-fgs");

    assert_eq!(number(&info["frames"]), 90);
    let [frames, _] = decode(setup.folder().join(best));
    let distinct: HashSet<_> = frames[..20].iter().map(|frame| &frame.hash).collect();
    assert_eq!((distinct.len(), frames[19].millisecond), (20, 633));
}

#[test]
fn a_title_states_the_colours_that_its_source_is_shown_in() {
    let setup = Proxy::unconfigured();
    let green = |size| format!("-f lavfi -i color=0x20c040:size={size}:duration=0.08");
    ffmpeg_in(
        setup.folder(),
        &format!("{},format=rgb24 -c:v png rgb.mov", green("1280x64")),
    );
    ffmpeg_in(setup.folder(), &format!("{} wide.mp4", green("854x64")));
    ffmpeg_in(
        setup.folder(),
        "-i wide.mp4 -c copy -metadata:s:v rotate=90 tall.mp4",
    );
    let nginx = crate::support::Nginx::serve(setup.folder());
    let proxy = Proxy::before(&nginx.url()).start();

    // Both have BT.601's samples, at sizes where players take untagged video for BT.709.
    for input in ["rgb.mov", "tall.mp4"] {
        for mode in MODES {
            let out = format!("{input}-{mode}.strata");
            setup.run(&["pack", input, "--mode", mode, "--out", &out]);
            let mut ffprobe = command("ffprobe");
            let entries =
                "-v error -select_streams v:0 -show_entries stream=color_space -of csv=p=0";
            let url = proxy.url(&format!("/{out}/stream.mp4?layers=1"));

            let matrix = Process::output_of(ffprobe.args(entries.split(' ')).arg(url));

            assert_eq!(matrix.trim(), "smpte170m", "{input}, {mode}");
        }
    }
}
