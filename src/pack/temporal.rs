//! Temporal layers: existing H.264 or HEVC, split by which frames can be left out.
//!
//! Whether the remaining frames decode unchanged cannot be told from the headers alone, and a wrong
//! stream decodes without complaint. So each split is proved by decoding it.

use std::fs;
use std::io::BufRead;
use std::path::Path;

use anyhow::{Context, bail, ensure};
use bytes::Buf;
use xxhash_rust::xxh3::xxh3_64;

use super::JobContext;
use super::ffmpeg::FfmpegCommand;
use super::local::{self, LocalTrack};
use super::writer::TitleWriter;
use crate::media::packed::{Cut, PackedTitle};

/// How much a frame matters to the others.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Essential,
    /// A B-frame that others refer to. In a strict pyramid, only B-frames do.
    Middle,
    Unreferenced,
}

pub fn pack(work: &JobContext<'_>) -> anyhow::Result<PackedTitle> {
    let input = &work.input;
    let is_hevc = input.codec == "hevc";
    ensure!(
        is_hevc || input.codec == "h264",
        "temporal layers need H.264 or HEVC, and this is {}; try --mode fgs",
        input.codec
    );
    let copy = work.scratch.join("copy.mp4");
    let tag = if is_hevc { "-tag:v hvc1" } else { "" };
    let ffmpeg = input
        .ffmpeg()
        .words("-map 0:V:0 -c:v copy -map_chapters -1")
        .words(tag)
        .words(input.audio_arguments());
    ffmpeg.write(&copy, work.step("reading"))?;
    let video = LocalTrack::video(&copy)?;
    let (ranks, times) = (rank_frames(&video, is_hevc)?, presentation_times(&video));
    let original = decode(work, &copy, "decoding")?;

    // Each split names the highest rank in each layer but the last.
    for split in [&[Rank::Essential, Rank::Middle][..], &[Rank::Middle]] {
        let layers: Vec<usize> = ranks
            .iter()
            .map(|rank| split.iter().filter(|highest| *highest < rank).count())
            .collect();
        if (0..=split.len()).any(|layer| !layers.contains(&layer)) {
            continue;
        }
        work.step("splitting");
        let mut writer = TitleWriter::new(
            work,
            vec![video.track.format.clone(); split.len() + 1],
            &copy,
        )?;
        for (number, layer) in layers.iter().enumerate() {
            let (sample, bytes) = video.sample(number)?;
            let pieces: Vec<&[u8]> = (0..=split.len())
                .map(|own| if own == *layer { &bytes[..] } else { &[] })
                .collect();
            writer.add(sample, &pieces)?;
        }
        let title = writer.finish()?;
        if is_exact(work, &title, &layers, &times, &original)? {
            return Ok(title);
        }
        title
            .manifest
            .files()
            .try_for_each(|file| fs::remove_file(work.folder.join(&file.name)))?;
    }
    ensure!(
        ranks.iter().all(|rank| *rank == Rank::Essential) || !times.is_sorted(),
        "the input has B-frames but not their times, as in AVI or a raw stream; pack an MP4 or MKV of it, or use --mode spatial or fgs"
    );
    bail!(
        "the input has nothing to drop: every frame is needed to decode the others exactly; encode it with B-frames, or use --mode spatial or fgs"
    )
}

/// In decoding order.
fn presentation_times(video: &LocalTrack) -> Vec<i64> {
    let mut decoded = 0;
    let times = video.track.samples.iter().map(|(sample, _)| {
        decoded += i64::from(sample.duration);
        decoded - i64::from(sample.duration) + i64::from(sample.offset)
    });
    times.collect()
}

fn rank_frames(video: &LocalTrack, is_hevc: bool) -> anyhow::Result<Vec<Rank>> {
    let format = &video.track.format;
    let record = if is_hevc {
        format.visual_box(b"hvcC").and_then(|record| record.get(21))
    } else {
        format.visual_box(b"avcC").and_then(|record| record.get(4))
    };
    let length_size =
        usize::from(record.context("the input has no decoder configuration")? & 3) + 1;
    let (mut ranks, mut latest) = (Vec::new(), i64::MIN);
    for (number, time) in presentation_times(video).into_iter().enumerate() {
        let (sample, bytes) = video.sample(number)?;
        let mut rank = if time < latest {
            Rank::Middle
        } else {
            Rank::Essential
        };
        let headers =
            unit_headers(&bytes, length_size).context("the input is cut off or damaged")?;
        let needs: Vec<Rank> = headers
            .into_iter()
            .filter_map(|header| unit_rank(header, is_hevc))
            .collect();
        match needs.iter().min() {
            _ if sample.is_key || number == 0 => rank = Rank::Essential,
            Some(Rank::Middle) => {}
            least => rank = least.copied().unwrap_or(Rank::Essential),
        }
        latest = latest.max(time);
        ranks.push(rank);
    }
    Ok(ranks)
}

/// The first byte of each NAL unit in a sample.
fn unit_headers(mut sample: &[u8], length_size: usize) -> Option<Vec<u8>> {
    let mut headers = Vec::new();
    while !sample.is_empty() {
        let length = sample.try_get_uint(length_size).ok()? as usize;
        headers.extend(sample.split_off(..length)?.first());
    }
    Some(headers)
}

/// The highest rank that a NAL unit allows its frame, if it has a say (H.264 table 7-1, HEVC table 7-1).
fn unit_rank(header: u8, is_hevc: bool) -> Option<Rank> {
    match (
        is_hevc,
        if is_hevc {
            header >> 1 & 0x3f
        } else {
            header & 0x1f
        },
    ) {
        (false, 1..=4) if header & 0x60 == 0 => Some(Rank::Unreferenced),
        (true, kind @ 0..=15) if kind % 2 == 0 => Some(Rank::Unreferenced),
        (false, 1..=4) | (true, 0..=15) => Some(Rank::Middle),
        // Keyframes, parameter sets and ends of sequences.
        (false, 5 | 7 | 8 | 10 | 11) | (true, 16..=34 | 36 | 37) => Some(Rank::Essential),
        _ => None,
    }
}

/// A hash of each picture, in the order of presentation.
fn decode(work: &JobContext<'_>, path: &Path, step: &str) -> anyhow::Result<Vec<u64>> {
    let (progress, mut hashes) = (work.step(step), Vec::new());
    let ffmpeg = FfmpegCommand::ffmpeg()
        .words("-ignore_editlist 1 -noautorotate")
        .input(path);
    let mut running = ffmpeg
        .words("-map 0:v:0 -vsync passthrough -f framemd5 pipe:1")
        .spawn()?;
    for line in (&mut running.output).lines() {
        let line = line?;
        if !line.starts_with('#')
            && let Some((_, hash)) = line.rsplit_once(',')
        {
            hashes.push(xxh3_64(hash.as_bytes()));
        }
        progress
            .set_position((hashes.len() as f64 / work.input.frames_per_second() * 1000.0) as u64);
    }
    running.finish().map(|()| hashes)
}

/// Whether every number of layers decodes to just the `original` pictures of its frames.
fn is_exact(
    work: &JobContext<'_>,
    title: &PackedTitle,
    layers: &[usize],
    times: &[i64],
    original: &[u64],
) -> anyhow::Result<bool> {
    let mut presented: Vec<usize> = (0..times.len()).collect();
    presented.sort_by_key(|frame| times[*frame]);
    // Frames that precede the first keyframe on screen may refer to what was cut away.
    let undecodable = presented
        .len()
        .checked_sub(original.len())
        .context("the input has several pictures in one frame")?;
    let stream = work.scratch.join("stream.mp4");
    for count in 1..title.layers() {
        local::write_stream(title, &work.folder, Cut::whole(count), &stream)?;
        let expected = presented[undecodable..]
            .iter()
            .zip(original)
            .filter(|(frame, _)| layers[**frame] < count);
        if !decode(work, &stream, "verifying")
            .is_ok_and(|actual| actual.iter().eq(expected.map(|(_, hash)| hash)))
        {
            return Ok(false);
        }
    }
    Ok(true)
}
