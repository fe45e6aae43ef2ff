//! MP4 files that are unusual: recorded, chunked, edited, or out to take all memory.

use std::fs;

use super::client::numbers;
use super::players::{frames, hashes, remuxed, short, short_clip, target};
use super::{RtspSite, at_once};
use crate::packed::fixtures;
use crate::support::assert_contains;

/// `boxes`, with each box of a track that `change` has a new kind and body for replaced.
pub fn rewrite(
    mut boxes: &[u8],
    change: &impl Fn(&[u8], &[u8]) -> Option<([u8; 4], Vec<u8>)>,
) -> Vec<u8> {
    let mut out = Vec::new();
    while let Some(size) = boxes
        .first_chunk()
        .map(|size| u32::from_be_bytes(*size) as usize)
    {
        let (kind, body): ([u8; 4], _) = (boxes[4..8].try_into().unwrap(), &boxes[8..size]);
        let (kind, body) = match &kind {
            b"moov" | b"trak" | b"mdia" | b"minf" | b"stbl" | b"edts" => {
                (kind, rewrite(body, change))
            }
            _ => change(&kind, body).unwrap_or((kind, body.to_vec())),
        };
        out.extend([&(body.len() as u32 + 8).to_be_bytes(), &kind, &body[..]].concat());
        boxes = &boxes[size..];
    }
    out
}

/// Puts a copy of the clip among the fixtures, with the bodies of its boxes of some kinds replaced.
fn altered(name: &str, changes: &[(&[u8; 4], &[u32])]) {
    let clip = fs::read(remuxed("silent", "-c copy -an")).unwrap();
    let copy = rewrite(&clip, &|kind, _| {
        let (kind, words) = changes.iter().find(|(own, _)| *own == kind)?;
        Some((
            **kind,
            words.iter().flat_map(|word| word.to_be_bytes()).collect(),
        ))
    });
    fixtures::once(name, |path| fs::write(path, copy).unwrap());
}

/// The body of an `stz2` with the sizes of this `stsz`, in fields of so many `bits`.
fn compact(stsz: &[u8], bits: u8) -> Vec<u8> {
    let words = stsz
        .chunks(4)
        .map(|word| u32::from_be_bytes(word.try_into().unwrap()));
    let sizes: Vec<u32> = match &words.collect::<Vec<_>>()[1..] {
        [0, _, listed @ ..] => listed.to_vec(),
        same => vec![same[0]; same[1] as usize],
    };
    assert!(sizes.iter().all(|size| size >> bits == 0), "{sizes:?}");
    let fields: Vec<u8> = match bits {
        4 => sizes
            .chunks(2)
            .map(|pair| (pair[0] << 4 | pair.get(1).unwrap_or(&0)) as u8)
            .collect(),
        8 => sizes.iter().map(|size| *size as u8).collect(),
        _ => sizes
            .iter()
            .flat_map(|size| (*size as u16).to_be_bytes())
            .collect(),
    };
    [&[0, 0, 0, 0, 0, 0, 0, bits], &stsz[8..12], &fields].concat()
}

#[test]
fn sample_sizes_in_stz2_play_as_those_in_stsz_do() {
    // Only silence has frames of less than 16 bytes.
    let sources = [
        (4, short("hush.mp4", "-vn -af volume=0 -flags +bitexact")),
        (8, short("faint.mp4", "-vn -b:a 8k -flags +bitexact")),
        (16, short_clip()),
    ];
    let (site, _nginx) = RtspSite::start(|setup| setup);
    at_once(sources, |(bits, source)| {
        let copy = rewrite(&fs::read(&source).unwrap(), &|kind, body| {
            (kind == b"stsz").then(|| (*b"stz2", compact(body, bits)))
        });
        let copy = fixtures::once(&format!("stz2-{bits}.mp4"), |path| {
            fs::write(path, copy).unwrap()
        });

        let [played, expected] = [copy, source]
            .map(|file| frames("-rtsp_transport tcp", &site.url(&target(&file))).concat());

        assert!(played.len() > 20, "{bits} bits");
        assert_eq!(hashes(&played), hashes(&expected), "{bits} bits");
    });
}

#[test]
fn a_recording_that_counts_from_ten_minutes_plays_at_once() {
    remuxed(
        "recorded",
        "-c copy -output_ts_offset 600 -use_editlist 0 -avoid_negative_ts disabled -movflags frag_keyframe+empty_moov+frag_discont",
    );
    let (site, _nginx) = RtspSite::start(|setup| setup);
    let mut client = site.client("/recorded.mp4");

    assert_contains(&client.ask("DESCRIBE", &[]).ok().body, "a=range:npt=0-6.");
    client.set_up(&[]).ok();
    client.ask("PLAY", &["Range: npt=4.5-"]).ok();

    assert_eq!(client.count_frames(), 50);
}

#[test]
fn a_seek_goes_back_through_fragments_that_have_no_keyframe() {
    remuxed(
        "chunked",
        "-c copy -frag_duration 200000 -movflags delay_moov+default_base_moof+global_sidx",
    );
    let (site, _nginx) = RtspSite::start(|setup| setup);
    let mut client = site.client("/chunked.mp4");
    client.set_up(&[]).ok();

    assert_contains(
        client
            .ask("PLAY", &["Range: npt=5.9-"])
            .ok()
            .header("Range"),
        "npt=4.0",
    );
    assert_eq!(client.count_frames(), 50);
}

#[test]
fn a_fragmented_file_that_states_no_duration_still_has_a_rate() {
    remuxed(
        "open-ended",
        "-c copy -movflags frag_keyframe+empty_moov+skip_trailer",
    );
    let (site, _nginx) = RtspSite::start(|setup| setup);
    let mut client = site.client("/open-ended.mp4");

    client.ask("DESCRIBE", &["Bandwidth: 9600"]).ok();

    assert_eq!(client.set_up(&[]).status, 453);
}

#[test]
fn every_edit_of_a_list_is_played() {
    // In the movie's milliseconds and the track's 12,800 ticks: the first second, and then the fifth.
    altered(
        "edited.mp4",
        &[(
            b"elst",
            &[
                0,
                2,
                1000,
                1024,
                0x1_0000,
                1000,
                1024 + 4 * 12_800,
                0x1_0000,
            ],
        )],
    );
    let (site, _nginx) = RtspSite::start(|setup| setup);
    let mut client = site.client("/edited.mp4");
    client.set_up(&[]).ok();
    client.ask("PLAY", &[]).ok();

    let times: Vec<u32> = client
        .media()
        .filter(|packet| packet[1] >= 0x80)
        .map(|packet| numbers(&packet).1)
        .collect();

    let mut frames: Vec<u32> = times
        .iter()
        .map(|time| (time.wrapping_sub(times[0]) + 1800) / 3600)
        .collect();
    frames.sort_unstable();
    assert_eq!(frames, Vec::from_iter(0..50));
}

#[test]
fn a_small_file_that_lists_millions_of_frames_is_refused() {
    const MANY: u32 = 20_000_000;
    altered(
        "boastful.mp4",
        &[
            (b"stsz", &[0, 1, MANY]),
            (b"stts", &[0, 1, MANY, 1]),
            (b"stsc", &[0, 1, 1, MANY, 1]),
            (b"stco", &[0, 1, 0]),
        ],
    );
    let (site, _nginx) = RtspSite::start(|setup| setup);

    let response = site.client("/boastful.mp4").ask("DESCRIBE", &[]);

    assert_eq!(response.status, 415);
    assert_contains(&response.body, "more frames than it has bytes");
}
