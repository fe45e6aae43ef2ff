//! Outside judges: curl for bytes, ffmpeg for frames, and promtool for metrics.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::NamedTempFile;

use super::{Process, command};

/// A file among the packages that `tests/run` installs from npm and PyPI.
#[track_caller]
pub fn installed(path: &str) -> PathBuf {
    let tools = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/tools");
    let path = tools.join(path);
    assert!(path.exists(), "no {path:?}; tests/run installs it");
    path
}

/// Runs a script of `tests/browser`, which has its own time limits, and fails with what it has to say.
#[track_caller]
pub fn browse(script: &str, orders: &serde_json::Value) {
    let script = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests/browser")
        .join(script);
    let home = tempfile::tempdir().unwrap();
    let mut node = command("node");
    node.env("NODE_PATH", installed("browser/node_modules"))
        .env("HOME", home.path());
    let output = node.arg(script).arg(orders.to_string()).output().unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat())
    );
}

/// The body that curl saves from `url`.
#[track_caller]
pub fn curl(url: &str, options: &[&str]) -> Vec<u8> {
    let saved = NamedTempFile::new().unwrap();
    Process::output_of(
        command("curl")
            .args(["--disable", "--fail", "--silent", "--show-error", url])
            .args(options)
            .arg("--output")
            .arg(saved.path()),
    );
    fs::read(saved).unwrap()
}

pub fn ffmpeg() -> Command {
    let mut ffmpeg = command("ffmpeg");
    ffmpeg.args(["-nostdin", "-loglevel", "error"]);
    ffmpeg
}

/// Makes eight seconds of H.264 and AAC, about 3 MiB, with a keyframe each second.
/// `movflags` decides where the `moov` goes.
pub fn make_clip(path: &Path, movflags: &str) {
    Process::output_of(
        ffmpeg()
            .args([
                "-f",
                "lavfi",
                "-i",
                "testsrc2=size=320x180:rate=15,noise=alls=30:allf=t",
            ])
            .args(["-f", "lavfi", "-i", "sine=sample_rate=16000", "-t", "8"])
            .args([
                "-c:v",
                "libx264",
                "-preset",
                "ultrafast",
                "-g",
                "15",
                "-b:v",
                "3M",
            ])
            .args(["-c:a", "aac", "-movflags", movflags])
            .arg(path),
    );
}

/// A way to play a file.
#[derive(Clone, Copy, Debug)]
pub enum Play {
    /// Decode all of it.
    Through,
    /// Seek to this second and decode up to 20 frames of the first stream.
    From(f64),
    /// Read every audio and video frame, still coded: quick even for a long file.
    #[cfg(feature = "corpus")]
    Undecoded,
}

/// One line for each frame that ffmpeg gets from `input`, a path or URL, with its time and hash.
#[track_caller]
pub fn frame_hashes(input: &str, play: Play) -> Vec<String> {
    let mut ffmpeg = ffmpeg();
    match play {
        Play::Through => ffmpeg.args(["-i", input]),
        Play::From(second) => ffmpeg
            .args(["-ss", &second.to_string(), "-i", input])
            .args(["-map", "0:0", "-frames", "20"]),
        #[cfg(feature = "corpus")]
        Play::Undecoded => ffmpeg.args(["-i", input, "-map", "0:v?", "-map", "0:a?", "-c", "copy"]),
    };
    let listing = Process::output_of(ffmpeg.args(["-f", "framemd5", "-"]));
    let frames: Vec<_> = listing
        .lines()
        .filter(|line| !line.starts_with('#'))
        .map(Into::into)
        .collect();
    assert!(!frames.is_empty(), "no frames in {input} for {play:?}");
    frames
}

/// Fails unless promtool finds nothing to say against `page`.
#[track_caller]
pub fn promtool_check_metrics(page: &[u8]) {
    let saved = NamedTempFile::new().unwrap();
    fs::write(&saved, page).unwrap();
    let input = File::open(&saved).unwrap();
    Process::output_of(command("promtool").args(["check", "metrics"]).stdin(input));
}
