//! Runs strata beside other caches, and compares their work, their memory and their viewers' lot.
//!
//! `cargo bench --bench peers [-- ROW...]`; docs/benchmarks.md has the method and the figures.

mod content;
mod cores;
mod crowd;
mod films;
mod hits;
mod link;
mod load;
mod objects;
mod origin;
mod peer;
mod player;
mod report;
mod server;
mod sessions;
mod stalled;

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use clap::Parser;
use tokio::signal::unix::{SignalKind, signal};

use crate::cores::Cores;
use crate::peer::Peer;
use crate::player::Format;

/// One comparison, by the name that selects it.
struct Row {
    name: &'static str,
    workload: Workload,
}

enum Workload {
    /// Random ranges of this many bytes, all cached.
    CachedRanges(u64),
    /// Sixteen viewers of cold films, behind a link that carries eight, beside so many downloads.
    Crowd(Format, u64),
    /// Clients that stop reading.
    Stalled { are_cached: bool },
    /// This many RTSP sessions of 2 Mbit/s.
    Sessions(usize),
    /// This many cached objects.
    Objects(u64),
}

const ROWS: &[Row] = &[
    Row {
        name: "ranges-16k",
        workload: Workload::CachedRanges(16 << 10),
    },
    Row {
        name: "ranges-4m",
        workload: Workload::CachedRanges(4 << 20),
    },
    Row {
        name: "viewers-hls",
        workload: Workload::Crowd(Format::Hls, 0),
    },
    Row {
        name: "viewers-ladder",
        workload: Workload::Crowd(Format::Ladder, 0),
    },
    Row {
        name: "viewers-adaptive",
        workload: Workload::Crowd(Format::AdaptiveLadder, 0),
    },
    Row {
        name: "viewers-mp4",
        workload: Workload::Crowd(Format::Mp4, 0),
    },
    Row {
        name: "viewers-downloads",
        workload: Workload::Crowd(Format::Hls, 4),
    },
    Row {
        name: "stalled-hits",
        workload: Workload::Stalled { are_cached: true },
    },
    Row {
        name: "stalled-misses",
        workload: Workload::Stalled { are_cached: false },
    },
    Row {
        name: "rtsp-500",
        workload: Workload::Sessions(500),
    },
    Row {
        name: "objects-100k",
        workload: Workload::Objects(100_000),
    },
    Row {
        name: "objects-1m",
        workload: Workload::Objects(1_000_000),
    },
];

/// Runs strata beside other caches and compares them.
#[derive(Parser)]
struct Options {
    /// Run only the rows whose names contain one of these
    rows: Vec<String>,
    /// How many turns each server gets in a row
    #[arg(long, default_value_t = 41, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// How long a turn lasts
    #[arg(long, default_value = "500ms", value_parser = humantime::parse_duration)]
    turn: Duration,
    /// What strata is told of the viewers' link, which carries 16 Mbit/s whatever this says
    #[arg(long, default_value = "16Mbit")]
    link_rate: String,
    /// How far away the viewers' origin is
    #[arg(long, default_value = "0ms", value_parser = humantime::parse_duration)]
    round_trip: Duration,
    /// Passed by `cargo bench`
    #[arg(long, hide = true)]
    bench: bool,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let options = Options::parse();
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    // Dropping the run stops its servers and removes their folders.
    tokio::select! {
        outcome = run(&options) => outcome,
        _ = interrupt.recv() => bail!("interrupted"),
        _ = terminate.recv() => bail!("terminated"),
    }
}

async fn run(options: &Options) -> Result<()> {
    let rows = select(&options.rows)?;
    for peer in Peer::ALL {
        println!("{peer}: {}", peer.version()?);
    }
    let cores = Cores::claim()?;
    println!("{cores}");

    for Row { name, workload } in rows {
        match *workload {
            Workload::CachedRanges(length) => {
                report::print(name, &hits::measure(length, cores, options).await?)
            }
            Workload::Crowd(format, downloads) => {
                crowd::run(name, format, downloads, cores, options).await?
            }
            Workload::Stalled { are_cached } => stalled::run(name, are_cached, cores).await?,
            Workload::Sessions(count) => sessions::run(name, count, cores).await?,
            Workload::Objects(count) => objects::run(name, count, cores).await?,
        }
    }
    Ok(())
}

fn select(filters: &[String]) -> Result<Vec<&'static Row>> {
    let names: Vec<_> = ROWS.iter().map(|row| row.name).collect();
    for filter in filters {
        let known = names.iter().any(|name| name.contains(filter));
        ensure!(
            known,
            "no row matches {filter:?}; the rows are {}",
            names.join(", ")
        );
    }
    let wanted = |row: &&Row| filters.is_empty() || filters.iter().any(|f| row.name.contains(f));
    Ok(ROWS.iter().filter(wanted).collect())
}
