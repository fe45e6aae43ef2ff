//! A model of a player: it starts on two seconds of film, holds four, and notes every stall.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use http::{Response, StatusCode, header};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::time::{Instant, sleep_until};

use crate::films::{self, Films, LADDER, SECONDS, TOP};
use crate::viewer::Viewer;

const STARTS_ON: u64 = 2;
const HOLDS: u64 = 4;

/// An adaptive player takes a rung whose rate is at most this share of the throughput it sees.
const CAUTION: f64 = 0.7;

/// Small, so that the kernel does not hold much more film for the player.
const RECEIVE_BUFFER: u32 = 32 << 10;

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    /// A media playlist of 2 Mbit/s, which does not state its rate.
    Hls,
    /// A master playlist. The player keeps to the best rung in it.
    Ladder,
    /// A master playlist. The player starts at the bottom and follows its throughput.
    AdaptiveLadder,
    Mp4,
}

/// How one viewer fared.
pub enum ViewerOutcome {
    Watched(Playback),
    /// Got 503 before its second part, this long after it came.
    Refused(Duration),
    CutOff(anyhow::Error),
}

pub struct Playback {
    came: Instant,
    /// When the film's start was played, moved on by each stall.
    epoch: Option<Instant>,
    seconds: u64,
    pub start_delay: Duration,
    pub stalled: Duration,
    pub bits: u64,
}

#[derive(Debug, thiserror::Error)]
#[error("503 with Retry-After")]
struct Refusal;

impl Playback {
    /// Waits until there is room for another second.
    async fn room(&self) {
        if let Some((epoch, played)) = self.epoch.zip((self.seconds + 1).checked_sub(HOLDS)) {
            sleep_until(epoch + Duration::from_secs(played)).await;
        }
    }

    /// The next second has arrived in full.
    fn add(&mut self, bytes: usize) {
        let now = Instant::now();
        if let Some(epoch) = &mut self.epoch {
            let late = now - (*epoch + Duration::from_secs(self.seconds));
            *epoch += late;
            self.stalled += late;
        }
        self.seconds += 1;
        self.bits += 8 * bytes as u64;
        if self.seconds == STARTS_ON {
            (self.epoch, self.start_delay) = (Some(now), now - self.came);
        }
    }
}

pub async fn watch(server: SocketAddr, films: &Films, film: u64, format: Format) -> ViewerOutcome {
    let mut playback = Playback {
        came: Instant::now(),
        epoch: None,
        seconds: 0,
        start_delay: Duration::ZERO,
        stalled: Duration::ZERO,
        bits: 0,
    };
    let playing = async {
        let mut viewer = Viewer::connect_with(server, film, Some(RECEIVE_BUFFER)).await?;
        match format {
            Format::Mp4 => play_mp4(&mut viewer, &mut playback, film, &films.mp4).await,
            _ => play_hls(&mut viewer, &mut playback, film, format).await,
        }
    };
    match playing.await {
        Ok(()) => ViewerOutcome::Watched(playback),
        Err(error) if error.is::<Refusal>() && playback.seconds == 0 => {
            ViewerOutcome::Refused(playback.came.elapsed())
        }
        Err(error) => ViewerOutcome::CutOff(error),
    }
}

async fn open(viewer: &mut Viewer, path: &str) -> Result<Response<Incoming>> {
    let response = viewer.get(path, None).await?;
    match response.status() {
        StatusCode::OK => Ok(response),
        StatusCode::SERVICE_UNAVAILABLE if response.headers().contains_key(header::RETRY_AFTER) => {
            Err(Refusal.into())
        }
        status => bail!("{path} got {status}"),
    }
}

async fn fetch(viewer: &mut Viewer, path: &str) -> Result<Bytes> {
    Ok(open(viewer, path).await?.collect().await?.to_bytes())
}

async fn play_hls(
    viewer: &mut Viewer,
    playback: &mut Playback,
    film: u64,
    format: Format,
) -> Result<()> {
    let mut rungs = vec![TOP];
    if format != Format::Hls {
        let master = fetch(viewer, &format!("/{film}/master.m3u8")).await?;
        let master = str::from_utf8(&master)?;
        rungs = LADDER.to_vec();
        rungs.retain(|rate| master.contains(&format!("BANDWIDTH={rate}\n")));
    }
    let lowest = *rungs.first().context("the master playlist is empty")?;
    let (mut listed, mut times_per_bit) = (Vec::new(), Vec::new());
    for second in 0..SECONDS {
        playback.room().await;
        // The harmonic mean over the last three parts, and none before the player has started.
        let throughput = match times_per_bit[..] {
            _ if format != Format::AdaptiveLadder => f64::INFINITY,
            [.., a, b, c] => 3.0 / (a + b + c),
            _ => 0.0,
        };
        let affordable = rungs
            .iter()
            .rfind(|rate| **rate as f64 <= CAUTION * throughput);
        let rate = affordable.copied().unwrap_or(lowest);
        if !listed.contains(&rate) {
            fetch(viewer, &format!("/{film}/{rate}/index.m3u8")).await?;
            listed.push(rate);
        }
        let (path, asked) = (format!("/{film}/{rate}/{second}.ts"), Instant::now());
        let part = fetch(viewer, &path).await?;
        times_per_bit.push(asked.elapsed().as_secs_f64() / rate as f64);
        playback.add(part.len());
        ensure!(part == films::part(film, rate, second), "{path} is wrong");
    }
    Ok(())
}

/// One request for the whole file, which is read no faster than the player has room.
async fn play_mp4(
    viewer: &mut Viewer,
    playback: &mut Playback,
    film: u64,
    file: &[u8],
) -> Result<()> {
    let mut body = open(viewer, &format!("/{film}/film.mp4")).await?;
    let end_of = |seconds: u64| file.len() * seconds as usize / SECONDS as usize;
    let mut offset = 0;
    for second in 0..SECONDS {
        playback.room().await;
        while offset < end_of(second + 1) {
            let frame = body.frame().await.context("the body ended early")?;
            let chunk = frame?.into_data().unwrap_or_default();
            ensure!(
                file[offset..].starts_with(&chunk),
                "wrong bytes at {offset}"
            );
            offset += chunk.len();
        }
        playback.add(end_of(second + 1) - end_of(second));
    }
    Ok(())
}
