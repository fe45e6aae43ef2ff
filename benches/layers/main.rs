//! Measures packed titles: streams for each core, the wait for a new rate, and quality for the rate.
//!
//! `cargo bench --features vp9 --bench layers`; docs/benchmarks.md has the method and the figures.

#[path = "../../src/pack/cascade.rs"]
mod cascade;
#[path = "../../tests/common/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
mod common;
#[path = "../peers/cores.rs"]
mod cores;
mod first_byte;
mod mc_fgs;
mod play;
mod quality;
mod servers;
mod spatial;
mod streams;
mod titles;
#[path = "../peers/usage.rs"]
mod usage;
#[path = "../../src/pack/vpx.rs"]
mod vpx;

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::{Parser, ValueEnum};
use tokio::signal::unix::{SignalKind, signal};

use crate::titles::TitleSet;

#[derive(Clone, Copy, ValueEnum)]
enum Row {
    /// Real-time FGS and MC-FGS streams of 2 Mbit/s for each CPU-second
    Streams,
    /// The first byte of a two-hour title at a new rate
    FirstByte,
    /// Rate against PSNR for layers, FGS and versions
    Quality,
    /// Spatial layers against single-layer encodes of equal PSNR
    Spatial,
    /// MC-FGS against x264 encodes of equal PSNR
    McFgs,
    /// How fast `strata play` decodes MC-FGS
    Play,
}

/// Measures packed titles.
#[derive(Parser)]
struct Options {
    /// What to measure [default: all]
    rows: Vec<Row>,
    /// The video to make the titles of, some seconds long [default: the demo's]
    #[arg(long)]
    clip: Option<PathBuf>,
    /// How many viewers watch at once
    #[arg(long, default_value_t = 3000, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    viewers: u32,
    /// Passed by `cargo bench`
    #[arg(long, hide = true)]
    bench: bool,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    // Dropping the run stops its servers and removes their folders.
    tokio::select! {
        outcome = run(Options::parse()) => outcome,
        _ = interrupt.recv() => bail!("interrupted"),
        _ = terminate.recv() => bail!("terminated"),
    }
}

async fn run(options: Options) -> Result<()> {
    let demo = concat!(env!("CARGO_MANIFEST_DIR"), "/src/cli/demo-media/demo.mp4");
    let titles = TitleSet::of(&options.clip.unwrap_or(demo.into()))?;
    let rows = match &options.rows[..] {
        [] => Row::value_variants(),
        rows => rows,
    };
    // Packing uses all cores, so it comes before they are shared out.
    for row in rows {
        match row {
            Row::Streams => streams::prepare(&titles),
            Row::FirstByte => first_byte::prepare(&titles),
            Row::Quality => quality::prepare(&titles),
            Row::Spatial => spatial::prepare(&titles),
            Row::McFgs => mc_fgs::prepare(&titles),
            Row::Play => play::prepare(&titles),
        }?;
    }
    let allowed = rustix::thread::sched_getaffinity(None)?;
    let cores = cores::Cores::claim()?;
    println!("{cores}");
    for row in rows {
        match row {
            Row::Streams => streams::measure(&titles, cores, options.viewers).await,
            Row::FirstByte => first_byte::measure(&titles, cores).await,
            Row::Quality => quality::measure(&titles, cores).await,
            Row::Spatial => spatial::measure(&titles, cores).await,
            Row::McFgs => mc_fgs::measure(&titles, cores).await,
            Row::Play => play::measure(&titles, cores, &allowed),
        }?;
    }
    Ok(())
}

fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}
