//! The caches under comparison, and how each is found and configured.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fmt, fs};

use anyhow::{Context, Result};

/// As large as strata's default cache.
const CACHE_MEBIBYTES: u64 = 10 << 10;

#[derive(Clone, Copy, PartialEq)]
pub enum Peer {
    Strata,
    /// With the slices of 1 MiB that are usual for video.
    Nginx,
    /// Set up for hits alone: files stay open, and a miss fetches a slice of 16 MiB.
    TunedNginx,
}

impl Peer {
    pub const ALL: [Self; 3] = [Self::Strata, Self::Nginx, Self::TunedNginx];

    /// The peer's own words for its version. The error says how to install a missing one.
    pub fn version(self) -> Result<String> {
        let flag = match self {
            Self::Strata => "--version",
            Self::Nginx | Self::TunedNginx => "-v",
        };
        let output = Command::new(self.program()?).arg(flag).output()?;
        Ok(
            String::from_utf8_lossy(&[output.stdout, output.stderr].concat())
                .trim()
                .to_owned(),
        )
    }

    /// Writes the peer's configuration into `dir`, and gives the command that runs it there.
    /// `flags` are for strata.
    pub fn prepare(
        self,
        dir: &Path,
        listen: SocketAddr,
        origin: SocketAddr,
        flags: &[&str],
    ) -> Result<Command> {
        let mut command = Command::new(self.program()?);
        // No proxy.toml or STRATA_* variable of the caller's may change the defaults.
        command.current_dir(dir).env_clear();
        match self {
            Self::Strata => {
                command
                    .args(["serve", "--admin", "127.0.0.1:0"])
                    .args(flags);
                command.args(["--listen", &listen.to_string()]);
                command.args(["--origin", &format!("http://{origin}")]);
            }
            Self::Nginx | Self::TunedNginx => {
                let (slice, open_file_cache) = match self {
                    Self::TunedNginx => ("16m", "max=1000"),
                    _ => ("1m", "off"),
                };
                let configuration = include_str!("nginx.conf")
                    .replace("{port}", &listen.port().to_string())
                    .replace("{origin_port}", &origin.port().to_string())
                    .replace("{size_mb}", &CACHE_MEBIBYTES.to_string())
                    .replace("{slice}", slice)
                    .replace("{open_file_cache}", open_file_cache);
                fs::write(dir.join("nginx.conf"), configuration)?;
                command
                    .arg("-p")
                    .arg(dir)
                    .args(["-e", "stderr", "-c", "nginx.conf"]);
            }
        }
        Ok(command)
    }

    fn program(self) -> Result<PathBuf> {
        match self {
            Self::Strata => Ok(env!("CARGO_BIN_EXE_strata").into()),
            Self::Nginx | Self::TunedNginx => installed("nginx", "nginx"),
        }
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Strata => "strata",
            Self::Nginx => "nginx",
            Self::TunedNginx => "nginx-tuned",
        })
    }
}

/// Finds `program` on the path or in /usr/sbin, which Debian leaves off an ordinary user's path.
pub fn installed(program: &str, package: &str) -> Result<PathBuf> {
    env::split_paths(&env::var_os("PATH").unwrap_or_default())
        .chain(["/usr/sbin".into()])
        .map(|dir| dir.join(program))
        .find(|path| path.is_file())
        .with_context(|| format!("{program} is missing; on Debian: sudo apt-get install {package}"))
}
