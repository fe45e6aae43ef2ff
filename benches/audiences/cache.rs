//! A running cache in a folder of its own, both gone when it is dropped.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures_util::future::try_join_all;
use http_body_util::BodyExt;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::time::timeout;

use crate::common::Process;
use crate::options::Options;
use crate::peer::{Peer, Setup};
use crate::viewer::Viewer;

/// Shorter than the time between two polls.
const API_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Cache {
    pub peer: Peer,
    pub address: SocketAddr,
    /// Only strata has one.
    admin: Option<SocketAddr>,
    process: Option<Process>,
    origin: SocketAddr,
    dir: TempDir,
}

impl Cache {
    /// Not started yet.
    pub fn new(peer: Peer, origin: SocketAddr) -> Result<Self> {
        Ok(Self {
            peer,
            // nginx cannot take port 0, so a free port is found for it.
            address: TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?,
            admin: None,
            process: None,
            origin,
            // Under target/, since /tmp may be a memory file system.
            dir: TempDir::with_prefix_in(format!("{peer}-"), env!("CARGO_TARGET_TMPDIR"))?,
        })
    }

    /// Starts it. Only strata is told `link_rate`, which without a value is left to its settings.
    pub fn start(&mut self, link_rate: Option<&str>, options: &Options) -> Result<()> {
        let lines = options
            .settings
            .iter()
            .map(|(key, value)| format!("{key} = {value}\n"));
        let flags: Vec<_> = link_rate
            .into_iter()
            .flat_map(|rate| ["--link-rate", rate])
            .collect();
        let setup = Setup {
            flags: &flags,
            settings: &lines.collect::<String>(),
            ..Setup::new(self.origin)
        };
        let mut command = self.peer.prepare(self.dir.path(), self.address, setup)?;
        if let (Peer::Strata, Some(program)) = (self.peer, &options.strata) {
            command = with_program(&command, program, self.dir.path())?;
        }
        let process = Process::spawn_logging_to(self.dir.path(), command.stdin(Stdio::null()));
        let process = self.process.insert(process);
        process.await_listening(self.address);
        if self.peer == Peer::Strata {
            self.admin = Some(process.announced("admin on http://").parse()?);
        }
        Ok(())
    }

    /// Fills the cache through a process that then stops, so that strata remembers no viewing, no
    /// reservation and no estimate of the link. Each list of paths has a connection of its own.
    pub async fn warm(&mut self, lists: &[Vec<String>], options: &Options) -> Result<()> {
        self.start(Some("unlimited"), options)?;
        let address = self.address;
        let fetches = lists.iter().zip(0..).map(|(paths, number)| async move {
            let mut viewer = Viewer::connect(address, number).await?;
            for path in paths {
                fetch(&mut viewer, path).await?;
            }
            anyhow::Ok(())
        });
        try_join_all(fetches).await.context("warming the cache")?;
        self.stop();
        // Otherwise the kernel would write the pages out during the run.
        Ok(rustix::fs::syncfs(File::open(self.dir.path())?)?)
    }

    /// What strata's admin API answers at `path`, or why it did not. nginx has no such API.
    pub async fn ask(&self, path: &str) -> Option<Value> {
        let admin = self.admin?;
        let asking = async {
            let body = fetch(&mut Viewer::connect(admin, 0).await?, path).await?;
            anyhow::Ok(serde_json::from_slice(&body)?)
        };
        Some(match timeout(API_TIMEOUT, asking).await {
            Ok(Ok(answer)) => answer,
            Ok(Err(error)) => json!({ "error": error.to_string() }),
            Err(_) => json!({ "error": "timeout" }),
        })
    }

    /// A crash would otherwise be reported as viewers who were cut off.
    pub fn assert_running(&mut self) {
        if let Some(process) = &mut self.process {
            process.assert_running();
        }
    }

    fn stop(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.stop();
        }
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        self.stop();
    }
}

fn with_program(command: &Command, program: &Path, dir: &Path) -> Result<Command> {
    let program =
        fs::canonicalize(program).with_context(|| format!("--strata {}", program.display()))?;
    let mut other = Command::new(program);
    other.args(command.get_args()).current_dir(dir).env_clear();
    Ok(other)
}

async fn fetch(viewer: &mut Viewer, path: &str) -> Result<Bytes> {
    let response = viewer.get(path, None).await?;
    ensure!(
        response.status().is_success(),
        "{path} got {}",
        response.status()
    );
    Ok(response.collect().await?.to_bytes())
}
