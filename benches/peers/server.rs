//! A running peer in a folder of its own, both gone when it is dropped.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use http_body_util::BodyExt;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::cores::Cores;
use crate::load::Viewer;
use crate::peer::Peer;

/// How long a server may take to start or stop.
const PATIENCE: Duration = Duration::from_secs(20);
const POLL: Duration = Duration::from_millis(10);
const LOG: &str = "stderr.log";

pub struct Server {
    pub peer: Peer,
    pub address: SocketAddr,
    /// Just before its process was made.
    pub started: Instant,
    process: Child,
    command: Command,
    cores: Cores,
    dir: TempDir,
}

impl Server {
    /// `flags` are for strata.
    pub fn start(peer: Peer, origin: SocketAddr, cores: Cores, flags: &[&str]) -> Result<Self> {
        // Under target/, since /tmp may be a memory file system.
        let dir = TempDir::with_prefix_in(format!("{peer}-"), env!("CARGO_TARGET_TMPDIR"))?;
        // nginx cannot take port 0, so a free port is found for it.
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let mut command = peer.prepare(dir.path(), address, origin, flags)?;
        command
            .stdin(Stdio::null())
            .stdout(File::create(dir.path().join("stdout.log"))?)
            .stderr(File::create(dir.path().join(LOG))?);
        let started = Instant::now();
        let process = cores
            .spawn_server(&mut command)
            .with_context(|| format!("starting {peer}"))?;
        Self {
            peer,
            address,
            started,
            process,
            command,
            cores,
            dir,
        }
        .listening()
    }

    /// A new process on the same cache.
    pub fn restart(mut self) -> Result<Self> {
        self.stop();
        self.command
            .stderr(File::create(self.dir.path().join(LOG))?);
        self.started = Instant::now();
        self.process = self.cores.spawn_server(&mut self.command)?;
        self.listening()
    }

    fn listening(mut self) -> Result<Self> {
        while TcpStream::connect(self.address).is_err() {
            if self.process.try_wait()?.is_some() || self.started.elapsed() > PATIENCE {
                bail!("{} did not start:\n{}", self.peer, self.log()?);
            }
            thread::sleep(POLL);
        }
        Ok(self)
    }

    fn log(&self) -> Result<String> {
        Ok(fs::read_to_string(self.dir.path().join(LOG))?)
    }

    /// The value of one of strata's series.
    pub async fn metric(&self, series: &str) -> Result<u64> {
        let admin = loop {
            let log = self.log()?;
            let rest = log.split_once("admin on http://").unwrap_or_default().1;
            if let Some((address, _)) = rest.split_once('\n') {
                break address.parse()?;
            }
            ensure!(
                self.started.elapsed() < PATIENCE,
                "no admin listener:\n{log}"
            );
            tokio::time::sleep(POLL).await;
        };
        let response = Viewer::connect(admin, 0)
            .await?
            .get("/metrics", None)
            .await?;
        let page = response.collect().await?.to_bytes();
        let value = str::from_utf8(&page)?
            .lines()
            .find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        Ok(value.with_context(|| format!("no {series}"))?.parse()?)
    }

    /// The /proc folders of the server's process and its children.
    fn processes(&self) -> Result<Vec<PathBuf>> {
        let is_own = |folder: &PathBuf| {
            let stat = fs::read_to_string(folder.join("stat")).unwrap_or_default();
            ticks_within(self.process.id(), &stat).is_some()
        };
        let folders = fs::read_dir("/proc")?.filter_map(|entry| Some(entry.ok()?.path()));
        Ok(folders.filter(is_own).collect())
    }

    /// Resident bytes that no file backs: the heap, with what the allocator wastes, and the stacks.
    pub fn heap(&self) -> Result<u64> {
        let of = |folder: PathBuf| {
            let status = fs::read_to_string(folder.join("status"))?;
            let line = status
                .lines()
                .find_map(|line| line.strip_prefix("RssAnon:"));
            let kibibytes = line.context("no RssAnon")?.trim_end_matches("kB").trim();
            Ok(kibibytes.parse::<u64>()? << 10)
        };
        self.processes()?.into_iter().map(of).sum()
    }

    pub fn sockets(&self) -> Result<usize> {
        let of = |folder: PathBuf| {
            let targets = fs::read_dir(folder.join("fd"))?
                .filter_map(|entry| fs::read_link(entry.ok()?.path()).ok());
            Ok(targets
                .filter(|target| target.to_string_lossy().starts_with("socket:"))
                .count())
        };
        self.processes()?.into_iter().map(of).sum()
    }

    fn stop(&mut self) {
        let pid = Pid::from_child(&self.process);
        let mut running = || matches!(self.process.try_wait(), Ok(None));
        // SIGTERM first, since a killed nginx leaves its workers behind.
        for signal in [Signal::TERM, Signal::KILL] {
            let deadline = Instant::now() + PATIENCE;
            if running() && kill_process(pid, signal).is_ok() {
                while running() && Instant::now() < deadline {
                    thread::sleep(POLL);
                }
            }
        }
    }

    /// Writes out dirty pages, so that the kernel does not do it during a measurement.
    pub fn flush(&self) -> Result<()> {
        Ok(rustix::fs::syncfs(File::open(self.dir.path())?)?)
    }

    /// User and system time so far, of all the server's threads and child processes.
    pub fn processor_time(&self) -> Result<Duration> {
        let ticks: u64 = fs::read_dir("/proc")?
            .filter_map(|entry| fs::read_to_string(entry.ok()?.path().join("stat")).ok())
            .filter_map(|stat| ticks_within(self.process.id(), &stat))
            .sum();
        Ok(Duration::from_secs(ticks).div_f64(rustix::param::clock_ticks_per_second() as f64))
    }
}

/// The clock ticks in a /proc/PID/stat line, if it is of the process `root` or a child of it.
fn ticks_within(root: u32, stat: &str) -> Option<u64> {
    let (pid, rest) = stat.split_once(' ')?;
    let (_name, rest) = rest.rsplit_once(") ")?;
    // As proc_pid_stat(5) numbers them: 4 is the parent, and 14 to 17 are user and system time,
    // the process's own and that of children it has reaped.
    let field = |number: usize| rest.split(' ').nth(number - 3)?.parse::<u64>().ok();
    let within = pid.parse() == Ok(root) || field(4)? == u64::from(root);
    (14..=17).map(field).sum::<Option<u64>>().filter(|_| within)
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop();
    }
}
