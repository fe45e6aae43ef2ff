//! Fine-grained scalability: an H.264 base, and what it misses as DCT bitplanes.
//!
//! No decoder of today reads MPEG-4 FGS. Progressive JPEG is the same idea, and all read that: each
//! frame's residual is one picture whose scans go from the top bitplane down.

use anyhow::ensure;

use super::JobContext;
use super::ffmpeg::FfmpegCommand;
use super::jpeg::{self, Scan};
use super::local::LocalTrack;
use super::writer::TitleWriter;
use crate::media::mp4::{TrackFormat, visual_entry};
use crate::media::packed::PackedTitle;
use crate::units::Rate;

/// The base layer's bits for each pixel of each frame, unless its rate is given.
const BASE_BITS_PER_PIXEL: f64 = 0.025;

/// DC is sent once and rounded, since a shifted DC rounds down and can make a picture worse. Its
/// coarser step keeps the first slice small.
const DC_STEP: u32 = 16;
const AC_STEP: u32 = 4;

/// For each bitplane from the top, the last coefficient of each band of luma. Each band is a slice,
/// and so is the plane's chroma, except in the nearly empty top plane.
const BANDS: [&[u8]; 4] = [&[5, 63], &[5, 14, 63], &[5, 14, 63], &[5, 14, 27, 63]];

/// The descriptor of a JPEG stream (ISO/IEC 14496-1, object type 0x6c).
const JPEG_DESCRIPTOR: [u8; 23] = [
    3, 21, 0, 2, 0, 4, 13, 0x6c, 0x11, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 6, 1, 2,
];

/// The scans of each slice.
fn slices() -> Vec<Vec<Scan>> {
    let mut slices = vec![vec![Scan::DC]];
    for (index, bands) in BANDS.iter().enumerate() {
        let plane = (BANDS.len() - 1 - index) as u8;
        let scan = |component, first, last| Scan {
            component: Some(component),
            band: (first, last),
            plane,
            refines: index > 0,
        };
        let firsts = [1].into_iter().chain(bands.iter().map(|last| last + 1));
        slices.extend(
            firsts
                .zip(*bands)
                .map(|(first, last)| vec![scan(0, first, *last)]),
        );
        slices.extend((index > 0).then(Vec::new));
        if let Some(last) = slices.last_mut() {
            last.extend([scan(1, 1, 63), scan(2, 1, 63)]);
        }
    }
    slices
}

pub fn pack(work: &JobContext<'_>) -> anyhow::Result<PackedTitle> {
    let (input, job) = (&work.input, work.job);
    let pixels = f64::from(input.size.0) * f64::from(input.size.1) * input.frames_per_second();
    let usual = Rate((pixels * BASE_BITS_PER_PIXEL) as u64).max(Rate(32_000));
    let rate = job
        .base_rate
        .unwrap_or(
            job.max_rate
                .map_or(usual, |most| usual.min(most.scaled(0.25))),
        )
        .0;
    let base = work.scratch.join("base.mp4");
    // Without B-frames, a frame and its picture have the same place in both tracks.
    let settings = format!(
        "-c:v libx264 -bf 0 -b:v {rate} -maxrate {} -bufsize {} -g {:.0}",
        rate * 3 / 2,
        rate * 2,
        (2.0 * input.frames_per_second()).max(1.0)
    );
    input
        .pictures(input.size)
        .words(&settings)
        .words(input.audio_arguments())
        .write(&base, work.step("encoding base layer"))?;

    let (video, slices) = (LocalTrack::video(&base)?, slices());
    let entry = visual_entry(b"mp4v", input.size, (b"esds", 0, &JPEG_DESCRIPTOR));
    let mut formats = vec![
        TrackFormat {
            entry,
            ..video.track.format.clone()
        };
        1 + slices.len()
    ];
    formats[0] = video.track.format.clone();
    let mut writer = TitleWriter::new(work, formats, &base)?;

    work.step("encoding bitplanes");
    let decoder = FfmpegCommand::ffmpeg()
        .words("-ignore_editlist 1")
        .input(&base)
        .words("-map 0:v:0 -vsync passthrough -f rawvideo pipe:1");
    let (mut originals, mut decoded) = (input.raw_pictures()?, decoder.spawn()?);
    let (frames, script) = (video.track.samples.len(), slices.concat());
    let at_once = std::thread::available_parallelism()
        .map_or(1, usize::from)
        .min(16);
    for first in (0..frames).step_by(at_once) {
        let mut residuals = vec![vec![0; input.frame_length()]; at_once.min(frames - first)];
        let mut picture = vec![0; input.frame_length()];
        for residual in &mut residuals {
            ensure!(
                originals.read_frame(residual)? && decoded.read_frame(&mut picture)?,
                "the input had fewer frames on the second pass"
            );
            subtract(residual, &picture);
        }
        let encode = |residual| jpeg::encode(residual, input.size, [DC_STEP, AC_STEP], &script);
        let pictures: Vec<_> = std::thread::scope(|scope| {
            let threads: Vec<_> = residuals
                .iter()
                .map(|residual| scope.spawn(|| encode(residual)))
                .collect();
            threads
                .into_iter()
                .map(|thread| thread.join().ok())
                .collect()
        });
        for (number, picture) in (first..).zip(pictures) {
            let picture = picture.ok_or_else(|| anyhow::anyhow!("the JPEG encoder failed"))?;
            let (sample, bytes) = video.sample(number)?;
            let pieces: Vec<&[u8]> = [&bytes[..]]
                .into_iter()
                .chain(jpeg::split(&picture, slices.iter().map(Vec::len)))
                .collect();
            writer.add(sample, &pieces)?;
        }
    }
    writer.finish()
}

/// Leaves the difference around 128, which is what ffmpeg's `grainmerge` adds back.
fn subtract(original: &mut [u8], decoded: &[u8]) {
    for (original, decoded) in original.iter_mut().zip(decoded) {
        *original = (i16::from(*original) - i16::from(*decoded) + 128).clamp(0, 255) as u8;
    }
}
