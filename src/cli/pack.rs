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
    /// Any video that ffmpeg reads
    input: PathBuf,
    /// How to make the layers
    #[arg(long)]
    mode: Mode,
    /// The folder to make, for the origin to serve
    #[arg(long, value_name = "NAME.strata")]
    out: PathBuf,
    /// Also encode single-layer versions of the same qualities, and measure what layers cost
    #[arg(long)]
    versions: bool,
    /// The rate of the base layer's video, in bit/s, such as 400k [default: a constant quality; for fgs, by picture size]
    #[arg(long, value_name = "RATE")]
    base_rate: Option<Rate>,
    /// The rate of all layers together: for spatial their video, for FGS the whole stream with its audio [default: for spatial, a constant quality; for mc-fgs, 12 times the base's; for fgs, all bitplanes]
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
    let scratch = scratch.with_context(|| format!("cannot write in {}", parent.display()))?;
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
