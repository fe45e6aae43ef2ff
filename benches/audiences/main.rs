//! Puts real players behind a link that the kernel shapes, and compares strata with nginx.
//!
//! `cargo bench --bench audiences [-- ROW...]`; docs/benchmarks.md has the method and the figures.

mod audience;
mod cache;
#[path = "../../tests/common/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
mod common;
#[path = "../peers/content.rs"]
#[allow(dead_code, reason = "the peers benchmark uses the rest")]
mod content;
mod ladder;
mod link;
mod namespace;
mod options;
#[path = "../peers/origin.rs"]
#[allow(dead_code, reason = "the peers benchmark uses the rest")]
mod origin;
#[path = "../peers/peer.rs"]
#[allow(dead_code, reason = "the peers benchmark uses the rest")]
mod peer;
mod pictures;
mod playback;
mod players;
mod recording;
mod report;
mod rows;
mod run;
mod site;
mod timeline;
#[path = "../peers/viewer.rs"]
#[allow(dead_code, reason = "the peers benchmark uses the rest")]
mod viewer;

use std::fs;

use anyhow::{Result, bail};
use clap::Parser;
use tokio::signal::unix::{SignalKind, signal};

use crate::options::Options;
use crate::peer::{Peer, installed};
use crate::report::Summary;
use crate::rows::Row;
use crate::run::Run;
use crate::timeline::Timeline;

fn main() -> Result<()> {
    let options = Options::parse();
    let rows = rows::select(&options.rows)?;
    if !options.in_namespace {
        check_programs(&options, &rows)?;
        // The namespace reaches no registry.
        players::install()?;
        return Err(namespace::execute_inside());
    }
    namespace::set_up()?;

    tokio::runtime::Runtime::new()?.block_on(async {
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        // Dropping the run stops its processes and removes their folders.
        tokio::select! {
            outcome = run_rows(&options, &rows) => outcome,
            _ = interrupt.recv() => bail!("interrupted"),
            _ = terminate.recv() => bail!("terminated"),
        }
    })
}

fn check_programs(options: &Options, rows: &[&Row]) -> Result<()> {
    installed("tc", "iproute2")?;
    installed("ffmpeg", "ffmpeg")?;
    installed("node", "nodejs")?;
    installed("npm", "npm")?;
    for player in rows.iter().flat_map(|row| row.players) {
        installed(player.program(), player.program())?;
    }
    if options.peers().contains(&Peer::Nginx) {
        installed("nginx", "nginx")?;
    }
    Ok(())
}

async fn run_rows(options: &Options, rows: &[&Row]) -> Result<()> {
    let mut timeline = Timeline::create(options.timeline.as_deref())?;
    let congestion_control = fs::read_to_string("/proc/sys/net/ipv4/tcp_congestion_control")?;
    println!("{options}; TCP {}", congestion_control.trim());

    let peers = options.peers();
    let at_once = if options.together { peers.len() } else { 1 };
    for row in rows {
        report::print_heading(row.name);
        let mut summaries = Vec::new();
        for seed in (options.seed..).take(options.seeds.into()) {
            let run = Run::prepare(row, seed, options)?;
            for group in peers.chunks(at_once) {
                for (peer, summary) in run.perform(group, &mut timeline).await? {
                    summary.print(&format!("{peer} seed {seed}"));
                    summaries.push((peer, summary));
                }
            }
        }
        if options.seeds > 1 {
            for peer in &peers {
                let own = summaries.iter().filter(|(whose, _)| whose == peer);
                let own: Vec<_> = own.map(|(_, summary)| summary).collect();
                Summary::mean_of(&own).print(&format!("{peer} mean"));
            }
        }
    }
    Ok(())
}
