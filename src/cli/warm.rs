//! `strata warm`.

use anyhow::{bail, ensure};
use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};

use super::client::{self, AdminClient};
use crate::admin::api::{WarmLine, WarmRequest};
use crate::ops::WarmProgress;

#[derive(clap::Args)]
pub struct Options {
    /// URLs as viewers use them, or paths
    #[arg(required = true, value_name = "URL")]
    urls: Vec<String>,
    #[command(flatten)]
    client: client::Options,
}

/// One failure does not stop the rest.
pub async fn run(options: Options) -> anyhow::Result<()> {
    let client = options.client.connect()?;
    let mut failures = 0;
    for url in &options.urls {
        match warm(&client, url).await {
            Ok(bytes) => super::say(format_args!("{url}: {} cached", HumanBytes(bytes))),
            Err(error) if options.urls.len() == 1 => bail!("{url}: {error:#}"),
            Err(error) => {
                eprintln!("strata: {url}: {error:#}");
                failures += 1;
            }
        }
    }
    ensure!(
        failures == 0,
        "{failures} of {} could not be warmed",
        options.urls.len()
    );
    Ok(())
}

async fn warm(client: &AdminClient, url: &str) -> anyhow::Result<u64> {
    let style = ProgressStyle::with_template(
        "{msg} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}",
    )?;
    let bar = ProgressBar::no_length()
        .with_style(style)
        .with_message(url.to_owned())
        .with_finish(ProgressFinish::AndClear);
    let mut lines = client
        .post("/api/warm", &WarmRequest { url: url.into() })
        .await?;
    loop {
        match lines.next().await? {
            WarmLine::Failed(failed) => bail!("{}", failed.error),
            WarmLine::Progress(WarmProgress {
                read,
                cached: Some(cached),
                ..
            }) => {
                ensure!(
                    cached >= read,
                    "the cache has room for only {} of {}",
                    HumanBytes(cached),
                    HumanBytes(read)
                );
                return Ok(cached);
            }
            WarmLine::Progress(WarmProgress { read, total, .. }) => {
                bar.set_length(total.unwrap_or(read));
                bar.set_position(read);
            }
        }
    }
}
