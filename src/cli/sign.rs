//! `strata sign`.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, anyhow};
use url::{Position, Url};

use crate::admin::api::locate;
use crate::config::Settings;
use crate::gateway::sign_link;
use crate::media::packed::folder_as_stream;
use crate::origin::{Origins, Pacer};

#[derive(clap::Args)]
pub struct Options {
    /// The URL to sign, as viewers request it, or its path
    url: String,
    /// How long the signed URL stays valid, such as 30m or 7d
    #[arg(long, value_name = "DURATION", default_value = "6h", value_parser = humantime::parse_duration)]
    expires: Duration,
    /// Make the signature valid for everything under the URL's directory, as HLS and DASH need
    #[arg(long)]
    folder: bool,
    /// The settings file [default: ./proxy.toml, if it exists]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    let settings = Settings::load(options.config.as_deref(), &[])?;
    let origins = Origins::new(&settings, &Arc::new(Pacer::new(&settings, Arc::default())))?;
    let (host, target) = locate(&options.url).map_err(|problem| anyhow!(problem))?;
    let target = folder_as_stream(&target);
    let origin = origins.route(host.as_deref().unwrap_or_default(), &target);
    let secret = origin.and_then(|origin| origin.settings.link_secrets.first());
    let secret =
        secret.with_context(|| format!("no origin with link_secrets serves {}", options.url))?;
    let expires = SystemTime::now()
        .checked_add(options.expires)
        .context("--expires is too long")?;
    let link = sign_link(secret, &target, expires, options.folder)
        .context("--folder needs a URL inside a directory, not at the root")?;
    let site = Url::parse(&options.url).map(|url| url[..Position::BeforePath].to_owned());
    super::say(format_args!("{}{link}", site.unwrap_or_default()));
    Ok(())
}
