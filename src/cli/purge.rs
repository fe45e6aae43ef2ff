//! `strata purge`.

use indicatif::HumanBytes;

use super::client;
use crate::admin::api::{PurgeOutcome, PurgeRequest};
use crate::cache::Purged;

#[derive(clap::Args)]
pub struct Options {
    /// URLs as viewers use them, or paths, which apply to every origin
    #[arg(required = true, value_name = "URL")]
    urls: Vec<String>,
    /// Remove everything whose URL starts with one of them
    #[arg(long, conflicts_with = "title")]
    prefix: bool,
    /// Remove everything that belongs to their titles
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
            eprintln!("strata: there are no wildcards; leave out the * and give --prefix");
        }
        anyhow::ensure!(
            fleet_told != Some(false),
            "Redis is away, so the other nodes still have it; this node tells them when Redis is back"
        );
    }
    Ok(())
}
