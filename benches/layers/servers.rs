//! nginx on the folder of titles, strata in front of it, and the little of HTTP that a viewer needs.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::Path;
use std::process::{Child, Command};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::{sleep, timeout};

use crate::cores::Cores;
use crate::titles::STRATA;

pub const IO_TIMEOUT: Duration = Duration::from_secs(60);

/// Small, so that the server works at the pace of its viewers and not ahead of them.
const RECEIVE_BUFFER: u32 = 64 * 1024;

/// One process on the servers' core. It is stopped when this is dropped.
pub struct Server {
    pub address: SocketAddr,
    process: Child,
    command: Command,
    cores: Cores,
    _folder: TempDir,
}

impl Server {
    pub async fn nginx(root: &Path, cores: Cores) -> Result<Self> {
        Self::start(cores, |folder, address| {
            let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|module| format!("{module}_temp_path temp;")).concat();
            // Without `sndbuf`, thousands of slow viewers use up the kernel's memory for TCP.
            let configuration = format!(
                "daemon off; master_process off; pid nginx.pid; events {{ worker_connections 12000; }}
                http {{ access_log off; sendfile on; {temporary} server {{ listen {address} sndbuf=64k; root {root:?}; }} }}"
            );
            fs::write(folder.join("nginx.conf"), configuration)?;
            let mut nginx = Command::new("nginx");
            nginx.env("PATH", format!("{}:/usr/sbin", std::env::var("PATH")?));
            nginx.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder);
            Ok(nginx)
        })
        .await
    }

    pub async fn strata(origin: &Self) -> Result<Self> {
        Self::start(origin.cores, |_, address| {
            let mut strata = Command::new(STRATA);
            strata
                .env_clear()
                .args(["serve", "--policy", "lru", "--admin", "127.0.0.1:0"]);
            strata.args([
                "--listen",
                &address.to_string(),
                "--origin",
                &origin.url(""),
            ]);
            Ok(strata)
        })
        .await
    }

    async fn start(
        cores: Cores,
        command: impl FnOnce(&Path, SocketAddr) -> Result<Command>,
    ) -> Result<Self> {
        let folder = TempDir::new_in(env!("CARGO_TARGET_TMPDIR"))?;
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let (mut command, log) = (
            command(folder.path(), address)?,
            File::create(folder.path().join("log"))?,
        );
        command
            .current_dir(&folder)
            .stdout(log.try_clone()?)
            .stderr(log);
        let process = cores
            .spawn_server(&mut command)
            .with_context(|| format!("starting {command:?}"))?;
        let server = Self {
            address,
            process,
            command,
            cores,
            _folder: folder,
        };
        server.await_listening().await.map(|()| server)
    }

    async fn await_listening(&self) -> Result<()> {
        let listening = async {
            while TcpStream::connect(self.address).await.is_err() {
                sleep(Duration::from_millis(5)).await;
            }
        };
        timeout(IO_TIMEOUT, listening)
            .await
            .with_context(|| format!("{:?} does not listen", self.command))
    }

    /// Stops it in good order, and starts it on the same folder.
    pub async fn restart(&mut self) -> Result<()> {
        kill_process(Pid::from_child(&self.process), Signal::TERM)?;
        self.process.wait()?;
        self.process = self.cores.spawn_server(&mut self.command)?;
        self.await_listening().await
    }

    pub fn url(&self, target: &str) -> String {
        format!("http://{}{target}", self.address)
    }

    /// User and system time so far, of all its threads.
    pub fn cpu_seconds(&self) -> Result<f64> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.process.id()))?;
        // Fields 14 and 15 of proc_pid_stat(5), where the name is field 2.
        let times = stat
            .rsplit(") ")
            .next()
            .unwrap_or_default()
            .split(' ')
            .skip(11)
            .take(2);
        let ticks = times.map(str::parse::<f64>).sum::<Result<f64, _>>()?;
        Ok(ticks / rustix::param::clock_ticks_per_second() as f64)
    }

    /// Asks for `target` from byte `start` on, as the viewer of that number, and skips the head.
    pub async fn open(
        &self,
        target: &str,
        start: usize,
        viewer: u32,
    ) -> Result<BufReader<TcpStream>> {
        let socket = TcpSocket::new_v4()?;
        socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
        let mut reply = BufReader::with_capacity(1024, socket.connect(self.address).await?);
        let request = format!(
            "GET {target} HTTP/1.1\r\nHost: localhost\r\nUser-Agent: viewer/{viewer}\r\nRange: bytes={start}-\r\nConnection: close\r\n\r\n"
        );
        reply.write_all(request.as_bytes()).await?;
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            if timeout(IO_TIMEOUT, reply.read_line(&mut head)).await?? == 0 {
                bail!("no answer for {target}");
            }
        }
        ensure!(head.starts_with("HTTP/1.1 206"), "{target}: {head}");
        Ok(reply)
    }

    pub async fn download(&self, target: &str) -> Result<Vec<u8>> {
        let mut body = Vec::new();
        timeout(
            IO_TIMEOUT,
            self.open(target, 0, 0).await?.read_to_end(&mut body),
        )
        .await??;
        Ok(body)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _has_ended = self.process.kill().and_then(|()| self.process.wait());
    }
}
