//! Cutting and assembly on indexes of random sizes, and damaged manifests and indexes.

use super::*;
use crate::media::mp4::{Edit, Movie, Sample, TrackFormat, visual_entry};
use crate::units::Rate;

fn title(mode: Mode, layers: usize) -> PackedTitle {
    let mut random = fastrand::Rng::with_seed(5);
    let frames: Vec<_> = (0..120)
        .map(|frame| Sample {
            duration: 1,
            is_key: frame % 24 == 0,
            ..Sample::default()
        })
        .collect();
    let size = |layer, frame: usize, size| {
        if mode == Mode::Temporal && frame % layers != layer {
            0
        } else {
            size
        }
    };
    let pieces: Vec<Vec<u32>> = (0..layers)
        .map(|layer| {
            (0..120)
                .map(|frame| size(layer, frame, random.u32(200..900)))
                .collect()
        })
        .collect();
    let entry = visual_entry(b"test", (16, 16), (b"none", 0, &[]));
    let format = TrackFormat {
        timescale: 24,
        edit: Edit::default(),
        width: 16,
        height: 16,
        matrix: TrackFormat::UPRIGHT,
        entry,
    };
    let layer = |pieces: &Vec<u32>| LayerEntry {
        file: PackedFile {
            name: "layer".into(),
            size: pieces.iter().sum::<u32>().into(),
        },
        format: format.clone(),
    };
    let layers = pieces.iter().map(layer).collect();
    let index = FrameIndex {
        frames,
        audio: Vec::new(),
        chunks: vec![
            IndexChunk {
                frames: 12,
                audio: 0
            };
            10
        ],
        pieces,
    }
    .encode();
    let (file, index_crc32) = (
        PackedFile {
            name: "index".into(),
            size: index.len() as u64,
        },
        crc32fast::hash(&index),
    );
    let manifest = PackedManifest {
        format: FORMAT,
        id: "0".into(),
        mode,
        max_rate: None,
        index: file,
        index_crc32,
        audio: None,
        layers,
        versions: Vec::new(),
    };
    PackedTitle::open(
        PackedManifest::parse(&serde_json::to_vec(&manifest).unwrap()).unwrap(),
        &index,
    )
    .unwrap()
}

/// Checks that the slices of each chunk lie within the layers and fill the output exactly.
fn check_slices(title: &PackedTitle, assembly: &Assembly) {
    for chunk in assembly.chunks.clone() {
        let layer =
            |layer| vec![0; (title.offset(layer, chunk + 1) - title.offset(layer, chunk)) as usize];
        let layers: Vec<_> = (0..assembly.cut.files()).map(layer).collect();
        let output = assembly.join(chunk, &assembly.slices(title, chunk), &layers);
        assert_eq!(
            output.len() as u64,
            assembly.offset(chunk + 1) - assembly.offset(chunk)
        );
    }
}

fn sample_sizes(assembly: &Assembly, track: usize) -> Vec<u32> {
    // `moov` follows 28 bytes of `ftyp`.
    let track = Movie(&assembly.header[36..]).tracks().nth(track).unwrap();
    track
        .samples
        .iter()
        .map(|(sample, _)| sample.size)
        .collect()
}

#[test]
fn the_size_that_a_title_states_for_a_stream_is_that_of_its_assembly() {
    for mode in [Mode::Temporal, Mode::Spatial, Mode::Fgs] {
        let title = title(mode, 3);
        let lengths = [1, 2, 3].map(|layers| title.assemble(Cut::whole(layers)).length());
        assert_eq!(title.sizes, lengths, "{mode:?}");
    }
}

#[test]
fn any_fgs_rate_is_met_from_below_and_no_frame_loses_by_a_higher_one() {
    let title = title(Mode::Fgs, 6);
    let mut before = vec![0; 120];
    for rate in (title.rate(2).0..=title.rate(6).0).step_by(997) {
        let assembly = title.assemble(title.cut_to_rate(Rate(rate)));
        let actual = Rate::of(assembly.length(), title.duration()).0;
        assert!(
            actual <= rate && actual as f64 >= 0.98 * rate as f64,
            "{actual} for {rate}"
        );
        check_slices(&title, &assembly);
        let sizes = sample_sizes(&assembly, 1);
        assert!(before.iter().zip(&sizes).all(|(before, now)| before <= now));
        before = sizes;
    }
    assert_eq!(title.cut_to_rate(title.rate(2) - Rate(1)), Cut::whole(1));
}

#[test]
fn all_rates_together_make_few_streams() {
    let title = title(Mode::Fgs, 16);
    let cuts: std::collections::HashSet<_> = (0..3_000_000)
        .step_by(13)
        .map(|rate| title.cut_to_rate(Rate(rate)))
        .collect();
    assert!(cuts.len() < 400, "{}", cuts.len());
}

#[test]
fn frames_that_are_left_out_leave_the_others_on_time() {
    let title = title(Mode::Temporal, 3);
    let header = title.assemble(Cut::whole(2)).header;
    let samples = Movie(&header[36..]).tracks().next().unwrap().samples;
    assert_eq!(
        samples
            .iter()
            .map(|(sample, _)| sample.duration)
            .collect::<Vec<_>>(),
        [1, 2].repeat(40)
    );
}

#[test]
fn a_range_needs_just_the_chunks_that_it_touches() {
    let assembly = title(Mode::Spatial, 3).assemble(Cut::whole(2));
    assert_eq!(assembly.chunks_in(&(0..assembly.offset(0))), 0..0);
    assert_eq!(
        assembly.chunks_in(&(assembly.offset(3) - 1..assembly.offset(5))),
        2..5
    );
    assert_eq!(assembly.chunks_in(&(0..u64::MAX)), 0..10);
}

#[test]
fn a_damaged_index_is_refused_or_assembles_consistently() {
    let mut random = fastrand::Rng::with_seed(1);
    let (mut refused, mut accepted) = (0, 0);
    for good in [Mode::Temporal, Mode::Spatial, Mode::Fgs].map(|mode| title(mode, 3)) {
        for _ in 0..300 {
            let mut bytes = good.index.encode();
            let at = random.usize(..bytes.len());
            bytes.splice(
                at..at + 1,
                random
                    .choice([&[][..], &[0], &[0x7f], &[0xff, 0xff, 0xff, 0xff, 0x0f]])
                    .unwrap()
                    .iter()
                    .copied(),
            );
            let Ok(title) = FrameIndex::decode(&bytes)
                .and_then(|index| PackedTitle::new(good.manifest.clone(), index))
            else {
                refused += 1;
                continue;
            };
            accepted += 1;
            check_slices(
                &title,
                &title.assemble(title.cut_to_rate(Rate(random.u64(..400_000)))),
            );
            check_slices(&title, &title.assemble_part(1, title.parts() - 1));
            assert!(title.master_playlist(|_| true, "").contains("hls-1.m3u8"));
        }
    }
    assert!(refused > 100 && accepted > 20, "{refused} {accepted}");
}

#[test]
fn a_manifest_cannot_leave_its_folder_or_come_from_the_future() {
    let text = serde_json::to_string(&title(Mode::Fgs, 2).manifest).unwrap();
    let fault = |from, to| {
        PackedManifest::parse(text.replace(from, to).as_bytes())
            .unwrap_err()
            .0
    };
    assert!(fault("\"layer\"", "\"../layer\"").contains("outside its folder"));
    assert!(fault("\"format\":1,", "\"format\":2,").contains("upgrade strata"));
    assert!(fault("\"timescale\":24", "\"timescale\":0").contains("track format"));
}
