//! Puts each peer under one load, turn about.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::Options;
use crate::common::Identity;
use crate::cores::Cores;
use crate::load::Load;
use crate::origin::Origin;
use crate::peer::{Peer, Setup};
use crate::report::{self, Measurement};
use crate::server::Server;

pub async fn run(row: &str, load: Load, cores: Cores, options: &Options) -> Result<()> {
    let origin = Origin::start_with(Load::site).await?;
    let identity = matches!(load, Load::SecureRanges(_)).then(|| Identity::of("DNS:localhost"));
    let setup = Setup {
        origin: origin.address,
        flags: &[],
        settings: "",
        identity: identity.as_ref(),
    };
    let mut servers = Vec::new();
    // Varnish has no TLS.
    for peer in options
        .peers()
        .filter(|&peer| identity.is_none() || peer != Peer::Varnish)
    {
        let server = Server::start_with(peer, setup, cores)?;
        load.warm(&server, &origin)
            .await
            .with_context(|| format!("warming {peer}"))?;
        servers.push(server);
    }

    let rounds = match load {
        Load::Paced(_) | Load::Fill => options.rounds.div_ceil(3),
        _ => options.rounds,
    };
    let mut turns = Vec::new();
    // Round 0 only settles page tables and allocators.
    for round in 0..=rounds {
        for server in &servers {
            let (peer, before) = (server.peer, origin.requests());
            let turn = take_turn(server, load, round, options.turn)
                .await
                .with_context(|| format!("loading {peer}"))?;
            let misses = origin.requests() - before;
            ensure!(
                misses == 0 || matches!(load, Load::Fill),
                "{peer} asked the origin {misses} times for cached bytes"
            );
            turns.extend((round > 0).then_some(turn));
        }
        // No peer always goes first.
        servers.rotate_left(1);
    }
    servers.sort_by_key(|server| server.peer);
    report::print(row, &servers, &turns)
}

async fn take_turn(
    server: &Server,
    load: Load,
    round: u64,
    duration: Duration,
) -> Result<Measurement> {
    server.flush()?;
    let viewers = load.connect(server).await?;
    let (cpu_before, start) = (server.cpu_time()?, Instant::now());
    let viewers = load.apply(viewers, round, duration).await?;
    let (elapsed, cpu) = (start.elapsed(), server.cpu_time()? - cpu_before);
    let heap = server.heap()?;
    let waits = viewers
        .into_iter()
        .flat_map(|viewer| viewer.waits)
        .collect();
    Ok(Measurement {
        peer: server.peer,
        waits,
        elapsed,
        cpu,
        heap,
    })
}
