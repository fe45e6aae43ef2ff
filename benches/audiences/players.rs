//! Runs the Node.js script that drives the players, and reads what it observed.

use std::net::SocketAddr;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::audience::Visit;
use crate::common::Process;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const PACKAGES: [&str; 4] = [
    "playwright-core@1.66.1",
    "hls.js@1.7.5",
    "dashjs@5.3.0",
    "shaka-player@5.3.8",
];

/// What was seen of one viewer. Times are seconds from the start of the run.
#[derive(Deserialize)]
pub struct Log {
    /// When the player was really given its address.
    pub arrived: f64,
    /// Four a second, until the viewer leaves or the player fails.
    pub readings: Vec<Reading>,
    pub requests: Vec<Request>,
    /// The error that the player gave up with.
    pub error: Option<String>,
}

#[derive(Deserialize)]
pub struct Reading {
    pub at: f64,
    /// Seconds of the title shown so far.
    pub played: f64,
    /// Of the picture on screen; 0 before the first.
    pub height: usize,
    /// Seconds of the title that the player holds ahead.
    pub buffer: f64,
}

#[derive(Deserialize, Serialize)]
pub struct Request {
    pub at: f64,
    path: String,
    range: Option<String>,
    status: Option<u16>,
    /// Of the body, as far as it came.
    bytes: u64,
    /// Seconds until the head of the response.
    first_byte: Option<f64>,
    /// Seconds until it ended, or until the viewer left.
    duration: f64,
    /// `complete`, `aborted` by the player, `failed`, still `open` when the viewer left, or
    /// `blocked` by the browser because the response did not allow the page's origin.
    outcome: String,
}

pub fn install() -> Result<()> {
    let status = Command::new(Path::new(ROOT).join("tests/npm-install"))
        .arg("audiences")
        .args(PACKAGES)
        .status()?;
    ensure!(status.success(), "installing the players failed: {status}");
    Ok(())
}

pub struct Players {
    /// When the run's clock reads zero.
    pub start: Instant,
    process: Process,
}

impl Players {
    /// Sends the same audience to each cache. Returns once every player is loaded.
    pub fn start(visits: &[Visit], caches: &[SocketAddr], records_requests: bool) -> Result<Self> {
        let mut orders = Vec::<Value>::new();
        for cache in caches {
            orders.extend(visits.iter().map(|visit| {
                json!({
                    "player": visit.player,
                    "url": format!("http://{cache}{}", visit.player.path(visit.title)),
                    "userAgent": format!("viewer/{}", visit.number),
                    "arrives": visit.arrives,
                    "leaves": visit.leaves,
                    "recordsRequests": records_requests,
                })
            }));
        }
        let mut process = Process::spawn(
            crate::common::command("node")
                .arg(Path::new(ROOT).join("benches/audiences/players/drive.mjs"))
                .arg(serde_json::to_string(&orders)?)
                .env(
                    "NODE_PATH",
                    Path::new(ROOT).join("target/tools/audiences/node_modules"),
                )
                .stdin(Stdio::null()),
        );
        let milliseconds = process.announced("the clock starts at ").parse()?;
        let start = SystemTime::UNIX_EPOCH + Duration::from_millis(milliseconds);
        let start = match start.duration_since(SystemTime::now()) {
            Ok(ahead) => Instant::now() + ahead,
            Err(behind) => Instant::now() - behind.duration(),
        };
        Ok(Self { start, process })
    }

    /// The logs, cache by cache and then viewer by viewer. Call it when the run is over.
    pub fn finish(mut self) -> Result<Vec<Log>> {
        let status = self.process.wait();
        ensure!(
            status.success(),
            "driving the players failed: {status}\n{}",
            self.process.stderr()
        );
        serde_json::from_str(&self.process.stdout()).context("reading the players' logs")
    }
}

impl Drop for Players {
    /// Gives the script the chance to stop Chromium and mpv.
    fn drop(&mut self) {
        self.process.stop();
    }
}
