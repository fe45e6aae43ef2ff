//! Real H.264 of tiny pictures, so that many players can decode it on a small machine.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use tempfile::NamedTempFile;
use xxhash_rust::xxh3::xxh3_64;

use crate::ladder::{Ladder, TITLE_SECONDS};
use crate::peer::installed;

pub const WIDTH: usize = 64;
const LOWEST_HEIGHT: usize = 36;
const FRAME_RATE: f64 = 4.0;

/// Constrained Baseline at level 3, as `encode` asks (RFC 6381 section 3.3).
pub const CODEC: &str = "avc1.42c01e";

/// In bit/s.
pub const MP4_BITRATE: u64 = 2_000_000;

/// Part durations are whole numbers of these to the second.
pub const TICKS: f64 = 10_000.0;

/// Each rung has its own height, which is how the rung on screen is known in any player.
pub fn height(rung: usize) -> usize {
    LOWEST_HEIGHT + 2 * rung
}

pub fn rung_of(height: usize) -> Option<usize> {
    Some(height.checked_sub(LOWEST_HEIGHT)? / 2)
}

/// One rung as fragmented MP4, not yet padded.
pub struct Track {
    pub init: Bytes,
    pub parts: Vec<Bytes>,
}

impl Track {
    pub fn encode(ladder: &Ladder, rung: usize) -> Result<Self> {
        let frames = (ladder.part_seconds * FRAME_RATE).round();
        let (timescale, ticks) = (frames * TICKS, (ladder.part_seconds * TICKS).round());
        let mut rest = encode(
            &format!("size={WIDTH}x{}:rate={timescale}/{ticks}", height(rung)),
            &format!(
                "-frames:v {} -g {frames} -crf 40 -video_track_timescale {timescale} \
                 -movflags empty_moov+default_base_moof+frag_keyframe+skip_trailer",
                frames as usize * ladder.parts()
            ),
        )?;
        // The file is `ftyp` and `moov`, and then `moof` and `mdat` for each part.
        let init = take_two_boxes(&mut rest)?;
        let parts = (0..ladder.parts()).map(|_| take_two_boxes(&mut rest));
        Ok(Self {
            init,
            parts: parts.collect::<Result<_>>()?,
        })
    }
}

fn take_two_boxes(file: &mut Bytes) -> Result<Bytes> {
    let mut end = 0;
    for _ in 0..2 {
        let size = file.get(end..).and_then(|rest| rest.first_chunk());
        end += u32::from_be_bytes(*size.context("ffmpeg made too few parts")?) as usize;
    }
    ensure!(end <= file.len(), "ffmpeg's last box is cut short");
    Ok(file.split_to(end))
}

/// A progressive MP4. Filler data in every frame spreads its bytes evenly over its duration.
pub fn mp4() -> Result<Bytes> {
    let rate = MP4_BITRATE;
    encode(
        &format!("size={WIDTH}x{LOWEST_HEIGHT}:rate={FRAME_RATE}"),
        &format!(
            "-t {TITLE_SECONDS} -g 12 -b:v {rate} -minrate {rate} -maxrate {rate} -bufsize {rate} \
             -nal-hrd cbr -movflags +faststart"
        ),
    )
}

/// Runs ffmpeg, unless an earlier run left the result of the same arguments.
fn encode(source: &str, options: &str) -> Result<Bytes> {
    let arguments = format!(
        "-nostdin -y -loglevel error -f lavfi -i testsrc2={source} -c:v libx264 -preset ultrafast \
         -profile:v baseline -level 3 -threads 1 {options} -f mp4"
    );
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("audiences");
    let path = folder.join(format!("{:016x}.mp4", xxh3_64(arguments.as_bytes())));
    if !path.exists() {
        fs::create_dir_all(&folder)?;
        let unfinished = NamedTempFile::new_in(&folder)?;
        let status = Command::new(installed("ffmpeg", "ffmpeg")?)
            .args(arguments.split_whitespace())
            .arg(unfinished.path())
            .status()?;
        ensure!(status.success(), "ffmpeg failed: {status}");
        unfinished.persist(&path)?;
    }
    Ok(fs::read(path)?.into())
}
