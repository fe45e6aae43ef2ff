//! Spatial layers: VP9 at a quarter, a half and the full size, each predicted from the one below.

use anyhow::{Context, ensure};

use super::bitrates::BitrateTargets;
use super::cascade::FrameRole;
use super::colours::Colours;
use super::vpx::Encoder;
use super::writer::TitleWriter;
use super::{JobContext, vp9};
use crate::media::mp4::{Edit, Sample, TrackFormat, visual_entry};
use crate::media::packed::PackedTitle;

const LAYERS: usize = 3;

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
        "spatial layers need a resolution of at least 64x64"
    );
    let audio = work.scratch.join("sound.mp4");
    if input.audio.is_some() {
        input
            .ffmpeg()
            .words(input.audio_arguments())
            .words("-map_chapters -1")
            .write(&audio, work.step("reading audio"))?;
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
    let formats = sizes.map(|size| format(size, timescale, input.colours));
    let frame_rate = input.frames_per_second();
    let keyframe_distance = (2.0 * frame_rate).round().max(1.0) as usize;
    let mut targets = BitrateTargets::new(work.job, LAYERS, frame_rate, keyframe_distance);
    work.step("encoding");
    let mut pass = 1;
    loop {
        // Any pass may turn out to be the last, so each writes over the one before it.
        let mut writer = TitleWriter::new(work, formats.to_vec(), &audio)?;
        encode(
            work,
            sizes,
            keyframe_distance,
            &mut targets,
            |is_key, pieces| {
                let sample = Sample {
                    duration,
                    is_key,
                    ..Sample::default()
                };
                writer.add(
                    sample,
                    &pieces.iter().map(Vec::as_slice).collect::<Vec<_>>(),
                )
            },
        )?;
        if targets.are_settled() {
            let title = writer.finish()?;
            for warning in targets.check()? {
                work.progress
                    .suspend(|| eprintln!("strata: warning: {warning}"));
            }
            return Ok(title);
        }
        targets.start_next_pass();
        pass += 1;
        work.step(format!("encoding, pass {pass}"));
    }
}

/// Encodes the input once. `add` gets each frame: whether it is a keyframe, and its layers.
fn encode(
    work: &JobContext<'_>,
    sizes: [(u16, u16); LAYERS],
    keyframe_distance: usize,
    targets: &mut BitrateTargets,
    mut add: impl FnMut(bool, &[Vec<u8>]) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let input = &work.input;
    let mut encoder =
        Encoder::<LAYERS>::new(input.size, input.frame_rate, input.colours.vp9_space())?;
    let (mut pictures, mut picture) = (input.raw_pictures()?, vec![0; input.frame_length()]);
    let mut number = 0;
    while pictures.read_frame(&mut picture)? {
        let role = FrameRole::of(number, keyframe_distance);
        let levels = std::array::from_fn(|layer| targets.level(layer));
        let superframe = encoder.encode(&mut picture, role, levels)?;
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
        targets.record(&hidden);
        add(role == FrameRole::Key, &hidden)?;
        number += 1;
    }
    pictures.finish()
}
