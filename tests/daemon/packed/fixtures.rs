//! The clips, and the titles that `strata pack` makes of them: each once, for all tests of a build.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use std::time::UNIX_EPOCH;

use serde_json::Value;

use super::{list, number};
use crate::support::tools::ffmpeg;
use crate::support::{Process, command};

const STRATA: &str = env!("CARGO_BIN_EXE_strata");

/// Pale enough that no colour is clipped on its way to RGB, and with audio that never repeats.
const PICTURES: &str = "-f lavfi -i testsrc2=size=320x180:rate=25,eq=saturation=0.4:contrast=0.7";
const AUDIO: &str = "-f lavfi -i aevalsrc=0.3*sin(900*t*(1+t)):sample_rate=22050 -b:a 24k";

/// The folder that the origin serves. What earlier builds made is removed.
pub fn folder() -> &'static Path {
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
        let built = [STRATA.into(), std::env::current_exe().unwrap()]
            .map(|program| fs::metadata(program).unwrap().modified().unwrap());
        let build = built[0].max(built[1]).duration_since(UNIX_EPOCH).unwrap();
        let all = Path::new(env!("CARGO_TARGET_TMPDIR")).join("packed");
        let own = all.join(build.as_millis().to_string());
        fs::create_dir_all(&own).unwrap();
        for other in fs::read_dir(all)
            .unwrap()
            .flatten()
            .filter(|other| other.path() != own)
        {
            let _removed_by_another_test = fs::remove_dir_all(other.path());
        }
        own
    });
    &FOLDER
}

/// The path of `name` among the fixtures. The first test to want it has to `make` it, and others wait.
pub fn once(name: &str, make: impl FnOnce(&Path)) -> PathBuf {
    let (path, lock) = (folder().join(name), folder().join(format!("{name}.lock")));
    let lock = File::options()
        .create(true)
        .append(true)
        .open(lock)
        .unwrap();
    lock.lock().unwrap();
    if !path.exists() {
        make(&path);
    }
    path
}

/// ffmpeg, with `arguments` that have no spaces in them.
pub fn ffmpeg_with(arguments: &str) -> Command {
    let mut ffmpeg = ffmpeg();
    ffmpeg.args(arguments.split_whitespace());
    ffmpeg
}

/// Runs ffmpeg with `arguments` that name files in `folder`.
pub fn ffmpeg_in(folder: &Path, arguments: &str) {
    Process::output_of(ffmpeg_with(arguments).current_dir(folder));
}

/// A clip among the fixtures, by its name without `.mp4`.
pub fn clip(name: &str) -> PathBuf {
    once(&format!("{name}.mp4"), |path| {
        let made = |codec: &str| ffmpeg_with(&format!("{PICTURES} {AUDIO} -t 6 -g 50 {codec}"));
        let mut ffmpeg = match name {
            "pyramid" => made(
                "-c:v libx264 -crf 20 -x264-params b-pyramid=strict:b-adapt=0:bframes=3 -vf setparams=colorspace=bt709:color_primaries=bt709:color_trc=bt709 -colorspace bt709 -color_primaries bt709 -color_trc bt709",
            ),
            "hevc" => made("-c:v libx265 -preset ultrafast -x265-params log-level=none"),
            "no-b-frames" => made("-c:v libx264 -preset ultrafast"),
            "bikes-start" => {
                let mut ffmpeg = ffmpeg_with("-i");
                ffmpeg
                    .arg(clip("bikes"))
                    .args(["-t", "3", "-s", "320x136", "-qp", "0"]);
                ffmpeg
            }
            "long" => {
                let mut ffmpeg = ffmpeg_with("-stream_loop 19 -i");
                ffmpeg.arg(clip("pyramid")).args(["-an", "-c", "copy"]);
                ffmpeg
            }
            _ => {
                let corpus = std::env::var_os("CORPUS_DIR")
                    .expect("CORPUS_DIR must name a folder of real media");
                fs::copy(Path::new(&corpus).join(format!("clips/{name}.mp4")), path).unwrap();
                return;
            }
        };
        Process::output_of(ffmpeg.arg(path));
    })
}

/// The clips that every mode is tried on. Big Buck Bunny has no frames to drop, and MC-FGS is slow
/// in a test build.
pub fn clips(mode: &str) -> Vec<&'static str> {
    let mut clips = vec!["pyramid"];
    if cfg!(feature = "corpus") && mode != "mc-fgs" {
        clips.push("bikes");
        clips.extend((mode != "temporal").then_some("bigbuckbunny"));
    }
    clips
}

/// One title for each of those clips.
pub fn titles(mode: &'static str) -> impl Iterator<Item = Title> {
    clips(mode)
        .into_iter()
        .map(move |clip| Title::of(clip, mode))
}

pub struct Title {
    pub name: String,
    pub source: PathBuf,
    pub path: PathBuf,
    /// What `strata inspect --json` says of its folder.
    pub info: Value,
}

impl Title {
    /// Those of the clip "pyramid" have versions.
    pub fn of(clip_name: &str, mode: &str) -> Self {
        let (name, source) = (format!("{clip_name}-{mode}.strata"), clip(clip_name));
        let path = once(&name, |path| {
            let mut pack = command(STRATA);
            pack.arg("pack")
                .arg(&source)
                .args(["--mode", mode, "--out"])
                .arg(path);
            // Without a time limit, since real clips take long on a busy machine.
            let output = pack
                .args((clip_name == "pyramid").then_some("--versions"))
                .output()
                .unwrap();
            assert!(
                output.status.success(),
                "{}",
                String::from_utf8_lossy(&output.stderr)
            );
        });
        let info = Process::output_of(command(STRATA).args(["inspect", "--json"]).arg(&path));
        Self {
            info: serde_json::from_str(&info).unwrap(),
            name,
            source,
            path,
        }
    }

    pub fn target(&self, file: &str) -> String {
        format!("/{}/{file}", self.name)
    }

    pub fn stream(&self, parameter: &str, value: usize) -> String {
        self.target(&format!("stream.mp4?{parameter}={value}"))
    }

    /// One `field` of each layer, from the base up.
    pub fn each(&self, field: &str) -> Vec<usize> {
        list(&self.info["layers"])
            .iter()
            .map(|layer| number(&layer[field]))
            .collect()
    }

    pub fn seconds(&self) -> f64 {
        self.info["seconds"].as_f64().unwrap()
    }
}
