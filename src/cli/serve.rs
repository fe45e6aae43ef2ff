//! `strata serve`.

use std::path::PathBuf;

use crate::config::Settings;
use crate::daemon::Daemon;

/// The addresses to listen on.
#[derive(clap::Args)]
pub struct Addresses {
    /// The address to listen on for viewers' HTTP requests [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<String>,
    /// The address to listen on for the dashboard, metrics and admin API [default: 127.0.0.1:9480]
    #[arg(long, value_name = "ADDRESS")]
    admin: Option<String>,
    /// The address to listen on for Real Time Streaming Protocol (RTSP) clients [default: off; in the demo, 127.0.0.1:8554]
    #[arg(long, value_name = "ADDRESS")]
    pub rtsp: Option<String>,
}

#[derive(clap::Args)]
pub struct Options {
    /// The settings file [default: ./proxy.toml, if it exists]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The URL of the origin, the HTTP server that has the videos
    #[arg(long, value_name = "URL")]
    origin: Option<String>,
    #[command(flatten)]
    addresses: Addresses,
    /// The cache directory [default: ./strata-cache]
    #[arg(long, value_name = "DIR")]
    cache_dir: Option<String>,
    /// The maximum disk space to use, such as 512MiB or 250GB [default: 10GiB]
    #[arg(long, value_name = "SIZE")]
    cache_size: Option<String>,
    /// The maximum total bandwidth from origins, in bit/s, such as 16M, or auto to measure it [default: unlimited]
    #[arg(long, value_name = "RATE")]
    link_rate: Option<String>,
    /// The cache eviction policy: adaptive, segment, lru, prefix-suffix, mcw or planned [default: adaptive]
    #[arg(long, value_name = "NAME")]
    policy: Option<String>,
}

/// The flags that were given, under the keys of their settings.
pub(super) fn given<const N: usize>(
    flags: [(&'static str, &Option<String>); N],
) -> Vec<(&'static str, String)> {
    flags
        .into_iter()
        .filter_map(|(key, value)| Some((key, value.clone()?)))
        .collect()
}

impl Addresses {
    pub fn flags(&self) -> Vec<(&'static str, String)> {
        given([
            ("listen", &self.listen),
            ("admin", &self.admin),
            ("rtsp.listen", &self.rtsp),
        ])
    }
}

impl Options {
    pub fn settings(&self) -> anyhow::Result<Settings> {
        let own = given([
            ("origin", &self.origin),
            ("cache.dir", &self.cache_dir),
            ("cache.size", &self.cache_size),
            ("link.rate", &self.link_rate),
            ("policy", &self.policy),
        ]);
        Ok(Settings::load(
            self.config.as_deref(),
            &[own, self.addresses.flags()].concat(),
        )?)
    }
}

pub async fn run(mut options: Options) -> anyhow::Result<()> {
    // If the file is gone at a reload, that is an error and not a return to the defaults.
    options.config = options.config.or_else(Settings::default_file);
    Daemon::start(&options.settings()?)
        .await?
        .run(|| options.settings())
        .await;
    Ok(())
}
