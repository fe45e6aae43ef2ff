//! A running peer in a folder of its own, both gone when it is dropped.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use http_body_util::BodyExt;
use rustix::fs::{Advice, fadvise};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tokio_rustls::TlsConnector;

use crate::cores::Cores;
use crate::identity::Identity;
use crate::peer::{Peer, Setup};
use crate::viewer::Viewer;

/// How long a server may take to start or stop.
const START_TIMEOUT: Duration = Duration::from_secs(20);
const POLL: Duration = Duration::from_millis(10);
const LOG: &str = "stderr.log";

pub struct Server {
    pub peer: Peer,
    pub address: SocketAddr,
    /// Just before its process was made.
    pub started: Instant,
    tls: Option<TlsConnector>,
    process: Child,
    command: Command,
    cores: Cores,
    dir: TempDir,
}

impl Server {
    /// `flags` are for strata.
    pub fn start(peer: Peer, origin: SocketAddr, cores: Cores, flags: &[&str]) -> Result<Self> {
        Self::start_with(
            peer,
            Setup {
                origin,
                flags,
                settings: "",
                identity: None,
            },
            cores,
        )
    }

    pub fn start_with(peer: Peer, setup: Setup<'_>, cores: Cores) -> Result<Self> {
        let tls = setup.identity.map(Identity::connector).transpose()?;
        // Under target/, since /tmp may be a memory file system.
        let dir = TempDir::with_prefix_in(format!("{peer}-"), env!("CARGO_TARGET_TMPDIR"))?;
        // nginx cannot take port 0, so a free port is found for it.
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let mut command = peer.prepare(dir.path(), address, setup)?;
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
            tls,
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
            if self.process.try_wait()?.is_some() || self.started.elapsed() > START_TIMEOUT {
                bail!("{} did not start:\n{}", self.peer, self.log()?);
            }
            thread::sleep(POLL);
        }
        Ok(self)
    }

    pub async fn viewer(&self, number: u64) -> Result<Viewer> {
        match &self.tls {
            Some(tls) => Viewer::connect_securely(self.address, number, tls).await,
            None => Viewer::connect(self.address, number).await,
        }
    }

    fn log(&self) -> Result<String> {
        Ok(fs::read_to_string(self.dir.path().join(LOG))?)
    }

    /// The address of strata's admin listener.
    pub async fn admin(&self) -> Result<SocketAddr> {
        loop {
            let log = self.log()?;
            let rest = log.split_once("admin on http://").unwrap_or_default().1;
            if let Some((address, _)) = rest.split_once('\n') {
                return Ok(address.parse()?);
            }
            ensure!(
                self.started.elapsed() < START_TIMEOUT,
                "no admin listener:\n{log}"
            );
            tokio::time::sleep(POLL).await;
        }
    }

    /// Waits for one of strata's gauges.
    pub async fn wait_for_zero(&self, gauge: &str) -> Result<()> {
        let deadline = Instant::now() + Duration::from_secs(1800);
        while self.metric(gauge).await? > 0 {
            ensure!(Instant::now() < deadline, "{gauge} never came down");
            tokio::time::sleep(10 * POLL).await;
        }
        Ok(())
    }

    /// The value of one of strata's series.
    pub async fn metric(&self, series: &str) -> Result<u64> {
        let admin = self.admin().await?;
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

    /// The server's process and its children.
    fn processes(&self) -> Result<Vec<u32>> {
        let root = self.process.id();
        let parent = |pid: u32| {
            let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
            stat.rsplit_once(") ")?.1.split(' ').nth(1)?.parse().ok()
        };
        let all = fs::read_dir("/proc")?
            .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
        Ok(all
            .filter(|&pid| pid == root || parent(pid) == Some(root))
            .collect())
    }

    /// Resident bytes that no file backs: the heap, with what the allocator wastes, and the stacks.
    pub fn heap(&self) -> Result<u64> {
        let of = |pid| {
            let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
            let line = status
                .lines()
                .find_map(|line| line.strip_prefix("RssAnon:"));
            let kibibytes = line.context("no RssAnon")?.trim_end_matches("kB").trim();
            Ok(kibibytes.parse::<u64>()? << 10)
        };
        self.processes()?.into_iter().map(of).sum()
    }

    /// How many files it has open, and how many maps of cache files.
    pub fn descriptors_and_maps(&self) -> Result<(usize, usize)> {
        let folder = PathBuf::from(format!("/proc/{}", self.process.id()));
        let maps = fs::read_to_string(folder.join("maps"))?;
        Ok((
            fs::read_dir(folder.join("fd"))?.count(),
            maps.matches("/strata-cache/").count(),
        ))
    }

    pub fn sockets(&self) -> Result<usize> {
        let of = |pid| {
            let targets = fs::read_dir(format!("/proc/{pid}/fd"))?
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
            let deadline = Instant::now() + START_TIMEOUT;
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
    pub fn cpu_time(&self) -> Result<Duration> {
        let of = |pid| {
            let clock = nix::time::clock_getcpuclockid(nix::unistd::Pid::from_raw(pid as i32))?;
            Ok(Duration::from(clock.now()?))
        };
        self.processes()?.into_iter().map(of).sum()
    }

    /// The bytes of disk that its folder takes, logs aside.
    pub fn disk(&self) -> Result<u64> {
        let files = files_under(self.dir.path())?
            .into_iter()
            .filter(|path| path.extension().is_none_or(|end| end != "log"));
        Ok(files
            .filter_map(|path| path.metadata().ok())
            .map(|file| file.blocks() * 512)
            .sum())
    }

    /// A new process, whose files the page cache has forgotten.
    pub fn restart_cold(mut self) -> Result<Self> {
        self.stop();
        self.flush()?;
        for path in files_under(self.dir.path())? {
            fadvise(File::open(path)?, 0, None, Advice::DontNeed)?;
        }
        self.restart()
    }
}

fn files_under(dir: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(dir)? {
        match entry?.path() {
            path if path.is_dir() => files.extend(files_under(&path)?),
            path => files.extend(path.is_file().then_some(path)),
        }
    }
    Ok(files)
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop();
    }
}
