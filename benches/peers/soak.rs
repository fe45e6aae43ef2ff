//! An hour's viewings of every kind, as fast as they go, through a cache that is far too small.

use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use http_body_util::BodyExt;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use crate::cores::Cores;
use crate::films::{self, Films, LADDER, SECONDS};
use crate::origin::Origin;
use crate::peer::{Peer, Setup};
use crate::server::Server;
use crate::sessions;

/// One viewing for each second of an hour.
const WAVES: u64 = 3;
const VIEWINGS_IN_A_WAVE: u64 = 1200;
const AT_ONCE: usize = 50;
const FILMS: f64 = 400.0;

struct SoakSite<'a> {
    server: &'a Server,
    films: &'a Films,
    rtsp: SocketAddr,
    /// Where RTP over UDP goes, unread.
    sink: u16,
}

pub async fn run(row: &str, cores: Cores) -> Result<()> {
    let films = Films::make()?;
    let own = films.clone();
    let origin = Origin::start_with(move |path| own.file(path)).await?;
    let rtsp = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
    let flags = [
        "--cache-size",
        "200MiB",
        "--link-rate",
        "10G",
        "--rtsp",
        &rtsp.to_string(),
    ];
    let server = Server::start_with(
        Peer::Strata,
        Setup {
            flags: &flags,
            settings: "admission.per_address = 10000",
            ..Setup::new(origin.address)
        },
        cores,
    )?;
    let sink = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    let site = SoakSite {
        server: &server,
        films: &films,
        rtsp,
        sink: sink.local_addr()?.port(),
    };

    println!("\n{row:<16} heap MiB   descriptors   maps   reservations   evictions");
    server.wait_for_zero("strata_cache_recovering").await?;
    let before = note(&server, "at the start").await?;
    let start = Instant::now();
    for wave in 0..WAVES {
        let numbers = stream::iter(wave * VIEWINGS_IN_A_WAVE..(wave + 1) * VIEWINGS_IN_A_WAVE);
        numbers
            .map(|number| site.watch(number))
            .buffer_unordered(AT_ONCE)
            .try_collect::<()>()
            .await?;
        note(&server, &format!("wave {}", wave + 1)).await?;
        // A player that hangs up may come back, until its viewing or its session times out.
        server.wait_for_zero("strata_rtsp_sessions").await?;
        server.wait_for_zero("strata_active_viewings").await?;
        note(&server, "  at rest").await?;
    }
    let admin = format!("http://{}", server.admin()?);
    let purged = Command::new(env!("CARGO_BIN_EXE_strata"))
        .args(["purge", "--prefix", "/", "--admin", &admin])
        .output()?;
    ensure!(purged.status.success(), "the purge failed: {purged:?}");
    sleep(Duration::from_secs(12)).await;
    let after = note(&server, "after a purge").await?;
    println!("  {:.0?} in all", start.elapsed());
    ensure!(after == before, "files, maps or reservations have leaked");
    Ok(())
}

/// Prints a line, and returns what must come back to where it began. Sockets to the origin are pooled.
async fn note(server: &Server, moment: &str) -> Result<(usize, usize, u64)> {
    let (reservations, evictions) = (
        server.metric("strata_reservations").await?,
        server.metric("strata_evictions_total").await?,
    );
    let (descriptors, files, maps) = server.descriptors_files_and_maps()?;
    println!(
        "  {moment:<14} {:>8.1} {descriptors:>13} {maps:>6} {reservations:>14} {evictions:>11}",
        server.heap()? as f64 / f64::from(1 << 20)
    );
    Ok((files, maps, reservations))
}

impl SoakSite<'_> {
    /// Half of the viewers leave early, without a word.
    async fn watch(&self, number: u64) -> Result<()> {
        let mut random = fastrand::Rng::with_seed(number);
        let film = (random.f64().powi(3) * FILMS) as u64;
        let seconds = random.u64(1..2 * SECONDS).min(SECONDS);
        match number % 8 {
            0..4 => self.watch_hls(number, film, seconds, random).await,
            4..6 => self.watch_mp4(number, film, seconds).await,
            kind => {
                let (rtsp, port) = (self.rtsp, (kind == 6).then_some(self.sink));
                let _connection =
                    spawn_blocking(move || sessions::play(rtsp, film as usize, port)).await??;
                sleep(Duration::from_millis(100 * seconds)).await;
                Ok(())
            }
        }
    }

    async fn watch_hls(
        &self,
        number: u64,
        film: u64,
        seconds: u64,
        mut random: fastrand::Rng,
    ) -> Result<()> {
        let mut viewer = self.server.viewer(number).await?;
        let mut get = async |name: String| {
            anyhow::Ok(
                viewer
                    .get(&format!("/{film}/{name}"), None)
                    .await?
                    .collect()
                    .await?
                    .to_bytes(),
            )
        };
        get("master.m3u8".into()).await?;
        let mut rate = 0;
        for second in 0..seconds {
            if second % 10 == 0 {
                rate = LADDER[random.usize(..LADDER.len())];
                get(format!("{rate}/index.m3u8")).await?;
            }
            let part = get(format!("{rate}/{second}.ts")).await?;
            ensure!(
                part == films::part(film, rate, second),
                "a part of film {film} is wrong"
            );
        }
        Ok(())
    }

    async fn watch_mp4(&self, number: u64, film: u64, seconds: u64) -> Result<()> {
        let mut viewer = self.server.viewer(number).await?;
        let mut response = viewer.get(&format!("/{film}/film.mp4"), None).await?;
        let status = response.status();
        if !status.is_success() {
            let reason = response.collect().await?.to_bytes();
            bail!(
                "film {film} got {status}: {}",
                String::from_utf8_lossy(&reason)
            );
        }
        let (file, mut offset) = (&self.films.mp4, 0);
        while offset < file.len() * seconds as usize / SECONDS as usize {
            let chunk = response
                .frame()
                .await
                .transpose()?
                .and_then(|frame| frame.into_data().ok())
                .unwrap_or_default();
            ensure!(
                !chunk.is_empty() && file[offset..].starts_with(&chunk),
                "film {film} is wrong at {offset}"
            );
            offset += chunk.len();
        }
        Ok(())
    }
}
