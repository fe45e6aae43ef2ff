//! What spatial layers cost at equal PSNR: over single-layer encodes with the packer's own encoder
//! and settings, and over the versions that `strata pack --versions` makes.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tempfile::TempDir;

use crate::cascade::FrameRole;
use crate::cores::Cores;
use crate::servers::Server;
use crate::titles::{TitleSet, ffmpeg, figure, output_of};
use crate::vpx::Encoder;

const TITLE: &str = "spatial.strata";

/// Single-layer encodes step through the quantizer levels until two enclose the PSNR of the layers.
const FIRST_LEVEL: i32 = 36;
const LEVEL_STEP: i32 = 4;

/// A whole MP4.
#[derive(Clone, Copy)]
struct Point {
    bytes: f64,
    psnr: f64,
}

impl Point {
    /// Its size at another `psnr`, if its logarithm grows by `slope` for each dB.
    fn bytes_at(self, psnr: f64, slope: f64) -> f64 {
        self.bytes * (slope * (psnr - self.psnr)).exp()
    }
}

/// The clip's raw pictures at the size of one layer.
struct Source {
    folder: TempDir,
    pictures: PathBuf,
    size: (u16, u16),
    frame_rate: f64,
}

impl Source {
    fn new(titles: &TitleSet, layer: &Value, seconds: f64) -> Result<Self> {
        let folder = TempDir::new_in(&titles.folder)?;
        let (width, height) = (figure(&layer["width"])?, figure(&layer["height"])?);
        let frame_rate = figure(&layer["frames"])? / seconds;
        let pictures = folder.path().join("source.yuv");
        let options = format!(
            "-vf fps={frame_rate}:start_time=0,scale={width}:{height}:out_range=tv,format=yuv420p"
        );
        ffmpeg("", &titles.clip, &options, &pictures)?;
        Ok(Self {
            folder,
            pictures,
            size: (width as u16, height as u16),
            frame_rate,
        })
    }

    /// The PSNR is of all planes and frames together.
    fn judge(&self, stream: &Path) -> Result<Point> {
        let (width, height) = self.size;
        let bare = "settb=1,setpts=N,setparams=colorspace=unknown:range=unknown";
        let graph = &*format!("[0:v]{bare}[a];[1:v]{bare}[b];[a][b]psnr=stats_file=-");
        let mut ffmpeg = Command::new("ffmpeg");
        ffmpeg.args(["-nostdin", "-v", "error", "-i"]).arg(stream);
        ffmpeg.args(["-s", &format!("{width}x{height}"), "-i"]);
        ffmpeg.arg(&self.pictures);
        let frames = output_of(ffmpeg.args(["-lavfi", graph, "-f", "null", "-"]))?;
        let errors = frames
            .split(' ')
            .filter_map(|field| field.strip_prefix("mse_avg:"));
        let sum = errors.map(str::parse::<f64>).sum::<Result<f64, _>>()?;
        Ok(Point {
            bytes: fs::metadata(stream)?.len() as f64,
            psnr: 10.0 * (255.0 * 255.0 * frames.lines().count() as f64 / sum).log10(),
        })
    }

    async fn judge_served(&self, strata: &Server, query: &str) -> Result<Point> {
        let (target, saved) = (
            format!("/{TITLE}/stream.mp4?{query}"),
            self.folder.path().join("served.mp4"),
        );
        fs::write(&saved, strata.download(&target).await?)?;
        self.judge(&saved)
    }

    /// Encodes one layer as the packer encodes three.
    fn encode(&self, level: i32) -> Result<Point> {
        let ((width, height), frame_rate) = (self.size, self.frame_rate.round() as u32);
        let keyframe_distance = (2.0 * self.frame_rate).round() as usize;
        let mut encoder = Encoder::<1>::new(self.size, (frame_rate, 1), 0)?;
        // IVF is the simplest container that ffmpeg takes VP9 from.
        let mut ivf = b"DKIF\0\0\x20\0VP90".to_vec();
        ivf.extend([width, height].into_iter().flat_map(u16::to_le_bytes));
        ivf.extend([frame_rate, 1, 0, 0].into_iter().flat_map(u32::to_le_bytes));
        let mut pictures = File::open(&self.pictures)?;
        let mut picture = vec![0; usize::from(width) * usize::from(height) * 3 / 2];
        for number in 0..pictures.metadata()?.len() / picture.len() as u64 {
            pictures.read_exact(&mut picture)?;
            let role = FrameRole::of(number as usize, keyframe_distance);
            let frame = encoder.encode(&mut picture, role, [level])?;
            ivf.extend((frame.len() as u32).to_le_bytes());
            ivf.extend(number.to_le_bytes());
            ivf.extend(frame);
        }
        let [raw, boxed] = ["one.ivf", "one.mp4"].map(|name| self.folder.path().join(name));
        fs::write(&raw, ivf)?;
        ffmpeg("", &raw, "-c copy", &boxed)?;
        self.judge(&boxed)
    }

    /// A single-layer encode near `psnr`, and the slope from it to one on the other side.
    fn encode_near(&self, psnr: f64) -> Result<(Point, f64)> {
        let (mut level, mut last) = (FIRST_LEVEL, self.encode(FIRST_LEVEL)?);
        let is_too_good = last.psnr > psnr;
        loop {
            level += if is_too_good { LEVEL_STEP } else { -LEVEL_STEP };
            ensure!((0..=80).contains(&level), "no encode has {psnr:.2} dB");
            let next = self.encode(level)?;
            if (next.psnr > psnr) != is_too_good {
                let slope = (next.bytes / last.bytes).ln() / (next.psnr - last.psnr);
                return Ok((next, slope));
            }
            last = next;
        }
    }
}

pub fn prepare(titles: &TitleSet) -> Result<()> {
    titles.pack_with_versions("spatial")
}

pub async fn measure(titles: &TitleSet, cores: Cores) -> Result<()> {
    let nginx = Server::nginx(&titles.folder, cores)?;
    let strata = Server::strata(&nginx)?;
    let info = titles.info(TITLE)?;
    let seconds = figure(&info["seconds"])?;
    let layers = info["layers"].as_array().context("there are no layers")?;
    println!(
        "\nspatial: {}\n  layers   kbit/s    PSNR   kbit/s at that PSNR: same settings  version",
        titles.clip.display()
    );
    // For each number of layers: their bytes, those of one layer, and those of their version.
    let mut rows = Vec::new();
    for (layer, count) in layers.iter().zip(1..) {
        let source = Source::new(titles, layer, seconds)?;
        let queries = ["layers", "version"].map(|name| format!("{name}={count}"));
        let layered = source.judge_served(&strata, &queries[0]).await?;
        let version = source.judge_served(&strata, &queries[1]).await?;
        let (single, slope) = source.encode_near(layered.psnr)?;
        // A version matches only to about 0.2 dB, which is worth up to 5% of its size.
        let row = [layered, single, version].map(|point| point.bytes_at(layered.psnr, slope));
        let [own, single, version] = row.map(|bytes| bytes / 125.0 / seconds);
        let psnr = layered.psnr;
        println!("  {count:>6} {own:>8.0} {psnr:>7.2} {single:>36.0} {version:>8.0}");
        rows.push(row);
    }
    let top = rows.last().context("there are no layers")?;
    for (column, name) in [(1, "same settings"), (2, "versions")] {
        let all: f64 = rows.iter().map(|row| row[column]).sum();
        println!(
            "  {name}: the top layer takes {:.3} times one encode, and all layers {:.3} times three",
            top[0] / top[column],
            top[0] / all
        );
    }
    Ok(())
}
