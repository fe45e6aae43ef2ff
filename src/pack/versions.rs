//! Single-layer encodes that match the qualities of the layers, and what the layers cost over them.

use std::fs;
use std::io::BufRead;
use std::path::Path;

use anyhow::ensure;

use super::ffmpeg::{FGS_RECONSTRUCTION, FfmpegCommand};
use super::{JobContext, local, mc_fgs};
use crate::media::packed::{Mode, PackedFile, PackedTitle, VersionEntry};

/// A version matches when its PSNR is this close, in dB.
const TOLERANCE: f64 = 0.2;
const ATTEMPTS: usize = 5;

/// A codec's arguments up to its quality scale, that scale's end, and about how many dB a step
/// along it costs. It is the layers' own codec at their own speed, so only layering is measured.
fn codec(mode: Mode) -> (&'static str, f64, f64) {
    match mode {
        Mode::Spatial => (
            "-c:v libvpx-vp9 -deadline realtime -cpu-used 5 -b:v 0 -crf",
            63.0,
            0.3,
        ),
        Mode::Temporal | Mode::Fgs | Mode::McFgs => ("-c:v libx264 -crf", 51.0, 0.62),
    }
}

pub fn encode(work: &JobContext<'_>, title: &PackedTitle) -> anyhow::Result<Vec<VersionEntry>> {
    let (manifest, layered) = (&title.manifest, work.scratch.join("stream.mp4"));
    let mut versions = Vec::new();
    for (layers, number) in manifest.qualities().into_iter().zip(1..) {
        let name = format!("version-{number}.{}.mp4", manifest.id);
        let (path, cut) = (work.folder.join(&name), title.cut_to_layers(layers));
        local::write_stream(title, &work.folder, cut, &layered)?;
        let layered_size = fs::metadata(&layered)?.len();
        // Temporal layers, and an FGS base, add up to an ordinary stream, which is its own version.
        let (psnr, layered_psnr) = if manifest.mode == Mode::Temporal
            || manifest.mode.has_bitplanes() && cut.layers == 1
        {
            fs::rename(&layered, &path)?;
            (None, None)
        } else {
            let format = &manifest.layers[layers - 1].format;
            let size = (format.width, format.height);
            let goal = match manifest.mode {
                Mode::McFgs => decibels(mc_fgs::mean_squared_error(work, title, cut)?),
                mode => psnr(work, &layered, size, mode == Mode::Fgs)?,
            };
            (Some(search(work, &path, size, goal, number)?), Some(goal))
        };
        let size = fs::metadata(&path)?.len();
        versions.push(VersionEntry {
            file: PackedFile { name, size },
            layers,
            psnr,
            layered_psnr,
            overhead: layered_size as f64 / size as f64 - 1.0,
        });
    }
    Ok(versions)
}

/// Writes the encode to `path` whose PSNR comes closest to `goal`, and returns that PSNR.
fn search(
    work: &JobContext<'_>,
    path: &Path,
    size: (u16, u16),
    goal: f64,
    number: usize,
) -> anyhow::Result<f64> {
    let (input, attempt) = (&work.input, work.scratch.join("attempt.mp4"));
    let (arguments, end, mut slope) = codec(work.job.mode);
    let mut tried: Vec<(f64, f64)> = Vec::new();
    let (mut quality, mut best) = (end / 2.0, f64::INFINITY);
    while tried.len() < ATTEMPTS && (best - goal).abs() > TOLERANCE {
        // libvpx takes only whole numbers.
        quality = if work.job.mode == Mode::Spatial {
            quality.round()
        } else {
            quality
        }
        .clamp(1.0, end);
        if tried.iter().any(|(other, _)| *other == quality) {
            break;
        }
        let settings = format!(
            "{arguments} {quality} -g {:.0} -movflags +faststart",
            (2.0 * input.frames_per_second()).max(1.0)
        );
        input
            .pictures(size)
            .words(&settings)
            .words(input.audio_arguments())
            .write(&attempt, work.step(format!("encoding version {number}")))?;
        let reached = psnr(work, &attempt, size, false)?;
        if (reached - goal).abs() < (best - goal).abs() {
            best = reached;
            fs::rename(&attempt, path)?;
        }
        if let Some((other, other_reached)) = tried.last() {
            slope = ((other_reached - reached) / (quality - other)).clamp(slope / 4.0, slope * 4.0);
        }
        tried.push((quality, reached));
        quality += (reached - goal) / slope;
    }
    Ok(best)
}

/// The PSNR of all planes and frames of `path` together, against the input at that `size`.
fn psnr(work: &JobContext<'_>, path: &Path, size: (u16, u16), is_fgs: bool) -> anyhow::Result<f64> {
    const BY_NUMBER: &str = "settb=1,setpts=N";
    let own = if is_fgs {
        format!("{FGS_RECONSTRUCTION},")
    } else {
        "[0:v:0]".into()
    };
    let graph = format!(
        "{own}{BY_NUMBER}[a];[1:V:0]{},{BY_NUMBER}[b];[a][b]psnr=stats_file=-[out]",
        work.input.filter(size)
    );
    let mut running = work
        .input
        .add_to(FfmpegCommand::ffmpeg().input(path), 1)
        .arg("-lavfi")
        .arg(graph)
        .words("-map [out] -f null -")
        .spawn()?;
    let (progress, mut sum, mut frames) = (work.step("measuring"), 0.0, 0.0);
    for line in (&mut running.output).lines() {
        if let Some(error) = line?
            .split(' ')
            .find_map(|field| field.strip_prefix("mse_avg:")?.parse::<f64>().ok())
        {
            (sum, frames) = (sum + error, frames + 1.0);
            progress.set_position((frames / work.input.frames_per_second() * 1000.0) as u64);
        }
    }
    running.finish()?;
    ensure!(frames > 0.0, "ffmpeg measured no frames");
    Ok(decibels(sum / frames))
}

/// The PSNR of a mean squared error, to two decimals.
fn decibels(error: f64) -> f64 {
    let psnr = 10.0 * (255.0 * 255.0 / error.max(1e-3)).log10();
    (psnr * 100.0).round() / 100.0
}
