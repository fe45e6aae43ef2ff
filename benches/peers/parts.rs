//! The rows of HLS parts: libraries that exceed the limit on open files, or the page cache.

use anyhow::{Context, Result, ensure};

use crate::Options;
use crate::common::Identity;
use crate::cores::Cores;
use crate::library::Library;
use crate::load::Load;
use crate::origin::Origin;
use crate::peer::{Peer, Setup};
use crate::report;
use crate::server::Server;
use crate::turns::{self, Entrant};

/// How the same cached libraries are served.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Condition {
    Plain,
    /// strata has a link rate, and so admits and steers each viewing.
    Link,
    /// TLS and HTTP/2.
    Tls,
    /// The page cache has forgotten every part before each turn.
    Disk,
}

/// Libraries of gigabytes leave no memory for more peers than these.
fn peers(options: &Options) -> impl Iterator<Item = Peer> {
    let peers = options.peers();
    peers.filter(|peer| matches!(peer, Peer::Strata | Peer::Nginx | Peer::TunedNginx))
}

/// Serves `large`, and a tenth of it from other servers, with as many open files as that tenth has parts.
pub async fn run(row: &str, large: Library, cores: Cores, options: &Options) -> Result<()> {
    let small = Library {
        parts: large.parts / 10,
        ..large
    };
    let origin = Origin::start_with(Library::site).await?;
    let identity = Identity::of("DNS:localhost");
    let mut entrants = Vec::new();
    for library in [small, large] {
        for peer in peers(options) {
            let server = Server::start(peer, origin.address, cores, &[])?;
            entrants.push(Entrant::warmed(server, Load::Parts(library), &origin).await?);
        }
    }

    for &condition in &options.conditions {
        let (suffix, flags) = match condition {
            Condition::Plain => ("", &[][..]),
            Condition::Link => ("-link", &["--link-rate", "100M"][..]),
            Condition::Tls => ("-tls", &[][..]),
            Condition::Disk => ("-disk", &[][..]),
        };
        let setup = Setup {
            flags,
            identity: (condition == Condition::Tls).then_some(&identity),
            open_files: Some(small.parts),
            ..Setup::new(origin.address)
        };
        for Entrant { server, load, .. } in std::mem::take(&mut entrants) {
            let mut entrant = Entrant::warmed(server.restart_with(setup)?, load, &origin).await?;
            entrant.is_cold = condition == Condition::Disk;
            entrants.push(entrant);
        }
        let name = |library: Library| format!("{row}{suffix} x{}", library.parts);
        let (of_small, of_large) = entrants.split_at(entrants.len() / 2);
        if condition == Condition::Disk {
            // The small library would be read more than once in a turn.
            let turns = turns::take(of_large, &origin, options).await?;
            report::print(&name(large), of_large, &turns)?;
            continue;
        }
        let turns = turns::take(&entrants, &origin, options).await?;
        let (small_turns, large_turns) = turns.split_at(of_small.len());
        report::print(&name(small), of_small, small_turns)?;
        report::print(&name(large), of_large, large_turns)?;
        let growth = report::ratio(&small_turns[0], &large_turns[0]);
        println!("  ten times the parts cost strata {growth} for each request");
    }
    Ok(())
}

/// Serves a library that is a quarter larger than the machine's memory.
pub async fn run_beyond_memory(row: &str, cores: Cores, options: &Options) -> Result<()> {
    const PART_SIZE: u64 = 1_000_000;
    let meminfo = std::fs::read_to_string("/proc/meminfo")?;
    let kibibytes = meminfo.split_whitespace().nth(1).context("no MemTotal")?;
    let bytes = kibibytes.parse::<u64>()? * 1024 / 4 * 5;
    let disk = rustix::fs::statvfs(env!("CARGO_TARGET_TMPDIR"))?;
    ensure!(
        disk.f_bavail * disk.f_frsize > bytes / 10 * 21,
        "{row} needs {} GB free under target/",
        bytes / 10 * 21 / 1_000_000_000
    );
    let library = Library {
        part_size: PART_SIZE,
        parts: bytes / PART_SIZE,
    };
    let origin = Origin::start_with(Library::site).await?;
    let setup = Setup {
        cache_mebibytes: (2 * bytes) >> 20,
        open_files: Some(library.parts / 10),
        ..Setup::new(origin.address)
    };
    let mut entrants = Vec::new();
    for peer in peers(options).filter(|peer| *peer != Peer::TunedNginx) {
        let server = Server::start_with(peer, setup, cores)?;
        entrants.push(Entrant::warmed(server, Load::Parts(library), &origin).await?);
    }
    for entrant in &entrants {
        entrant.server.empty_page_cache()?;
    }
    let turns = turns::take(&entrants, &origin, options).await?;
    report::print(&format!("{row} x{}", library.parts), &entrants, &turns)
}
