//! The workload of very many small objects: their memory, and a start on a cache full of them.

use std::time::Duration;

use anyhow::{Result, ensure};
use bytes::Bytes;
use futures_util::future::try_join_all;
use http::StatusCode;
use http_body_util::BodyExt;
use tokio::time::sleep;

use crate::content::Title;
use crate::cores::Cores;
use crate::origin::{File, Origin};
use crate::peer::Peer;
use crate::server::Server;
use crate::viewer::Viewer;

const VIEWERS: u64 = 16;
const LENGTH: u64 = 1000;

/// How many objects are read back after the start, to see that they are all there.
const SAMPLES: u64 = 1000;

/// Stores `count` objects, each a title of its own, restarts strata, and prints what that takes.
pub async fn run(row: &str, count: u64, cores: Cores) -> Result<()> {
    let origin = Origin::start_with(|path| {
        let number = path.strip_prefix("/stills/")?.strip_suffix(".jpg")?;
        Some(File {
            content_type: "image/jpeg",
            bytes: content(number.parse().ok()?),
        })
    })
    .await?;
    let server = Server::start(
        Peer::Strata,
        origin.address,
        cores,
        &["--cache-size", "100GB"],
    )?;
    server.wait_for_zero("strata_cache_recovering").await?;
    let empty = server.heap()?;
    let shares =
        (0..VIEWERS).map(|viewer| read(&server, viewer, (viewer..count).step_by(VIEWERS as usize)));
    try_join_all(shares).await?;
    server.wait_for_zero("strata_pending_writes").await?;
    let filled = server.heap()?;

    println!(
        "\n{row:<16} first hit   scanned   MB read   heap an object: after a start   after storing"
    );
    let mut server = server;
    for is_killed in [false, true] {
        server = if is_killed {
            server.restart_after_kill()?
        } else {
            server.restart()?
        };
        let asked = origin.requests();
        read(&server, 0, [count / 2].into_iter()).await?;
        let first_hit = server.started.elapsed();
        server.wait_for_zero("strata_cache_recovering").await?;
        let (scan, bytes_read) = (server.started.elapsed(), server.bytes_read()?);
        // What the scan has freed is handed back within ten seconds.
        sleep(Duration::from_secs(11)).await;
        let restarted = server.heap()?;

        let stored = server.metric("strata_cache_titles").await?;
        ensure!(
            stored == count,
            "only {stored} of {count} objects are cached"
        );
        read(&server, 0, (0..count).step_by((count / SAMPLES) as usize)).await?;
        ensure!(
            origin.requests() == asked,
            "cached objects were fetched again"
        );
        println!(
            "  {:<14} {:>7.3} s {:>7.1} s {:>9} {:>29} B {:>13} B",
            if is_killed {
                "after a kill"
            } else {
                "after a stop"
            },
            first_hit.as_secs_f64(),
            scan.as_secs_f64(),
            bytes_read / 1_000_000,
            (restarted - empty) / count,
            (filled - empty) / count,
        );
    }
    Ok(())
}

fn content(number: u64) -> Bytes {
    Title(number).bytes(0..LENGTH).into()
}

async fn read(server: &Server, viewer: u64, numbers: impl Iterator<Item = u64>) -> Result<()> {
    let mut viewer = Viewer::connect(server.address, viewer).await?;
    for number in numbers {
        let response = viewer.get(&format!("/stills/{number}.jpg"), None).await?;
        ensure!(
            response.status() == StatusCode::OK,
            "object {number} got {}",
            response.status()
        );
        let bytes = response.collect().await?.to_bytes();
        ensure!(bytes == content(number), "object {number} is wrong");
    }
    Ok(())
}
