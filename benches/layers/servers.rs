//! nginx on the folder of titles, strata in front of it, and the little of HTTP that a viewer needs.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, bail, ensure};

use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::timeout;

use crate::common::{Process, command};
use crate::cores::Cores;
use crate::titles::STRATA;
use crate::usage;

pub const IO_TIMEOUT: Duration = Duration::from_secs(60);

/// Small, so that the server works at the pace of its viewers and not ahead of them.
const RECEIVE_BUFFER: u32 = 64 * 1024;

/// One process on the servers' core. It is stopped when this is dropped.
pub struct Server {
    pub address: SocketAddr,
    process: Process,
    command: Command,
    cores: Cores,
    folder: TempDir,
}

impl Server {
    pub fn nginx(root: &Path, cores: Cores) -> Result<Self> {
        Self::start(cores, |folder, address| {
            let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
                .map(|module| format!("{module}_temp_path temp;"))
                .concat();
            // Without `sndbuf`, thousands of slow viewers use up the kernel's memory for TCP.
            let configuration = format!(
                "daemon off; master_process off; pid nginx.pid; events {{ worker_connections 12000; }}
                http {{ access_log off; sendfile on; {temporary} server {{ listen {address} sndbuf=64k; root {root:?}; }} }}"
            );
            fs::write(folder.join("nginx.conf"), configuration)?;
            let mut nginx = command("nginx");
            nginx
                .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
                .arg(folder);
            Ok(nginx)
        })
    }

    pub fn strata(origin: &Self) -> Result<Self> {
        Self::start(origin.cores, |_, address| {
            let mut strata = command(STRATA);
            strata.args(["serve", "--policy", "lru", "--admin", "127.0.0.1:0"]);
            strata.args([
                "--listen",
                &address.to_string(),
                "--origin",
                &origin.url(""),
            ]);
            Ok(strata)
        })
    }

    fn start(
        cores: Cores,
        prepare: impl FnOnce(&Path, SocketAddr) -> Result<Command>,
    ) -> Result<Self> {
        let folder = TempDir::new_in(env!("CARGO_TARGET_TMPDIR"))?;
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let mut command = prepare(folder.path(), address)?;
        let mut process = cores.spawn_server(folder.path(), command.current_dir(&folder))?;
        process.await_listening(address);
        Ok(Self {
            address,
            process,
            command,
            cores,
            folder,
        })
    }

    /// Stops it in good order, and starts it on the same folder.
    pub fn restart(&mut self) -> Result<()> {
        self.process.stop();
        self.process = self
            .cores
            .spawn_server(self.folder.path(), &mut self.command)?;
        self.process.await_listening(self.address);
        Ok(())
    }

    pub fn url(&self, target: &str) -> String {
        format!("http://{}{target}", self.address)
    }

    /// User and system time so far, of all its threads.
    pub fn cpu_seconds(&self) -> Result<f64> {
        Ok(usage::cpu_time(self.process.id())?.as_secs_f64())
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
