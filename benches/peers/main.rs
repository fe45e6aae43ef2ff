//! Runs strata beside other caches, and compares their work, their memory and their viewers' lot.
//!
//! `cargo bench --bench peers [-- ROW...]`; docs/benchmarks.md has the method and the figures.

#[path = "../../tests/common/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
mod common;
mod content;
mod cores;
mod crowd;
mod films;
mod library;
mod link;
mod load;
mod objects;
mod origin;
mod parts;
mod peer;
mod player;
mod report;
mod restarts;
mod server;
mod sessions;
mod soak;
mod stalled;
mod tls;
mod turns;
mod usage;
mod viewer;

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use clap::Parser;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

use crate::cores::Cores;
use crate::library::Library;
use crate::load::Load;
use crate::parts::Condition;
use crate::peer::Peer;
use crate::player::Format;

const OPEN_FILES: u64 = 20_000;

#[derive(Clone, Copy)]
enum Workload {
    /// A load that the peers take turns under.
    Turns(Load),
    /// A library of HLS parts and a tenth of it, under each of the conditions.
    Parts(Library),
    PartsBeyondMemory,
    ColdReads,
    Restart,
    Soak,
    /// Sixteen viewers of cold films, behind a link that carries eight, beside so many downloads.
    Crowd(Format, u64),
    /// Clients that stop reading.
    Stalled {
        are_cached: bool,
    },
    /// This many RTSP sessions of 2 Mbit/s.
    Sessions(usize),
    /// This many cached objects.
    Objects(u64),
}

/// One comparison, and the name that selects it.
type Row = (&'static str, Workload);

const fn library(part_size: u64, parts: u64) -> Library {
    Library { part_size, parts }
}

const ROWS: &[Row] = &[
    ("ranges-16k", Workload::Turns(Load::Ranges(16 << 10))),
    ("ranges-256k", Workload::Turns(Load::Ranges(256 << 10))),
    ("ranges-4m", Workload::Turns(Load::Ranges(4 << 20))),
    (
        "hls-1m",
        Workload::Turns(Load::Parts(library(1_000_000, 1_000))),
    ),
    ("parts-200k", Workload::Parts(library(200_000, 20_000))),
    ("parts-1m", Workload::Parts(library(1_000_000, 4_000))),
    ("parts-4m", Workload::Parts(library(4_000_000, 1_500))),
    ("beyond-memory", Workload::PartsBeyondMemory),
    ("tls-h2", Workload::Turns(Load::SecureRanges(256 << 10))),
    ("paced-0.5k", Workload::Turns(Load::Paced(500))),
    ("paced-5k", Workload::Turns(Load::Paced(5_000))),
    ("cold-fill", Workload::Turns(Load::Fill)),
    ("cold-reads", Workload::ColdReads),
    ("restart", Workload::Restart),
    ("viewers-hls", Workload::Crowd(Format::Hls, 0)),
    ("viewers-ladder", Workload::Crowd(Format::Ladder, 0)),
    (
        "viewers-adaptive",
        Workload::Crowd(Format::AdaptiveLadder, 0),
    ),
    ("viewers-mp4", Workload::Crowd(Format::Mp4, 0)),
    ("viewers-downloads", Workload::Crowd(Format::Hls, 4)),
    ("stalled-hits", Workload::Stalled { are_cached: true }),
    ("stalled-misses", Workload::Stalled { are_cached: false }),
    ("rtsp-500", Workload::Sessions(500)),
    ("soak", Workload::Soak),
    ("objects-100k", Workload::Objects(100_000)),
    ("objects-1m", Workload::Objects(1_000_000)),
];

/// Runs strata beside other caches and compares them.
#[derive(Parser)]
struct Options {
    /// Run only the rows whose names contain one of these
    rows: Vec<String>,
    /// How many turns each server gets in a row
    #[arg(long, default_value_t = 21, value_parser = clap::value_parser!(u64).range(1..))]
    rounds: u64,
    /// Leave a peer out
    #[arg(long, value_delimiter = ',')]
    without: Vec<Peer>,
    /// What the `parts` rows are run under
    #[arg(long, value_delimiter = ',', default_value = "plain,link,tls,disk")]
    conditions: Vec<Condition>,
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

impl Options {
    fn peers(&self) -> impl Iterator<Item = Peer> {
        Peer::ALL
            .into_iter()
            .filter(|peer| *peer == Peer::Strata || !self.without.contains(peer))
    }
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
    allow_descriptors()?;
    for peer in options.peers() {
        println!("{peer}: {}", peer.version()?);
    }
    let cores = Cores::claim()?;
    println!("{cores}");

    for &(name, workload) in rows {
        match workload {
            Workload::Turns(load) => turns::run(name, load, cores, options).await?,
            Workload::Parts(library) => parts::run(name, library, cores, options).await?,
            Workload::PartsBeyondMemory => parts::run_beyond_memory(name, cores, options).await?,
            Workload::ColdReads => restarts::cold_reads(name, cores, options).await?,
            Workload::Soak => soak::run(name, cores).await?,
            Workload::Restart => restarts::first_hits(name, cores, options).await?,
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
    // LLVM takes minutes over these loops if it can unroll them.
    let rows = std::hint::black_box(ROWS);
    let names: Vec<_> = rows.iter().map(|row| row.0).collect();
    for filter in filters {
        let known = names.iter().any(|name| name.contains(filter));
        ensure!(
            known,
            "no row matches {filter:?}; the rows are {}",
            names.join(", ")
        );
    }
    let wanted = |row: &&Row| filters.is_empty() || filters.iter().any(|f| row.0.contains(f));
    Ok(rows.iter().filter(wanted).collect())
}

/// The servers inherit the limit.
fn allow_descriptors() -> Result<()> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    ensure!(
        maximum.is_none_or(|maximum| maximum >= OPEN_FILES),
        "{OPEN_FILES} open files are needed; raise `ulimit -Hn`"
    );
    Ok(setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum,
            maximum,
        },
    )?)
}
