//! A running peer in a folder of its own, both gone when it is dropped.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::cores::Cores;
use crate::peer::Peer;

/// How long a server may take to start or stop.
const PATIENCE: Duration = Duration::from_secs(20);
const POLL: Duration = Duration::from_millis(10);
const LOG: &str = "stderr.log";

pub struct Server {
    pub peer: Peer,
    pub address: SocketAddr,
    process: Child,
    dir: TempDir,
}

impl Server {
    pub fn start(peer: Peer, origin: SocketAddr, cores: Cores) -> Result<Self> {
        // Under target/, since /tmp may be a memory file system.
        let dir = TempDir::with_prefix_in(format!("{peer}-"), env!("CARGO_TARGET_TMPDIR"))?;
        // nginx cannot take port 0, so a free port is found for it.
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let mut command = peer.prepare(dir.path(), address, origin)?;
        command
            .stdin(Stdio::null())
            .stdout(File::create(dir.path().join("stdout.log"))?)
            .stderr(File::create(dir.path().join(LOG))?);
        let process = cores
            .spawn_server(&mut command)
            .with_context(|| format!("starting {peer}"))?;
        let mut server = Self {
            peer,
            address,
            process,
            dir,
        };

        let deadline = Instant::now() + PATIENCE;
        while TcpStream::connect(address).is_err() {
            if server.process.try_wait()?.is_some() || Instant::now() > deadline {
                let log = fs::read_to_string(server.dir.path().join(LOG))?;
                bail!("{peer} did not start:\n{log}");
            }
            thread::sleep(POLL);
        }
        Ok(server)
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
}
