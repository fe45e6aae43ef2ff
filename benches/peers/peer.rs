//! The caches under comparison, and how each is found and configured.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fmt, fs};

use anyhow::{Context, Result};

use crate::common::Identity;

/// As large as strata's default cache.
const CACHE_MEBIBYTES: u64 = 10 << 10;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum Peer {
    Strata,
    /// With the slices of 1 MiB that are usual for video.
    Nginx,
    /// Set up for hits alone: files stay open, and a miss fetches a slice of 16 MiB.
    #[value(name = "nginx-tuned")]
    TunedNginx,
    /// It keeps whole objects, in memory.
    Varnish,
    /// With its `slice` plugin, and slices of 1 MiB.
    #[value(name = "trafficserver")]
    TrafficServer,
}

/// How a peer is to run.
#[derive(Clone, Copy)]
pub struct Setup<'a> {
    pub origin: SocketAddr,
    /// For strata, as are the lines of its `proxy.toml`.
    pub flags: &'a [&'a str],
    pub settings: &'a str,
    /// Makes it listen with TLS.
    pub identity: Option<&'a Identity>,
    pub cache_mebibytes: u64,
    /// Its limit on open files, if that is not the benchmark's own.
    pub open_files: Option<u64>,
}

impl Setup<'_> {
    pub fn new(origin: SocketAddr) -> Self {
        Self {
            origin,
            flags: &[],
            settings: "",
            identity: None,
            cache_mebibytes: CACHE_MEBIBYTES,
            open_files: None,
        }
    }
}

impl Peer {
    pub const ALL: [Self; 5] = [
        Self::Strata,
        Self::Nginx,
        Self::TunedNginx,
        Self::Varnish,
        Self::TrafficServer,
    ];

    /// The peer's own words for its version. The error says how to install a missing one.
    pub fn version(self) -> Result<String> {
        let flag = match self {
            Self::Nginx | Self::TunedNginx => "-v",
            _ => "-V",
        };
        let output = Command::new(self.program()?).arg(flag).output()?;
        let text = String::from_utf8([output.stdout, output.stderr].concat())?;
        Ok(text.lines().next().unwrap_or_default().to_owned())
    }

    /// Writes the peer's configuration into `dir`, and gives the command that runs it there.
    pub fn prepare(self, dir: &Path, listen: SocketAddr, setup: Setup<'_>) -> Result<Command> {
        let Setup {
            origin,
            flags,
            settings,
            identity,
            cache_mebibytes,
            open_files,
        } = setup;
        let shown = |path: PathBuf| path.display().to_string();
        let (certificate, key) = identity
            .map(|own| (own.certificate(), own.key()))
            .unwrap_or_default();
        let write = |name: &str, template: &str| {
            let text = template
                .replace("{dir}", &shown(dir.into()))
                .replace("{port}", &listen.port().to_string())
                .replace("{origin_port}", &origin.port().to_string())
                .replace("{size_mb}", &cache_mebibytes.to_string())
                .replace("{certificate}", &certificate)
                .replace("{key}", &key);
            fs::write(dir.join(name), text)
        };
        let with_tls = |text| if identity.is_some() { text } else { "" };

        let mut command = Command::new(self.program()?);
        if let Some(limit) = open_files {
            command = Command::new(installed("prlimit", "util-linux")?);
            command
                .arg(format!("--nofile={limit}"))
                .arg(self.program()?);
        }
        // No proxy.toml or STRATA_* variable of the caller's may change the defaults.
        command.current_dir(dir).env_clear();
        match self {
            Self::Strata => {
                let plain = identity.map_or(listen, |_| SocketAddr::new(listen.ip(), 0));
                let tls = with_tls(
                    "[tls]\nlisten = '127.0.0.1:{port}'\ncertificate = '{certificate}'\nkey = '{key}'",
                );
                let size = if cache_mebibytes == CACHE_MEBIBYTES {
                    ""
                } else {
                    "cache.size = '{size_mb}MiB'\n"
                };
                write("proxy.toml", &format!("{size}{settings}\n{tls}"))?;
                command
                    .args(["serve", "--admin", "127.0.0.1:0"])
                    .args(flags);
                command.args(["--listen", &plain.to_string()]);
                command.args(["--origin", &format!("http://{origin}")]);
            }
            Self::Nginx | Self::TunedNginx => {
                let (slice, open_file_cache) = match self {
                    Self::TunedNginx => {
                        // Beyond its limit it would fail, and its viewers need some of that.
                        let files = open_files.map_or(10_000, |limit| limit / 4);
                        ("16m", format!("max={files}"))
                    }
                    _ => ("1m", "off".into()),
                };
                let template = include_str!("configs/nginx.conf")
                    .replace(
                        "{tls}",
                        with_tls(
                            " ssl http2; ssl_certificate {certificate}; ssl_certificate_key {key}",
                        ),
                    )
                    .replace("{slice}", slice)
                    .replace("{open_file_cache}", &open_file_cache);
                write("nginx.conf", &template)?;
                command
                    .arg("-p")
                    .arg(dir)
                    .args(["-e", "stderr", "-c", "nginx.conf"]);
            }
            Self::Varnish => {
                write(
                    "default.vcl",
                    "vcl 4.1;\nbackend default { .host = \"127.0.0.1\"; .port = \"{origin_port}\"; }\n",
                )?;
                // It runs a C compiler.
                command.env("PATH", "/usr/bin:/bin");
                command.args(["-F", "-j", "none", "-T", "none", "-a", &listen.to_string()]);
                command.args(["-s", &format!("malloc,{cache_mebibytes}m")]);
                command
                    .arg("-n")
                    .arg(dir.join("state"))
                    .arg("-f")
                    .arg(dir.join("default.vcl"));
            }
            Self::TrafficServer => {
                let files = include_str!("configs/trafficserver.txt")
                    .replace("{tls}", with_tls(":ssl"))
                    .replace(
                        "{identity}",
                        with_tls("dest_ip=* ssl_cert_name={certificate} ssl_key_name={key}"),
                    );
                for (name, template) in files
                    .split("\n== ")
                    .skip(1)
                    .filter_map(|file| file.split_once('\n'))
                {
                    write(name, template)?;
                }
                command.arg(format!("--run-root={}", shown(dir.join("runroot.yaml"))));
            }
        }
        Ok(command)
    }

    /// The command that writes the access log of a peer that runs in `dir`, if it does not do so itself.
    #[allow(dead_code, reason = "the audiences benchmark has no Varnish")]
    pub fn logger(self, dir: &Path) -> Result<Option<Command>> {
        if self != Self::Varnish {
            return Ok(None);
        }
        let fields = r#"%t %h "%m" "%U%q" "%{Range}i" %s "%{Varnish:handling}x" %b %{Content-Length}o %{Varnish:time_firstbyte}x %D "%{User-Agent}i""#;
        let mut command = Command::new(installed("varnishncsa", "varnish")?);
        command.arg("-n").arg(dir.join("state"));
        command.args(["-t", "30", "-F", fields]);
        Ok(Some(command))
    }

    fn program(self) -> Result<PathBuf> {
        match self {
            Self::Strata => Ok(env!("CARGO_BIN_EXE_strata").into()),
            Self::Nginx | Self::TunedNginx => installed("nginx", "nginx"),
            Self::Varnish => installed("varnishd", "varnish"),
            Self::TrafficServer => installed(
                "traffic_server",
                "trafficserver trafficserver-experimental-plugins",
            ),
        }
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Strata => "strata",
            Self::Nginx => "nginx",
            Self::TunedNginx => "nginx-tuned",
            Self::Varnish => "varnish",
            Self::TrafficServer => "trafficserver",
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
