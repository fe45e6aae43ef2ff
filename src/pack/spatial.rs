//! Spatial layers: VP9 at a quarter, a half and the full size, each predicted from the one below.

use anyhow::{Context, ensure};

use super::colours::Colours;
use super::vpx::{Encoder, LAYERS};
use super::writer::TitleWriter;
use super::{JobContext, vp9};
use crate::media::mp4::{Edit, Sample, TrackFormat, visual_entry};
use crate::media::packed::PackedTitle;
use crate::units::Rate;

/// The bits of all layers together for each pixel of each frame, unless a rate is given.
const BITS_PER_PIXEL: f64 = 0.1;

/// The base layer's share of the rate, unless both rates are given.
const BASE_SHARE: f64 = 0.12;

/// VP9's levels, by the most luma samples in a picture.
const LEVELS: [(u32, u8); 7] = [
    (36_864, 10),
    (122_880, 20),
    (245_760, 21),
    (552_960, 30),
    (983_040, 31),
    (2_228_224, 41),
    (8_912_896, 51),
];

/// Each layer's own rate.
fn rates(work: &JobContext<'_>) -> [Rate; LAYERS] {
    let (input, job) = (&work.input, work.job);
    let pixels = f64::from(input.size.0) * f64::from(input.size.1) * input.frames_per_second();
    let usual = Rate((pixels * BITS_PER_PIXEL) as u64).max(Rate(150_000));
    let total = job
        .max_rate
        .or(job.base_rate.map(|base| base.scaled(1.0 / BASE_SHARE)))
        .unwrap_or(usual);
    let base = job.base_rate.unwrap_or(total.scaled(BASE_SHARE));
    [base, (total - base).scaled(0.3), (total - base).scaled(0.7)]
}

fn format(size: (u16, u16), timescale: u32, colours: Colours) -> TrackFormat {
    let samples = u32::from(size.0) * u32::from(size.1);
    let level = LEVELS
        .iter()
        .find(|(most, _)| samples <= *most)
        .map_or(61, |(_, level)| *level);
    // Profile 0, 8 bits, 4:2:0, limited range.
    let Colours {
        primaries,
        transfer,
        matrix,
    } = colours;
    let entry = visual_entry(
        b"vp09",
        size,
        (
            b"vpcC",
            1,
            &[0, level, 0x82, primaries, transfer, matrix, 0, 0],
        ),
    );
    TrackFormat {
        timescale,
        edit: Edit::default(),
        width: size.0,
        height: size.1,
        matrix: TrackFormat::UPRIGHT,
        entry,
    }
}

pub fn pack(work: &JobContext<'_>) -> anyhow::Result<PackedTitle> {
    let input = &work.input;
    ensure!(
        input.size.0.min(input.size.1) >= 64,
        "spatial layers need pictures of at least 64x64"
    );
    let audio = work.scratch.join("sound.mp4");
    if input.audio.is_some() {
        input
            .ffmpeg()
            .words(input.audio_arguments())
            .words("-map_chapters -1")
            .write(&audio, work.step("reading the sound"))?;
    }
    // As libvpx rounds them.
    let shrink = |side: u16, layer: usize| (side >> (LAYERS - 1 - layer)).next_multiple_of(2);
    let sizes: [_; LAYERS] =
        std::array::from_fn(|layer| (shrink(input.size.0, layer), shrink(input.size.1, layer)));
    // Finer ticks than frames, since players round times to their own.
    let scale = 12_000u32.div_ceil(input.frame_rate.0);
    let (timescale, duration) = (
        input.frame_rate.0 * scale,
        input
            .frame_rate
            .1
            .checked_mul(scale)
            .context("the frame rate is too low")?,
    );
    let mut writer = TitleWriter::new(
        work,
        sizes
            .map(|size| format(size, timescale, input.colours))
            .to_vec(),
        &audio,
    )?;

    work.step("encoding");
    let keyframe_distance = (2.0 * input.frames_per_second()).round().max(1.0) as u32;
    let mut encoder = Encoder::new(
        input.size,
        input.frame_rate,
        input.colours,
        rates(work),
        keyframe_distance,
    )?;
    let (mut pictures, mut picture) = (input.raw_pictures()?, vec![0; input.frame_length()]);
    while pictures.read_frame(&mut picture)? {
        let (superframe, is_key) = encoder.encode(&mut picture)?;
        let frames = vp9::frames(&superframe)
            .filter(|frames| frames.len() == LAYERS)
            .context("libvpx did not make three layers")?;
        let hidden = frames
            .into_iter()
            .zip(sizes)
            .map(|(frame, (width, _))| vp9::hide(frame, width));
        let hidden: Vec<Vec<u8>> = hidden
            .collect::<Option<_>>()
            .context("libvpx made a frame that strata cannot rewrite")?;
        writer.add(
            Sample {
                duration,
                is_key,
                ..Sample::default()
            },
            &hidden.iter().map(Vec::as_slice).collect::<Vec<_>>(),
        )?;
    }
    pictures.finish()?;
    writer.finish()
}
