//! The workload of cached random ranges.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use futures_util::future::try_join_all;

use crate::Options;
use crate::content::Title;
use crate::cores::Cores;
use crate::load::Viewer;
use crate::origin::Origin;
use crate::peer::Peer;
use crate::report::Turn;
use crate::server::Server;

pub const TITLES: u64 = 4;
const VIEWERS: u64 = 32;
/// strata keeps a whole title from its second viewing on; the rest is room to spare.
const WARMING_PASSES: u64 = 8;

/// Gives each peer its turns at ranges of `length` bytes.
pub async fn measure(length: u64, cores: Cores, options: &Options) -> Result<Vec<Turn>> {
    let origin = Origin::start().await?;
    let mut servers = Vec::new();
    for peer in Peer::ALL {
        let server = Server::start(peer, origin.address, cores, &[])?;
        warm(&server, &origin)
            .await
            .with_context(|| format!("warming {peer}"))?;
        servers.push(server);
    }

    let mut turns = Vec::new();
    // Round 0 only settles page tables and allocators.
    for round in 0..=options.rounds {
        for server in &servers {
            let peer = server.peer;
            server.flush()?;
            let before = origin.requests();
            let turn = take_turn(server, length, round, options.turn)
                .await
                .with_context(|| format!("loading {peer}"))?;
            let misses = origin.requests() - before;
            ensure!(
                misses == 0,
                "{peer} asked the origin {misses} times for cached bytes"
            );
            turns.extend((round > 0).then_some(turn));
        }
        // No peer always goes first.
        servers.rotate_left(1);
    }
    Ok(turns)
}

/// Reads every title whole, as a new viewer each time, until the origin hears nothing of it.
pub async fn warm(server: &Server, origin: &Origin) -> Result<()> {
    for pass in 0..WARMING_PASSES {
        let before = origin.requests();
        let mut viewer = Viewer::connect(server.address, VIEWERS + pass).await?;
        for title in (0..TITLES).map(Title) {
            viewer.read(title, 0..Title::LENGTH).await?;
        }
        if origin.requests() == before {
            return Ok(());
        }
    }
    bail!("the titles are not cached after {WARMING_PASSES} viewings")
}

async fn take_turn(server: &Server, length: u64, round: u32, duration: Duration) -> Result<Turn> {
    let connecting = (0..VIEWERS).map(|number| Viewer::connect(server.address, number));
    let viewers = try_join_all(connecting).await?;
    let processor_before = server.processor_time()?;
    let start = Instant::now();

    let mut readers = tokio::task::JoinSet::new();
    for (number, mut viewer) in (0..).zip(viewers) {
        // Every peer gets the same ranges in a round.
        let mut random = fastrand::Rng::with_seed(u64::from(round) * VIEWERS + number);
        readers.spawn(async move {
            let mut requests = 0;
            while start.elapsed() < duration {
                let title = Title(random.u64(..TITLES));
                let offset = random.u64(..=Title::LENGTH - length);
                viewer.read(title, offset..offset + length).await?;
                requests += 1;
            }
            Ok(requests)
        });
    }
    let requests = readers.join_all().await.into_iter().sum::<Result<u64>>()?;

    Ok(Turn {
        peer: server.peer,
        requests,
        elapsed: start.elapsed(),
        processor: server.processor_time()? - processor_before,
    })
}
