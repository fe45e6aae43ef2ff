//! Packs a video into a static folder of layers.

#[cfg(feature = "vp9")]
mod bitrates;
#[cfg(feature = "vp9")]
mod cascade;
mod colours;
mod ffmpeg;
mod fgs;
mod input;
mod jpeg;
mod local;
mod mc_fgs;
mod ranks;
#[cfg(feature = "vp9")]
mod rate_control;
mod remux;
mod slicing;
#[cfg(feature = "vp9")]
mod spatial;
mod subtitles;
mod temporal;
mod tracks;
mod versions;
#[cfg(feature = "vp9")]
mod vp9;
#[cfg(feature = "vp9")]
mod vpx;
mod writer;

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use indicatif::ProgressBar;

use crate::media::packed::{MANIFEST_NAME, Mode, PackedTitle};
use crate::units::Rate;
use input::InputInfo;
use subtitles::KeptSubtitles;

pub use ffmpeg::{FGS_RECONSTRUCTION, FfmpegCommand, kill_all};
pub use local::open_folder;
#[cfg(test)]
pub use local::read_chunk;
pub use mc_fgs::{codec_for, threads_for};
#[cfg(feature = "workbench")]
pub use subtitles::parse_subrip;

#[derive(Clone)]
pub struct PackJob {
    pub input: PathBuf,
    pub mode: Mode,
    pub out: PathBuf,
    pub versions: bool,
    /// The rate of the base layer's video.
    pub base_rate: Option<Rate>,
    pub max_rate: Option<Rate>,
}

/// What the steps of a job share.
struct JobContext<'a> {
    job: &'a PackJob,
    input: InputInfo,
    subtitles: &'a [KeptSubtitles],
    /// For files that are not part of the result.
    scratch: &'a Path,
    /// Where the result grows.
    folder: PathBuf,
    progress: &'a ProgressBar,
}

impl JobContext<'_> {
    /// Starts a step that goes through the input once, and counts milliseconds of it.
    fn step(&self, name: impl Into<String>) -> &ProgressBar {
        self.progress.reset();
        self.progress.set_length(
            self.input
                .duration
                .map_or(0, |duration| duration.as_millis() as u64),
        );
        self.progress.set_message(name.into());
        self.progress
    }
}

impl PackJob {
    /// Refuses what cannot work, before any time is spent.
    pub fn check(&self) -> anyhow::Result<()> {
        ensure!(
            self.out
                .extension()
                .is_some_and(|extension| extension == "strata"),
            "--out must end in .strata, which is how the proxy recognises a packed title"
        );
        ensure!(
            self.out.symlink_metadata().is_err(),
            "{} exists already; remove it, or choose another --out",
            self.out.display()
        );
        ensure!(
            self.mode != Mode::Temporal || self.base_rate.or(self.max_rate).is_none(),
            "temporal layers are not re-encoded, so they take no --base-rate or --max-rate"
        );
        ensure!(
            [self.base_rate, self.max_rate]
                .iter()
                .flatten()
                .all(|rate| (10_000..=2_000_000_000).contains(&rate.0)),
            "a bitrate must be from 10k to 2G"
        );
        ensure!(
            self.base_rate
                .zip(self.max_rate)
                .is_none_or(|(base, max)| base < max),
            "--max-rate must be above --base-rate"
        );
        ensure!(self.mode != Mode::Spatial || cfg!(feature = "vp9"), NO_VP9);
        Ok(())
    }

    /// Works in `scratch`, which must be on the file system of the result, and renames the result
    /// into place when it is complete. Before it encodes, it tells `on_loss` of each thing in the
    /// input that the title will lack.
    pub fn run(
        &self,
        scratch: &Path,
        progress: &ProgressBar,
        on_loss: impl Fn(&str),
    ) -> anyhow::Result<PackedTitle> {
        let (input, mut losses) = InputInfo::probe(&self.input)?;
        progress.set_message("reading subtitles");
        let subtitles = subtitles::read(&input, scratch, &mut losses);
        if self.mode == Mode::Spatial && subtitles::has_closed_captions(&self.input) {
            losses.push("the video's closed captions: VP9 cannot carry them".into());
        }
        losses.iter().for_each(|loss| on_loss(loss));
        let work = JobContext {
            job: self,
            input,
            subtitles: &subtitles,
            scratch,
            folder: scratch.join("title"),
            progress,
        };
        fs::create_dir(&work.folder)?;
        let mut title = match self.mode {
            Mode::Temporal => temporal::pack(&work),
            Mode::Fgs => fgs::pack(&work),
            Mode::McFgs => mc_fgs::pack(&work),
            #[cfg(feature = "vp9")]
            Mode::Spatial => spatial::pack(&work),
            #[cfg(not(feature = "vp9"))]
            Mode::Spatial => anyhow::bail!(NO_VP9),
        }?;
        if self.versions {
            title.manifest.versions = versions::encode(&work, &title)?;
        }
        if title.manifest.has_track_choices() {
            // A version without a PSNR is a stream of the layers, and has their tracks already.
            for version in title
                .manifest
                .versions
                .iter_mut()
                .filter(|own| own.psnr.is_some())
            {
                remux::add_tracks(&work, version)?;
            }
        }
        fs::write(
            work.folder.join(MANIFEST_NAME),
            serde_json::to_vec_pretty(&title.manifest)?,
        )?;
        for entry in fs::read_dir(&work.folder)? {
            File::open(entry?.path())?.sync_all()?;
        }
        fs::rename(&work.folder, &self.out)
            .with_context(|| format!("cannot create {}", self.out.display()))?;
        Ok(title)
    }
}

const NO_VP9: &str = "this strata was built without VP9 encoding, which spatial layers need; install libvpx-dev, libclang-dev and pkg-config, then build with `cargo install --locked --path . --features vp9`";
