//! `strata warm`.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};

use super::client::{self, AdminClient};
use super::say;
use crate::admin::url_list::parse_list;
use crate::admin::warming::{QueueRequest, WarmLine, WarmRequest};
use crate::input;
use crate::ops::{HeaderLine, LACKS_KEYS, WarmProgress, WarmingReport};
use crate::text::read_text;

const LARGEST_LIST: u64 = 2 << 20;

#[derive(clap::Args)]
pub struct Options {
    /// The URLs to fetch, as viewers request them, or their paths
    #[arg(required_unless_present_any = ["list", "status"], value_name = "URL")]
    urls: Vec<String>,
    /// Also read URLs from this file, one per line (- is standard input)
    #[arg(long, value_name = "FILE")]
    list: Option<PathBuf>,
    /// Protect the titles from eviction, up to the limit set by `cache.pin_share`
    #[arg(long)]
    pin: bool,
    /// Send this header to the origin, such as "Cookie: session=…" for titles behind a login. May be
    /// repeated
    #[arg(long = "header", short = 'H', value_name = "HEADER")]
    headers: Vec<HeaderLine>,
    /// Queue the URLs and return immediately. The proxy's queue survives restarts and outages
    #[arg(long)]
    queue: bool,
    /// Queue the URLs, and fetch them only during the hours set by `link.off_peak`
    #[arg(long)]
    off_peak: bool,
    /// Remove the URLs from the queue, and unpin them. Cached data is not purged
    #[arg(long, visible_alias = "unpin", conflicts_with_all = ["pin", "queue", "off_peak"])]
    cancel: bool,
    /// Show the queue and the pinned titles
    #[arg(long, conflicts_with_all = ["urls", "list", "pin", "queue", "off_peak", "cancel"])]
    status: bool,
    #[command(flatten)]
    client: client::Options,
}

/// One failure does not stop the rest.
pub async fn run(options: Options) -> anyhow::Result<()> {
    let Options {
        mut urls,
        pin,
        off_peak,
        headers,
        ..
    } = options;
    if let Some(list) = &options.list {
        urls.extend(read_list(list).with_context(|| format!("cannot read {}", list.display()))?);
    }
    let mut seen = HashSet::new();
    urls.retain(|url| seen.insert(url.clone()));
    let client = options.client.connect()?;
    if options.status {
        print_status(&client.get("/api/warming").await?);
        return Ok(());
    }
    if options.queue || off_peak {
        let count = urls.len();
        client
            .post(
                "/api/warming",
                &QueueRequest {
                    urls,
                    pin,
                    off_peak,
                    headers,
                },
            )
            .await?;
        say(format_args!(
            "{count} queued; `strata warm --status` shows their progress"
        ));
        return Ok(());
    }
    let mut failures = 0;
    for url in &urls {
        let request = WarmRequest {
            url: url.clone(),
            pin,
            headers: headers.clone(),
        };
        let outcome = if options.cancel {
            let cancelled = client.post("/api/warming/cancel", &request).await;
            cancelled.map(|_| "no longer queued or pinned".into())
        } else {
            let (warmed, and_pinned) = (
                warm(&client, &request).await,
                if pin { " and pinned" } else { "" },
            );
            warmed.map(|bytes| format!("{} cached{and_pinned}", HumanBytes(bytes)))
        };
        match outcome {
            Ok(done) => say(format_args!("{url}: {done}")),
            Err(error) if urls.len() == 1 => bail!("{url}: {error:#}"),
            Err(error) => {
                eprintln!("strata: {url}: {error:#}");
                failures += 1;
            }
        }
    }
    let verb = if options.cancel {
        "cancelled"
    } else {
        "warmed"
    };
    ensure!(
        failures == 0,
        "{failures} of {} could not be {verb}",
        urls.len()
    );
    Ok(())
}

fn read_list(path: &Path) -> anyhow::Result<Vec<String>> {
    parse_list(&read_text(input::open(path)?, LARGEST_LIST)?)
}

fn print_status(report: &WarmingReport) {
    for order in &report.queue {
        let detail = match (&order.progress, &order.error) {
            (Some(progress), _) => format!(", {} so far", HumanBytes(progress.read)),
            (None, Some(error)) => format!(": {error}"),
            (None, None) => String::new(),
        };
        say(format_args!("{}: {}{detail}", order.url, order.state));
    }
    for pin in &report.pins {
        let state = if pin.is_held {
            "pinned"
        } else {
            "not pinned (exceeds cache.pin_share)"
        };
        say(format_args!(
            "{}: {state}, {}",
            pin.url,
            HumanBytes(pin.bytes)
        ));
    }
    let pinned = report
        .pins
        .iter()
        .filter(|pin| pin.is_held)
        .map(|pin| pin.bytes)
        .sum();
    let failed = report
        .queue
        .iter()
        .filter(|order| order.state == "failed")
        .count();
    say(format_args!(
        "{} in the queue, {failed} failed; pinned titles use {} of {}",
        report.queue.len() - failed,
        HumanBytes(pinned),
        HumanBytes(report.pin_limit)
    ));
}

async fn warm(client: &AdminClient, request: &WarmRequest) -> anyhow::Result<u64> {
    let style = ProgressStyle::with_template(
        "{msg} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}",
    )?;
    let bar = ProgressBar::no_length()
        .with_style(style)
        .with_message(request.url.clone())
        .with_finish(ProgressFinish::AndClear);
    let mut lines = client.post("/api/warm", request).await?;
    loop {
        match lines.next().await? {
            WarmLine::Failed(failed) => bail!("{}", failed.error),
            WarmLine::Progress(WarmProgress {
                read,
                cached: Some(cached),
                skipped,
                ..
            }) => {
                ensure!(
                    cached >= read,
                    "the cache has room for only {} of {}",
                    HumanBytes(cached),
                    HumanBytes(read)
                );
                if skipped > 0 {
                    bar.suspend(|| eprintln!("strata: {}: {LACKS_KEYS}", request.url));
                }
                return Ok(cached);
            }
            WarmLine::Progress(WarmProgress { read, total, .. }) => {
                bar.set_length(total.unwrap_or(read));
                bar.set_position(read);
            }
        }
    }
}
