//! The titles that are made of a clip. They take minutes to pack, so they are kept under `target/`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

pub const STRATA: &str = env!("CARGO_BIN_EXE_strata");

pub struct TitleSet {
    pub clip: PathBuf,
    pub folder: PathBuf,
}

/// What `command` prints, if it succeeds.
pub fn output_of(command: &mut Command) -> Result<String> {
    let output = command
        .output()
        .with_context(|| format!("running {command:?}"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{command:?} failed: {complaint}");
    Ok(String::from_utf8(output.stdout)?)
}

/// Runs ffmpeg on `input`, with arguments `before` and `after` it that have no spaces in them.
pub fn ffmpeg(before: &str, input: &Path, after: &str, output: &Path) -> Result<String> {
    let mut ffmpeg = Command::new("ffmpeg");
    ffmpeg
        .args(["-nostdin", "-y", "-v", "error"])
        .args(before.split_whitespace());
    output_of(
        ffmpeg
            .arg("-i")
            .arg(input)
            .args(after.split_whitespace())
            .arg(output),
    )
}

/// Of all planes and frames together, by ffmpeg, once a `graph` has made the pictures of `input`
/// and they are scaled to the size of the `source`.
pub fn psnr(input: &Path, graph: &str, source: &Path) -> Result<f64> {
    const BY_NUMBER: &str = "settb=1,setpts=N,setparams=colorspace=unknown:range=unknown";
    let graph = format!(
        "{graph},{BY_NUMBER}[own];[1:v:0]format=yuv420p,{BY_NUMBER}[source];\
        [own][source]scale2ref[a][b];[a][b]psnr=stats_file=-"
    );
    let mut ffmpeg = Command::new("ffmpeg");
    ffmpeg.args(["-nostdin", "-v", "error", "-i"]).arg(input);
    ffmpeg.arg("-i").arg(source);
    let frames = output_of(ffmpeg.args(["-lavfi", &graph, "-an", "-f", "null", "-"]))?;
    let errors = frames
        .split(' ')
        .filter_map(|field| field.strip_prefix("mse_avg:"));
    let sum = errors.map(str::parse::<f64>).sum::<Result<f64, _>>()?;
    Ok(10.0 * (255.0 * 255.0 * frames.lines().count() as f64 / sum).log10())
}

impl TitleSet {
    pub fn of(clip: &Path) -> Result<Self> {
        let bytes = fs::read(clip).with_context(|| format!("reading {}", clip.display()))?;
        let name = format!("layers-{:08x}", crc32fast::hash(&bytes));
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
        fs::create_dir_all(&folder)?;
        Ok(Self {
            clip: clip.into(),
            folder,
        })
    }

    /// The clip in a loop of `seconds`, at `size` and 25 frames a second.
    pub fn looped(&self, size: &str, seconds: u32) -> Result<PathBuf> {
        let [once, looped] = ["once.mp4", "looped.mp4"].map(|name| self.folder.join(name));
        let options = format!("-s {size} -r 25 -crf 12 -ac 2 -ar 48000 -b:a 64k");
        ffmpeg("", &self.clip, &options, &once)?;
        ffmpeg(
            "-stream_loop -1",
            &once,
            &format!("-t {seconds} -c copy"),
            &looped,
        )?;
        Ok(looped)
    }

    /// Packs what `input` gives as `title`, unless that is there.
    pub fn pack(
        &self,
        title: &str,
        options: &str,
        input: impl FnOnce() -> Result<PathBuf>,
    ) -> Result<()> {
        let out = self.folder.join(title);
        if !out.exists() {
            println!("packing {}", out.display());
            let mut pack = Command::new(STRATA);
            output_of(
                pack.arg("pack")
                    .arg(input()?)
                    .args(options.split(' '))
                    .arg("--out")
                    .arg(out),
            )?;
        }
        Ok(())
    }

    /// Packs the clip as `MODE.strata`. It has no audio, so that its bitrates are those of the
    /// pictures and their boxes.
    pub fn pack_with_versions(&self, mode: &str) -> Result<()> {
        let options = format!("--versions --mode {mode}");
        self.pack(&format!("{mode}.strata"), &options, || {
            let silent = self.folder.join("silent.mp4");
            ffmpeg("", &self.clip, "-an -c copy", &silent).map(|_| silent)
        })
    }

    pub fn info(&self, title: &str) -> Result<Value> {
        let mut inspect = Command::new(STRATA);
        let info = output_of(
            inspect
                .args(["inspect", "--json"])
                .arg(self.folder.join(title)),
        )?;
        Ok(serde_json::from_str(&info)?)
    }
}

pub fn figure(value: &Value) -> Result<f64> {
    value
        .as_f64()
        .with_context(|| format!("{value} is not a number"))
}
