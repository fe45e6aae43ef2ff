//! Puts each peer under one load, turn about.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::Options;
use crate::common::Identity;
use crate::cores::Cores;
use crate::library::Library;
use crate::load::Load;
use crate::origin::Origin;
use crate::peer::{Peer, Setup};
use crate::report::{self, Measurement};
use crate::server::Server;

/// A server, and what it is asked for in its turns.
pub struct Entrant {
    pub server: Server,
    pub load: Load,
    /// Its files leave the page cache before each turn.
    pub is_cold: bool,
}

impl Entrant {
    pub async fn warmed(server: Server, load: Load, origin: &Origin) -> Result<Self> {
        load.warm(&server, origin)
            .await
            .with_context(|| format!("warming {}", server.peer))?;
        Ok(Self {
            server,
            load,
            is_cold: false,
        })
    }

    async fn take_turn(&self, round: u64, duration: Duration) -> Result<Measurement> {
        let server = &self.server;
        server.flush()?;
        if self.is_cold {
            server.empty_page_cache()?;
        }
        let viewers = self.load.connect(server, round).await?;
        let read_before = server.bytes_read()?;
        let (cpu_before, start) = (server.cpu_time()?, Instant::now());
        let viewers = self.load.apply(viewers, round, duration).await?;
        let (elapsed, cpu) = (start.elapsed(), server.cpu_time()? - cpu_before);
        let (heap, bytes_read) = (server.heap()?, server.bytes_read()?);
        let waits = viewers.into_iter().flat_map(|viewer| viewer.waits);
        Ok(Measurement {
            waits: waits.collect(),
            elapsed,
            cpu,
            heap,
            bytes_read: bytes_read.saturating_sub(read_before),
        })
    }
}

pub async fn run(row: &str, load: Load, cores: Cores, options: &Options) -> Result<()> {
    let origin = Origin::start_with(Library::site).await?;
    let identity = matches!(load, Load::SecureRanges(_)).then(|| Identity::of("DNS:localhost"));
    let setup = Setup {
        identity: identity.as_ref(),
        ..Setup::new(origin.address)
    };
    let mut entrants = Vec::new();
    // Varnish has no TLS.
    for peer in options
        .peers()
        .filter(|&peer| identity.is_none() || peer != Peer::Varnish)
    {
        let server = Server::start_with(peer, setup, cores)?;
        entrants.push(Entrant::warmed(server, load, &origin).await?);
    }
    let turns = take(&entrants, &origin, options).await?;
    report::print(row, &entrants, &turns)
}

/// Returns each entrant's turns, in the order in which they were taken.
pub async fn take(
    entrants: &[Entrant],
    origin: &Origin,
    options: &Options,
) -> Result<Vec<Vec<Measurement>>> {
    let rounds = match entrants[0].load {
        Load::Paced(_) => options.rounds.div_ceil(3),
        _ => options.rounds,
    };
    let mut turns: Vec<_> = entrants.iter().map(|_| Vec::new()).collect();
    // Round 0 only settles page tables and allocators.
    for round in 0..=rounds {
        // No peer always goes first.
        for index in (round as usize..).take(entrants.len()) {
            let index = index % entrants.len();
            let (entrant, before) = (&entrants[index], origin.requests());
            let peer = entrant.server.peer;
            let turn = entrant
                .take_turn(round, options.turn)
                .await
                .with_context(|| format!("loading {peer}"))?;
            let misses = origin.requests() - before;
            ensure!(
                misses == 0 || matches!(entrant.load, Load::Fill),
                "{peer} asked the origin {misses} times for cached bytes"
            );
            turns[index].extend((round > 0).then_some(turn));
        }
    }
    Ok(turns)
}
