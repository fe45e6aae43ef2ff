//! Cutting and assembly on indexes of random sizes, and damaged manifests and indexes.

use super::*;
use crate::media::Language;
use crate::media::mp4::{Edit, Movie, Sample, TrackFormat, visual_entry};
use crate::units::Rate;

fn cue(start: u32, end: u32, text: &str) -> Cue {
    Cue {
        start,
        end,
        text: text.into(),
    }
}

/// With three audio tracks, of which the last has a gap, and two subtitle tracks.
fn title_with_tracks(mode: Mode) -> PackedTitle {
    let PackedTitle {
        mut manifest,
        mut index,
        ..
    } = title(mode, 3);
    let label = TrackLabel::new(Language::parse("ger"), Some("A \"B\""));
    let entry = AudioEntry {
        codec: "mp4a.40.2".into(),
        format: TrackFormat {
            width: 0,
            height: 0,
            ..manifest.layers[0].format.clone()
        },
        label: label.clone(),
    };
    (manifest.audio, manifest.alternate_audio) = (Some(entry.clone()), vec![entry; 2]);
    for (size, chunks) in [
        (50, [4; 10]),
        (70, [4; 10]),
        (90, [0, 0, 0, 0, 4, 0, 4, 4, 0, 0]),
    ] {
        let count: u32 = chunks.iter().sum();
        let sample = Sample {
            duration: 3,
            offset: 0,
            size,
            is_key: true,
        };
        index.audio.push(AudioIndex {
            samples: vec![sample; count as usize],
            chunks: chunks.into(),
        });
        manifest.layers[0].file.size += u64::from(size * count);
    }
    let subtitles = SubtitleEntry {
        label,
        is_default: false,
        is_forced: false,
    };
    manifest.subtitles = vec![subtitles; 2];
    index.subtitles = vec![
        vec![
            cue(1000, 3000, "a < b"),
            cue(2000, 2500, "c"),
            cue(7000, 8000, "d"),
        ],
        vec![],
    ];
    manifest.format = manifest.oldest_format();
    let decoded = FrameIndex::decode(&index.encode(manifest.format), 2).unwrap();
    assert_eq!(decoded, index);
    PackedTitle::new(manifest, decoded).unwrap()
}

/// One of each mode, in each format.
fn all_titles() -> impl Iterator<Item = PackedTitle> {
    let modes = [Mode::Temporal, Mode::Spatial, Mode::Fgs, Mode::McFgs].into_iter();
    modes.flat_map(|mode| [title(mode, 3), title_with_tracks(mode)])
}

fn title(mode: Mode, layers: usize) -> PackedTitle {
    let mut random = fastrand::Rng::with_seed(5);
    // Each chunk of MC-FGS is a group.
    let (key_distance, format_number) = if mode == Mode::McFgs {
        (12, 2)
    } else {
        (24, 1)
    };
    let frames: Vec<_> = (0..120)
        .map(|frame| Sample {
            duration: 1,
            is_key: frame % key_distance == 0,
            ..Sample::default()
        })
        .collect();
    let size = |layer, frame: usize, size| match mode {
        Mode::Temporal if frame % layers != layer => 0,
        Mode::McFgs if layer > 0 => 12 * size * u32::from(frames[frame].is_key),
        _ => size,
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
        chunks: vec![12; 10],
        pieces,
        ..FrameIndex::default()
    }
    .encode(format_number);
    let (file, index_crc32) = (
        PackedFile {
            name: "index".into(),
            size: index.len() as u64,
        },
        crc32fast::hash(&index),
    );
    let manifest = PackedManifest {
        format: format_number,
        id: "0".into(),
        mode,
        max_rate: None,
        index: file,
        index_crc32,
        audio: None,
        alternate_audio: Vec::new(),
        subtitles: Vec::new(),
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
    for title in all_titles() {
        let lengths = [1, 2, 3].map(|layers| title.assemble(Cut::whole(layers)).length());
        assert_eq!(title.sizes, lengths, "{:?}", title.manifest.mode);
        check_slices(&title, &title.assemble(Cut::whole(3)));
    }
}

#[test]
fn any_fgs_rate_is_met_from_below_and_no_frame_loses_by_a_higher_one() {
    meets_any_rate(&title(Mode::Fgs, 6));
}

#[test]
fn any_mc_fgs_rate_is_met_from_below_and_no_group_loses_by_a_higher_one() {
    let title = title(Mode::McFgs, 6);
    meets_any_rate(&title);
    assert_eq!(sample_sizes(&title.assemble(Cut::whole(2)), 1).len(), 10);
}

#[test]
fn bitplanes_of_mc_fgs_belong_to_keyframes_and_chunks_are_groups() {
    let changes: [fn(&mut FrameIndex); 3] = [
        |index| index.pieces[2].swap(12, 13),
        |index| index.frames[5].is_key = true,
        |index| index.chunks = vec![24; 5],
    ];
    for change in changes {
        let PackedTitle {
            manifest,
            mut index,
            ..
        } = title(Mode::McFgs, 3);
        change(&mut index);
        assert!(PackedTitle::new(manifest, index).is_err());
    }
}

fn meets_any_rate(title: &PackedTitle) {
    let mut before = vec![0; 120];
    for rate in (title.rate(2).0..=title.rate(6).0).step_by(997) {
        let assembly = title.assemble(title.cut_to_rate(Rate(rate)));
        let actual = Rate::of(assembly.length(), title.duration()).0;
        assert!(
            actual <= rate && actual as f64 >= 0.98 * rate as f64,
            "{actual} for {rate}"
        );
        check_slices(title, &assembly);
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
    for good in all_titles() {
        for _ in 0..300 {
            let mut bytes = good.index.encode(good.manifest.format);
            let at = random.usize(..bytes.len());
            bytes.splice(
                at..at + 1,
                random
                    .choice([&[][..], &[0], &[0x7f], &[0xff, 0xff, 0xff, 0xff, 0x0f]])
                    .unwrap()
                    .iter()
                    .copied(),
            );
            let Ok(title) = FrameIndex::decode(&bytes, good.manifest.format)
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
            for rendition in [HlsRendition::Rung(1), HlsRendition::Audio(2)] {
                for part in (0..title.parts()).filter(|part| title.has_part(rendition, *part)) {
                    check_slices(&title, &title.assemble_part(rendition, part));
                }
            }
            for track in 0..title.subtitles.len() {
                assert_eq!(
                    title.subtitle_part(track).matches("-->").count(),
                    title.index.subtitles[track].len()
                );
            }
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
    assert!(fault("\"layer\"", "\"../layer\"").contains("outside its directory"));
    assert!(fault("\"format\":1,", "\"format\":3,").contains("upgrade strata"));
    assert!(fault("\"timescale\":24", "\"timescale\":0").contains("track format"));
}

#[test]
fn a_manifest_with_damaged_tracks_is_refused() {
    let text = serde_json::to_string(&title_with_tracks(Mode::Fgs).manifest).unwrap();
    for (from, to, fault) in [
        (
            "\"format\":2,",
            "\"format\":1,",
            "that its format version does not support",
        ),
        ("\"de\"", "\"de\\\"\"", "not a valid RFC 5646 tag"),
        ("A ", "A\\n", "invalid track name"),
        ("\"default\":false", "\"default\":true", "several default"),
        ("\"sound\"", "\"other\"", "no default audio"),
    ] {
        let error = PackedManifest::parse(text.replace(from, to).as_bytes()).unwrap_err();
        assert!(error.0.contains(fault), "{error}");
    }
}

#[test]
fn cues_that_overlap_cannot_inflate_memory() {
    let cues: Vec<_> = (0..5000)
        .map(|start| cue(start, 9000, "ten letter"))
        .collect();
    let error = TextTrack::new(&cues, false, MAX_SUBTITLE_SIZE)
        .err()
        .unwrap();
    assert!(error.0.contains("too much text"));
}

#[test]
fn renditions_have_unique_names_and_list_only_parts_with_samples() {
    let title = title_with_tracks(Mode::Spatial);
    let master = title.master_playlist(|_| true, "");
    for name in ["A 'B'", "A 'B' 2", "A 'B' 3"] {
        assert!(
            master.contains(&format!("\"AUDIO\",NAME=\"{name}\"")),
            "{master}"
        );
    }
    let playlist = title.media_playlist(HlsRendition::Audio(2), "");
    assert!(
        playlist.ends_with("init.mp4\"\n#EXTINF:4.000000,\nhls-audio-3-1.m4s\n#EXT-X-ENDLIST\n"),
        "{playlist}"
    );
}
