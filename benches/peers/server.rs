//! A running peer in a folder of its own, both gone when it is dropped.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use http_body_util::BodyExt;
use rustix::fs::{Advice, fadvise};
use rustix::process::Signal;
use tempfile::TempDir;
use tokio_rustls::TlsConnector;

use crate::common::{Process, wait_for};
use crate::cores::Cores;
use crate::peer::{Peer, Setup};
use crate::viewer::Viewer;
use crate::{tls, usage};

const POLL: Duration = Duration::from_millis(100);

pub struct Server {
    pub peer: Peer,
    pub address: SocketAddr,
    /// Just before its process was made.
    pub started: Instant,
    tls: Option<TlsConnector>,
    process: Process,
    /// What writes its access log, if it does not.
    logger: Option<Process>,
    command: Command,
    cores: Cores,
    dir: TempDir,
}

impl Server {
    /// `flags` are for strata.
    pub fn start(peer: Peer, origin: SocketAddr, cores: Cores, flags: &[&str]) -> Result<Self> {
        let setup = Setup {
            flags,
            ..Setup::new(origin)
        };
        Self::start_with(peer, setup, cores)
    }

    pub fn start_with(peer: Peer, setup: Setup<'_>, cores: Cores) -> Result<Self> {
        let tls = setup.identity.map(tls::connector).transpose()?;
        // Under target/, since /tmp may be a memory file system.
        let dir = TempDir::with_prefix_in(format!("{peer}-"), env!("CARGO_TARGET_TMPDIR"))?;
        // nginx cannot take port 0, so a free port is found for it.
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let mut command = peer.prepare(dir.path(), address, setup)?;
        let started = Instant::now();
        let mut server = Self {
            process: cores.spawn_server(dir.path(), &mut command)?,
            logger: None,
            peer,
            address,
            started,
            tls,
            command,
            cores,
            dir,
        };
        server.process.await_listening(address);
        if let Some(mut logger) = peer.logger(server.dir.path())? {
            server.logger = Some(cores.spawn_server(server.dir.path(), &mut logger)?);
        }
        Ok(server)
    }

    /// A new process on the same cache, with another `setup`.
    pub fn restart_with(mut self, setup: Setup<'_>) -> Result<Self> {
        self.tls = setup.identity.map(tls::connector).transpose()?;
        self.command = self.peer.prepare(self.dir.path(), self.address, setup)?;
        self.restart()
    }

    /// A new process on the same cache.
    pub fn restart(mut self) -> Result<Self> {
        self.process.stop();
        self.started = Instant::now();
        self.process = self
            .cores
            .spawn_server(self.dir.path(), &mut self.command)?;
        self.process.await_listening(self.address);
        Ok(self)
    }

    /// The same after `kill -9`.
    pub fn restart_after_kill(mut self) -> Result<Self> {
        self.process.signal(Signal::KILL);
        self.process.wait();
        self.restart()
    }

    pub async fn viewer(&self, number: u64) -> Result<Viewer> {
        match &self.tls {
            Some(tls) => Viewer::connect_securely(self.address, number, tls).await,
            None => Viewer::connect(self.address, number).await,
        }
    }

    /// The address of strata's admin listener.
    pub fn admin(&self) -> Result<SocketAddr> {
        let announced = || self.process.word_after("admin on http://");
        Ok(wait_for("the admin listener", announced).parse()?)
    }

    /// Waits for one of strata's gauges.
    pub async fn wait_for_zero(&self, gauge: &str) -> Result<()> {
        let deadline = Instant::now() + Duration::from_secs(1800);
        while self.metric(gauge).await? > 0 {
            ensure!(Instant::now() < deadline, "{gauge} never came down");
            tokio::time::sleep(POLL).await;
        }
        Ok(())
    }

    /// The value of one of strata's series.
    pub async fn metric(&self, series: &str) -> Result<u64> {
        let admin = self.admin()?;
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
        usage::family(self.process.id())?.into_iter().map(of).sum()
    }

    /// How many descriptors it has, how many of those are not sockets, and how many maps of cache files.
    pub fn descriptors_files_and_maps(&self) -> Result<(usize, usize, usize)> {
        let folder = PathBuf::from(format!("/proc/{}", self.process.id()));
        let maps = fs::read_to_string(folder.join("maps"))?;
        // In one pass, since a socket may close between two.
        let targets: Vec<_> = fs::read_dir(folder.join("fd"))?
            .filter_map(|entry| fs::read_link(entry.ok()?.path()).ok())
            .collect();
        let is_file = |target: &&PathBuf| !target.to_string_lossy().starts_with("socket:");
        let files = targets.iter().filter(is_file).count();
        Ok((targets.len(), files, maps.matches("/strata-cache/").count()))
    }

    pub fn sockets(&self) -> Result<usize> {
        let of = |pid| {
            let targets = fs::read_dir(format!("/proc/{pid}/fd"))?
                .filter_map(|entry| fs::read_link(entry.ok()?.path()).ok());
            Ok(targets
                .filter(|target| target.to_string_lossy().starts_with("socket:"))
                .count())
        };
        usage::family(self.process.id())?.into_iter().map(of).sum()
    }

    /// Writes out dirty pages, so that the kernel does not do it during a measurement.
    pub fn flush(&self) -> Result<()> {
        Ok(rustix::fs::syncfs(File::open(self.dir.path())?)?)
    }

    /// User and system time so far, of all the server's threads and child processes.
    pub fn cpu_time(&self) -> Result<Duration> {
        let processes = self.logger.iter().chain([&self.process]);
        processes.map(|own| usage::cpu_time(own.id())).sum()
    }

    /// The bytes that it has read from the disk so far.
    pub fn bytes_read(&self) -> Result<u64> {
        let of = |pid| {
            let counts = fs::read_to_string(format!("/proc/{pid}/io"))?;
            let mut lines = counts.lines();
            let count = lines.find_map(|line| line.strip_prefix("read_bytes: "));
            Ok(count.context("no read_bytes")?.parse::<u64>()?)
        };
        usage::family(self.process.id())?.into_iter().map(of).sum()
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
        self.process.stop();
        self.empty_page_cache()?;
        self.restart()
    }

    /// Has the page cache forget its files.
    pub fn empty_page_cache(&self) -> Result<()> {
        self.flush()?;
        // A file may be replaced meanwhile.
        for file in files_under(self.dir.path())?.iter().flat_map(File::open) {
            fadvise(file, 0, None, Advice::DontNeed)?;
        }
        Ok(())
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
        self.process.stop();
    }
}
