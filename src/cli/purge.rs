//! `strata purge`.

use indicatif::HumanBytes;

use super::client;
use crate::admin::api::{PurgeOutcome, PurgeRequest};
use crate::cache::Purged;
use crate::media::ContentKind;
use crate::target::path_of;

#[derive(clap::Args)]
pub struct Options {
    /// The URLs to purge, as viewers request them. A bare path applies to every origin
    #[arg(required = true, value_name = "URL")]
    urls: Vec<String>,
    /// Treat each URL as a prefix, and purge everything that starts with it
    #[arg(long, conflicts_with = "title")]
    prefix: bool,
    /// Purge each URL's whole title: the manifest, and every playlist and media file that it lists
    #[arg(long)]
    title: bool,
    #[command(flatten)]
    client: client::Options,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let client = options.client.connect()?;
    let scope = match (options.prefix, options.title) {
        (true, _) => PurgeRequest::Prefix,
        (_, true) => PurgeRequest::Title,
        _ => PurgeRequest::Url,
    };
    for url in options.urls {
        let PurgeOutcome {
            purged: Purged { objects, bytes },
            fleet_told,
        } = client
            .post("/api/purge", &scope(url.clone()))
            .await?
            .next()
            .await?;
        let plural = if objects == 1 { "" } else { "s" };
        super::say(format_args!(
            "{url}: purged {objects} object{plural}, {}",
            HumanBytes(bytes)
        ));
        if objects == 0 && url.ends_with('*') {
            eprintln!("strata: wildcards are not supported; remove the * and use --prefix");
        }
        if !options.prefix && !options.title && ContentKind::names_manifest(path_of(&url)) {
            eprintln!("strata: only the manifest was purged; add --title to purge its media too");
        }
        anyhow::ensure!(
            fleet_told != Some(false),
            "Redis is unavailable, so only this node was purged; the other nodes will be purged when Redis is back"
        );
    }
    Ok(())
}
