//! `strata pack`.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use indicatif::{ProgressBar, ProgressStyle};
use tokio::signal::unix::{SignalKind, signal};

use crate::media::packed::{Mode, PackedInfo};
use crate::pack::{self, PackJob};
use crate::units::Rate;

#[derive(clap::Args)]
pub struct Options {
    /// The source video, in any format that ffmpeg reads
    input: PathBuf,
    /// The kind of layers to make
    #[arg(long)]
    mode: Mode,
    /// The directory to create, for the origin to serve. Its name must end in .strata
    #[arg(long, value_name = "NAME.strata")]
    out: PathBuf,
    /// Also encode each quality as an ordinary single-layer file, and measure the overhead of the layers
    #[arg(long)]
    versions: bool,
    /// The video bitrate of the base layer, in bit/s, such as 400k [default: constant quality; for fgs, chosen by resolution]
    #[arg(long, value_name = "RATE")]
    base_rate: Option<Rate>,
    /// The total bitrate of all layers, in bit/s. It includes audio for fgs and mc-fgs, but not for spatial [default: for spatial, constant quality; for mc-fgs, 12 times the base bitrate; for fgs, unlimited]
    #[arg(long, value_name = "RATE")]
    max_rate: Option<Rate>,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let Options {
        input,
        mode,
        out,
        versions,
        base_rate,
        max_rate,
    } = options;
    let job = PackJob {
        input,
        mode,
        out: out.components().collect(),
        versions,
        base_rate,
        max_rate,
    };
    job.check()?;
    let (mut interrupt, mut terminate) = (
        signal(SignalKind::interrupt())?,
        signal(SignalKind::terminate())?,
    );
    let parent = out
        .parent()
        .filter(|parent| *parent != Path::new(""))
        .unwrap_or(Path::new("."));
    let scratch = tempfile::Builder::new()
        .prefix(".strata-pack-")
        .tempdir_in(parent);
    let scratch = scratch.with_context(|| format!("cannot write to {}", parent.display()))?;
    let bar = ProgressBar::no_length().with_style(ProgressStyle::with_template(
        "{msg:20} {wide_bar} {percent:>3}% {eta}",
    )?);

    let (path, progress) = (scratch.path().to_owned(), bar.clone());
    let pack = move || {
        job.run(&path, &progress, |loss| {
            progress.suspend(|| eprintln!("strata: not kept: {loss}"))
        })
    };
    let result = tokio::select! {
        biased;
        _ = interrupt.recv() => None,
        _ = terminate.recv() => None,
        result = tokio::task::spawn_blocking(pack) => Some(result),
    };
    bar.finish_and_clear();
    let Some(title) = result else {
        pack::kill_all();
        bail!("interrupted; nothing was written")
    };
    super::say(format_args!(
        "{}\n{}",
        out.display(),
        super::inspect::InfoTable(&PackedInfo::of(&title??))
    ));
    Ok(())
}
