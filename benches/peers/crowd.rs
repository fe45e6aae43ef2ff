//! The workload of more viewers than the link carries, each of another cold film.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::future::{join_all, try_join_all};
use http_body_util::BodyExt;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::Options;
use crate::content::Title;
use crate::cores::Cores;
use crate::films::{Films, SECONDS};
use crate::link::Link;
use crate::origin::Origin;
use crate::peer::Peer;
use crate::player::{self, Format, ViewerOutcome};
use crate::server::Server;
use crate::viewer::Viewer;

const VIEWERS: u32 = 16;
const SPACING: Duration = Duration::from_millis(200);
const LINK_RATE: u64 = 16_000_000;
const CROWD_TIMEOUT: Duration = Duration::from_secs(10 * SECONDS);

/// Runs the peers side by side, each behind a link of its own, and prints how their viewers fared.
pub async fn run(
    row: &str,
    format: Format,
    downloads: u64,
    cores: Cores,
    options: &Options,
) -> Result<()> {
    let films = Films::make()?;
    let site = films.clone();
    let origin = Origin::start_with(move |path| site.file(path)).await?;
    let mut stages = Vec::new();
    for peer in [Peer::Strata, Peer::Nginx] {
        let link = Link::before(origin.address, LINK_RATE, options.round_trip)?;
        let flags = ["--link-rate", &options.link_rate];
        stages.push((Server::start(peer, link.address, cores, &flags)?, link));
    }

    let mut downloading = JoinSet::new();
    for (server, _) in &stages {
        downloading.extend((0..downloads).map(|number| download(server.address, Title(number))));
    }
    let films = &films;
    let crowds = stages.iter().map(|(server, _)| {
        let viewers = (0..VIEWERS).map(move |number| async move {
            sleep(SPACING * number).await;
            player::watch(server.address, films, number.into(), format).await
        });
        timeout(CROWD_TIMEOUT, join_all(viewers))
    });
    let crowds = try_join_all(crowds)
        .await
        .context("the films never ended")?;
    if let Some(ended) = downloading.try_join_next() {
        ended?.context("a download failed")?;
    }

    println!(
        "\n{row:<17} smooth  stalled  cut off  refused   mean stall   mean rate   slowest start   slowest 503"
    );
    for ((server, _), outcomes) in stages.iter().zip(crowds) {
        print(server.peer, &outcomes);
    }
    Ok(())
}

/// Reads a file with no known rate as fast as it comes.
async fn download(server: SocketAddr, title: Title) -> Result<()> {
    let mut viewer = Viewer::connect(server, u64::from(VIEWERS) + title.0).await?;
    let mut response = viewer.get(&title.path(), None).await?;
    ensure!(
        response.status().is_success(),
        "it got {}",
        response.status()
    );
    while response.frame().await.transpose()?.is_some() {}
    Ok(())
}

fn print(peer: Peer, outcomes: &[ViewerOutcome]) {
    let (mut watched, mut refusals, mut errors) = (Vec::new(), Vec::new(), Vec::new());
    for outcome in outcomes {
        match outcome {
            ViewerOutcome::Watched(playback) => watched.push(playback),
            ViewerOutcome::Refused(after) => refusals.push(*after),
            ViewerOutcome::CutOff(error) => errors.push(error),
        }
    }
    let stalls = || watched.iter().map(|playback| playback.stalled);
    let smooth = stalls().filter(Duration::is_zero).count();
    let count = watched.len().max(1) as f64;
    let bits: u64 = watched.iter().map(|playback| playback.bits).sum();
    let start = watched.iter().map(|playback| playback.start_delay).max();
    println!(
        "  {peer:<15} {smooth:>6} {:>8} {:>8} {:>8} {:>10.2} s {:>9.2} M {:>13.2} s {:>11.2} s",
        watched.len() - smooth,
        errors.len(),
        refusals.len(),
        stalls().sum::<Duration>().as_secs_f64() / count,
        bits as f64 / SECONDS as f64 / count / 1e6,
        start.unwrap_or_default().as_secs_f64(),
        refusals.iter().max().map_or(0.0, Duration::as_secs_f64),
    );
    for error in errors {
        println!("    cut off: {error:#}");
    }
}
