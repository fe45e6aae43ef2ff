//! Runs strata beside other caches, one core each, and compares their work per processor second.
//!
//! `cargo bench --bench peers [-- ROW...]`; docs/benchmarks.md has the method and the figures.

mod content;
mod cores;
mod hits;
mod load;
mod origin;
mod peer;
mod report;
mod server;

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use clap::Parser;
use tokio::signal::unix::{SignalKind, signal};

use crate::cores::Cores;
use crate::peer::Peer;

/// One comparison, by the name that selects it.
struct Row {
    name: &'static str,
    workload: Workload,
}

enum Workload {
    /// Random ranges of this many bytes, all cached.
    CachedRanges(u64),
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
];

/// Runs strata beside other caches and compares their work per processor second.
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
    println!(
        "{cores}; medians of {} turns of {:?}",
        options.rounds, options.turn
    );

    for row in rows {
        let turns = match row.workload {
            Workload::CachedRanges(length) => hits::measure(length, cores, options).await?,
        };
        report::print(row.name, &turns);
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
