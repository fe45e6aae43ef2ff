//! Temporal layers: existing H.264 or HEVC, split by which frames can be left out.
//!
//! Whether the remaining frames decode unchanged cannot be told from the headers alone, and a wrong
//! stream decodes without complaint. So each split is proved by decoding it.

use std::fs;
use std::io::BufRead;
use std::path::Path;

use anyhow::{Context, bail, ensure};
use xxhash_rust::xxh3::xxh3_64;

use super::JobContext;
use super::ffmpeg::FfmpegCommand;
use super::local::{self, LocalTrack};
use super::ranks::FrameHeaders;
use super::writer::TitleWriter;
use crate::media::packed::{Cut, PackedTitle};

const OTHER_LAYERS: &str = "the input has a second view or scalable layers (MV-HEVC, MVC or SVC); their bytes are kept, but only the base view, which stock players show, is known to play";

pub fn pack(work: &JobContext<'_>) -> anyhow::Result<PackedTitle> {
    let input = &work.input;
    let is_hevc = input.codec == "hevc";
    ensure!(
        is_hevc || input.codec == "h264",
        "temporal layers need H.264 or HEVC, and this is {}; try --mode mc-fgs",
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
    let headers = FrameHeaders::read(&video, is_hevc)?;
    let (splits, times) = (headers.splits(), &headers.times);
    let original = decode(work, &copy, "decoding")?;

    for layers in &splits {
        let count = layers.iter().max().map_or(1, |top| top + 1);
        work.step("splitting");
        let mut writer = TitleWriter::new(work, vec![video.track.format.clone(); count], &copy)?;
        for (number, layer) in layers.iter().enumerate() {
            let (sample, bytes) = video.sample(number)?;
            let pieces: Vec<&[u8]> = (0..count)
                .map(|own| if own == *layer { &bytes[..] } else { &[] })
                .collect();
            writer.add(sample, &pieces)?;
        }
        let title = writer.finish()?;
        if is_exact(work, &title, layers, times, &original)? {
            if headers.has_other_layers {
                work.progress
                    .suspend(|| eprintln!("strata: warning: {OTHER_LAYERS}"));
            }
            return Ok(title);
        }
        title
            .manifest
            .files()
            .try_for_each(|file| fs::remove_file(work.folder.join(&file.name)))?;
    }
    ensure!(
        !times.is_sorted() || !is_shown_out_of_order(&copy)?,
        "the input has B-frames but no presentation timestamps, as in AVI or a raw stream; pack an MP4 or MKV of it, or use --mode spatial or mc-fgs"
    );
    ensure!(
        splits.is_empty() && times.is_sorted(),
        "the input has nothing to drop: it has B-frames or temporal sub-layers, but the other frames do not decode exactly without them; use --mode spatial or mc-fgs"
    );
    bail!(
        "the input has nothing to drop: every frame is needed to decode the others exactly; encode it with B-frames, or use --mode spatial or mc-fgs"
    )
}

/// Whether the decoder puts out the first pictures in another order than their times have.
fn is_shown_out_of_order(path: &Path) -> anyhow::Result<bool> {
    let listing = FfmpegCommand::new("ffprobe")
        .words("-select_streams v:0 -read_intervals %+#300")
        .words("-show_entries frame=pts -of default=noprint_wrappers=1")
        .input(path)
        .output()?;
    let times = listing
        .lines()
        .filter_map(|line| line.strip_prefix("pts=")?.parse::<i64>().ok());
    Ok(!times.is_sorted())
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
