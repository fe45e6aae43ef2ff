//! The workloads that follow a restart: the first hit, and reads from a cold page cache.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::future::{try_join, try_join_all};
use tokio::time::sleep;

use crate::Options;
use crate::content::Title;
use crate::cores::Cores;
use crate::load::{self, TITLES};
use crate::origin::Origin;
use crate::peer::Peer;
use crate::report::{Quartiles, p99_milliseconds};
use crate::server::Server;

const ROUNDS: u64 = 9;
const HOT_VIEWERS: u64 = 8;
const READERS: u64 = 4;
const READ: u64 = 256 << 10;
const TURN: Duration = Duration::from_secs(1);

/// Longer than any peer takes to write its index.
const SETTLING: Duration = Duration::from_secs(12);

/// Prints how soon each peer answers after a restart, and how much it has to fetch again.
pub async fn first_hits(row: &str, cores: Cores, options: &Options) -> Result<()> {
    let origin = Origin::start().await?;
    println!("\n{row:<16} first reply   origin requests to read it all again");
    for mut server in warmed(options.peers(), &origin, TITLES, cores).await? {
        let (mut waits, before) = (Vec::new(), origin.requests());
        for _ in 0..ROUNDS / 3 {
            server = server.restart()?;
            let mut viewer = server.viewer(0).await?;
            viewer
                .read(Title(0), Title::LENGTH / 2..Title::LENGTH / 2 + READ)
                .await?;
            waits.push(server.started.elapsed().as_secs_f64());
            load::warm_titles(&server, &origin, 0..TITLES).await?;
        }
        let again = (origin.requests() - before) / (ROUNDS / 3);
        println!(
            "  {:<14} {:>9.3} s {again:>17}",
            server.peer,
            Quartiles::of(waits).median
        );
    }
    Ok(())
}

/// Prints the p99 wait of small hits while a title is read from the page cache, and from the disk.
pub async fn cold_reads(row: &str, cores: Cores, options: &Options) -> Result<()> {
    let origin = Origin::start().await?;
    // Varnish has nothing on disk.
    let peers = options.peers().filter(|&peer| peer != Peer::Varnish);
    println!("\n{row:<16} p99 of hot hits, beside hot reads   beside cold reads   ratio");
    for server in warmed(peers, &origin, TITLES + ROUNDS, cores).await? {
        let server = server.restart_cold()?;
        load::warm_titles(&server, &origin, 0..TITLES).await?;
        let (mut pairs, before) = (Vec::new(), origin.requests());
        for round in 0..ROUNDS {
            pairs.push([
                hits_beside(&server, Title(0)).await?,
                hits_beside(&server, Title(TITLES + round)).await?,
            ]);
        }
        ensure!(
            origin.requests() == before,
            "{} lost titles in its restart",
            server.peer
        );
        let median = |figure: fn(&[f64; 2]) -> f64| Quartiles::of(pairs.iter().map(figure)).median;
        println!(
            "  {:<14} {:>30.2} ms {:>16.2} ms {:>7.2}",
            server.peer,
            median(|pair| pair[0]),
            median(|pair| pair[1]),
            median(|pair| pair[1] / pair[0])
        );
    }
    Ok(())
}

async fn warmed(
    peers: impl Iterator<Item = Peer>,
    origin: &Origin,
    titles: u64,
    cores: Cores,
) -> Result<Vec<Server>> {
    let mut servers = Vec::new();
    for peer in peers {
        let server = Server::start(peer, origin.address, cores, &[])?;
        load::warm_titles(&server, origin, 0..titles).await?;
        servers.push(server);
    }
    sleep(SETTLING).await;
    Ok(servers)
}

/// The p99 of small hits, in milliseconds, while all of `title` is read in a shuffled order.
async fn hits_beside(server: &Server, title: Title) -> Result<f64> {
    let start = Instant::now();
    let hits = (0..HOT_VIEWERS).map(async |number| {
        let (mut viewer, mut random) = (
            server.viewer(number).await?,
            fastrand::Rng::with_seed(number),
        );
        while start.elapsed() < TURN {
            load::read_anywhere(&mut viewer, &mut random, 16 << 10).await?;
            sleep(Duration::from_millis(random.u64(..6))).await;
        }
        anyhow::Ok(viewer.waits)
    });
    let mut offsets: Vec<u64> = (0..Title::LENGTH).step_by(READ as usize).collect();
    fastrand::Rng::with_seed(title.0).shuffle(&mut offsets);
    let reads = (HOT_VIEWERS..)
        .zip(offsets.chunks(offsets.len() / READERS as usize))
        .map(async |(number, offsets)| {
            let mut viewer = server.viewer(number).await?;
            for (step, &offset) in (0..).zip(offsets) {
                tokio::time::sleep_until((start + TURN * step / offsets.len() as u32).into()).await;
                viewer.read(title, offset..offset + READ).await?;
            }
            anyhow::Ok(())
        });
    let (waits, _) = try_join(try_join_all(hits), try_join_all(reads)).await?;
    Ok(p99_milliseconds(&waits.concat()))
}
