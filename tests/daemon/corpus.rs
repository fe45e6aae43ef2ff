//! Real files from many muxers, in the `mp4` folder under `$CORPUS_DIR`.

use std::path::{Path, PathBuf};
use std::{env, fs};

use crate::players::Site;
use crate::support::tools::Play;
use crate::support::{Process, command};

/// The folder, and the names of its files.
fn corpus() -> (PathBuf, Vec<String>) {
    let root = env::var_os("CORPUS_DIR").expect("CORPUS_DIR must name a folder of real media");
    let folder = Path::new(&root).join("mp4");
    let entries = fs::read_dir(&folder).unwrap_or_else(|error| panic!("{folder:?}: {error}"));
    let names: Vec<_> = entries
        .map(|entry| entry.unwrap().file_name().display().to_string())
        .collect();
    assert!(!names.is_empty(), "{folder:?} is empty");
    (folder, names)
}

/// When the middle frame of `file` is shown, in seconds. Some headers misstate the duration.
fn middle(file: &Path) -> f64 {
    let times = Process::output_of(
        command("ffprobe")
            .args([
                "-loglevel",
                "error",
                "-select_streams",
                "0",
                "-show_entries",
                "packet=pts_time",
            ])
            .args(["-print_format", "default=noprint_wrappers=1:nokey=1"])
            .arg(file),
    );
    let times: Vec<f64> = times.lines().map(|time| time.parse().unwrap()).collect();
    times[times.len() / 2] - times[0].max(0.0)
}

#[test]
fn curl_gets_exact_bytes() {
    let (folder, names) = corpus();
    let site = Site::serve(&folder);
    for name in names {
        site.assert_exact_bytes(&name);
    }
}

#[test]
fn ffmpeg_reads_every_frame_exactly() {
    let (folder, names) = corpus();
    let site = Site::serve(&folder);
    for name in names {
        site.assert_exact_frames(&name, Play::Undecoded);
    }
}

#[test]
fn ffmpeg_decodes_exact_frames_after_a_seek() {
    let (folder, names) = corpus();
    let site = Site::serve(&folder);
    for name in names {
        site.assert_exact_frames(&name, Play::From(middle(&folder.join(&name))));
    }
}
