//! Temporal layers of streams whose NAL units say little or too much about what can be dropped.

use std::fs;

use super::fixtures::ffmpeg_with;
use super::streams::decode;
use crate::support::{Nginx, Process, Proxy, Setup, assert_contains};

const PYRAMID: &str = "-c:v libx264 -x264-params b-pyramid=strict:b-adapt=0:bframes=3";
const HEVC: &str = "-c:v libx265 -x265-params log-level=none:b-adapt=0:bframes=3";

/// Encodes 25 frames as `in.mp4`, and puts what `rewrite` returns in place of each NAL unit.
fn craft(codec: &str, mut rewrite: impl FnMut(&[u8]) -> Vec<Vec<u8>>) -> Setup {
    let setup = Proxy::unconfigured();
    let path = setup.folder().join("in.mp4");
    let arguments = format!("-f lavfi -i testsrc2=size=96x64:duration=1 {codec}");
    Process::output_of(ffmpeg_with(&arguments).arg(&path));
    let file = fs::read(&path).unwrap();
    let number = |bytes: &[u8]| u32::from_be_bytes(bytes[..4].try_into().unwrap()) as usize;
    let find = |bytes: &[u8], name| bytes.windows(4).position(|word| word == name).unwrap();
    // The samples are one chunk, and the moov comes after it, so no offset changes.
    let mdat = find(&file, b"mdat") - 4;
    let (mut old, moov) = file[mdat + 8..].split_at(number(&file[mdat..]) - 8);
    let (sizes, mut moov, mut new) = (find(moov, b"stsz") + 16, moov.to_vec(), Vec::new());
    for size in moov[sizes..].chunks_mut(4).take(25) {
        let (mut sample, start) = (old.split_off(..number(size)).unwrap(), new.len());
        while !sample.is_empty() {
            for unit in rewrite(&sample.split_off(..4 + number(sample)).unwrap()[4..]) {
                new.extend((unit.len() as u32).to_be_bytes());
                new.extend(unit);
            }
        }
        size.copy_from_slice(&((new.len() - start) as u32).to_be_bytes());
    }
    let length = (new.len() as u32 + 8).to_be_bytes();
    let parts: [&[u8]; 5] = [&file[..mdat], &length, b"mdat", &new, &moov];
    fs::write(path, parts.concat()).unwrap();
    setup
}

const PACK: [&str; 6] = ["pack", "in.mp4", "--mode", "temporal", "--out", "a.strata"];

/// Packs `in.mp4`, checks that each number of layers shows only the source's pictures, and returns
/// how many each shows, and the warnings.
#[track_caller]
fn pack(setup: &Setup) -> (Vec<usize>, String) {
    let mut pack = Process::spawn(setup.command().args(PACK));
    assert!(pack.wait().success(), "{}", pack.stderr());
    let nginx = Nginx::serve(setup.folder());
    let proxy = Proxy::before(&nginx.url()).start();
    let [originals, _] = decode(setup.folder().join("in.mp4"));
    let mut counts = Vec::new();
    while counts.last() != Some(&originals.len()) {
        let target = format!("/a.strata/stream.mp4?layers={}", counts.len() + 1);
        let [pictures, _] = decode(proxy.url(&target));
        assert!(pictures.iter().all(|picture| originals.contains(picture)));
        counts.push(pictures.len());
    }
    (counts, pack.stderr())
}

/// An SVC unit of that `kind` that calls itself a reference (H.264 section G.7.3.1.1).
fn svc_unit(kind: u8, temporal_id: u8, payload: &[u8]) -> Vec<u8> {
    [&[0x60 | kind, 0x80, 0x80, temporal_id << 5 | 7], payload].concat()
}

fn is_h264_slice(unit: &[u8]) -> bool {
    matches!(unit[0] & 0x1f, 1 | 5)
}

/// Turns a slice of HEVC's types up to 15 into the type that may be a reference.
fn as_reference(unit: &[u8]) -> Vec<u8> {
    let flag = if unit[0] >> 1 < 16 { 2 } else { 0 };
    [&[unit[0] | flag], &unit[1..]].concat()
}

#[test]
fn b_frames_with_svc_units_are_packed_and_the_enhancement_is_named() {
    let setup = craft(PYRAMID, |unit| {
        if !is_h264_slice(unit) {
            return vec![unit.into()];
        }
        let enhancement = svc_unit(20, 0, &unit[1..]);
        vec![svc_unit(14, 0, &[0x20]), unit.into(), enhancement]
    });

    let (counts, warnings) = pack(&setup);

    assert_eq!(counts, [7, 13, 25]);
    assert_contains(&warnings, "only the base view");
}

#[test]
fn svc_prefix_units_name_a_layer_of_frames_that_are_all_references() {
    // Only the last frame of a chain of P-frames can be dropped, and only its prefix tells that.
    let mut slices = 0;
    let setup = craft("-c:v libx264 -bf 0", |unit| {
        if !is_h264_slice(unit) {
            return vec![unit.into()];
        }
        slices += 1;
        vec![svc_unit(14, (slices == 25).into(), &[0x20]), unit.into()]
    });

    assert_eq!(pack(&setup), (vec![24, 25], String::new()));
}

#[test]
fn temporal_ids_that_are_wrong_are_refused_for_that_reason() {
    let mut slices = 0;
    let setup = craft("-c:v libx264 -bf 0", |unit| {
        if !is_h264_slice(unit) {
            return vec![unit.into()];
        }
        slices += 1;
        vec![svc_unit(14, (slices + 1) % 2, &[0x20]), unit.into()]
    });

    assert_contains(&setup.fail(&PACK), "do not decode exactly without them");
}

#[test]
fn mv_hevc_is_split_by_its_base_view() {
    let setup = craft(HEVC, |unit| {
        let mut second_view = as_reference(unit);
        second_view[1] |= 1 << 3;
        vec![unit.into(), second_view]
    });

    let (counts, warnings) = pack(&setup);

    assert_eq!(counts, [13, 25]);
    assert_contains(&warnings, "only the base view");
}

#[test]
fn b_frames_that_are_all_marked_as_references_are_packed() {
    let setup = craft(HEVC, |unit| vec![as_reference(unit)]);

    assert_eq!(pack(&setup), (vec![13, 25], String::new()));
}

#[test]
fn b_frames_that_repeat_a_parameter_set_are_packed() {
    let mut parameters = Vec::new();
    let setup = craft(&format!("{PYRAMID}:repeat-headers=1"), |unit| {
        if unit[0] & 0x1f == 8 {
            parameters = unit.into();
        }
        let repeated = is_h264_slice(unit).then(|| parameters.clone());
        repeated.into_iter().chain([unit.into()]).collect()
    });

    assert_eq!(pack(&setup).0, [7, 13, 25]);
}
