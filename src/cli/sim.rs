//! `strata sim`.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use indicatif::{DecimalBytes, ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

use super::serve::given;
use super::{input_name, read_lines, say, write_file};
use crate::config::{LinkRate, Settings};
use crate::plot;
use crate::sim::generate::WorkloadName;
use crate::sim::trace::TraceReader;
use crate::sim::{self, ReplayResults, Reservations, Run, SimPolicy, Workload, papers};
use crate::units::Size;

/// The sizes that a plot adds, as multiples of the one given.
const SWEEP: [f64; 4] = [0.25, 0.5, 1.5, 2.0];

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("input").required(true)))]
pub struct Options {
    /// Access logs of strata, nginx, Apache, Caddy, Squid or CloudFront, or traces in CSV. They may be
    /// gzipped and in any order, and - is standard input
    #[arg(long, value_name = "FILE", group = "input", num_args = 1..)]
    trace: Vec<PathBuf>,
    /// Replay a built-in workload, which has its own default cache size, link rate and warm-up
    #[arg(long, value_name = "NAME", group = "input", ignore_case = true)]
    workload: Option<WorkloadName>,
    /// Repeat the experiments of the research papers behind strata, and write papers.md and its charts into this directory
    #[arg(long, value_name = "DIR", group = "input")]
    papers: Option<PathBuf>,
    /// The cache policies to compare: any of adaptive, segment, prefix-suffix, lru, mcw, slice-lru, s3-fifo, lru-2 and planned,
    /// separated by commas [default: the first seven]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    policy: Vec<SimPolicy>,
    /// The cache size to simulate, such as 512MiB or 250GB [default: 10GiB]
    #[arg(long, value_name = "SIZE")]
    cache_size: Option<Size>,
    /// Use the first N requests to warm the cache, and exclude them from the results
    #[arg(long, value_name = "N")]
    warmup: Option<usize>,
    /// The random seed for a built-in workload
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// The bandwidth of the link to the origin, in bit/s, such as 16M, or unlimited
    #[arg(long, value_name = "RATE")]
    link_rate: Option<String>,
    /// What happens to a new viewer when the link is full: negotiate (offer a lower quality), queue or refuse
    #[arg(long, value_name = "NAME")]
    when_full: Option<String>,
    /// How much link bandwidth each viewer reserves [default: fixed for a built-in workload, floor for a trace]
    #[arg(long, value_name = "NAME", ignore_case = true)]
    reservations: Option<Reservations>,
    /// The order of viewers who wait for bandwidth: arrival, resource (lowest bitrate first) or revenue
    #[arg(long, value_name = "NAME")]
    queue_order: Option<String>,
    /// The maximum time that a viewer waits for bandwidth, such as 5m
    #[arg(long, value_name = "TIME")]
    queue_timeout: Option<String>,
    /// The share of the link that is kept for viewers of partly cached titles, such as 10%
    #[arg(long, value_name = "SHARE")]
    trunk: Option<String>,
    /// What to serve if a title has both layers and single-layer files: layers, versions, or the heuristic mixed-1 or mixed-2
    #[arg(long, value_name = "NAME")]
    prefer: Option<String>,
    /// The algorithm for `--policy planned`: popularity, revenue, revenue-density, best, fgs or mixed
    #[arg(long, value_name = "NAME")]
    planner: Option<String>,
    /// Take all other settings from this file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Write an SVG chart of the results, from a quarter of the cache size to twice the cache size
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct PolicyResult<'a> {
    policy: String,
    #[serde(flatten)]
    figures: &'a ReplayResults,
}

/// The first policy's figures stand at the top too.
#[derive(Serialize)]
struct SimOutput<'a> {
    #[serde(flatten)]
    first: &'a PolicyResult<'a>,
    cache_size: u64,
    policies: &'a [PolicyResult<'a>],
}

impl Options {
    /// The workload, the settings for it, and its warm-up.
    fn load(&self) -> anyhow::Result<(Workload, Settings, usize)> {
        let flags = given([
            ("link.rate", &self.link_rate),
            ("admission.when_full", &self.when_full),
            ("admission.queue_order", &self.queue_order),
            ("admission.queue_timeout", &self.queue_timeout),
            ("admission.trunk", &self.trunk),
            ("viewing.prefer", &self.prefer),
            ("plan.planner", &self.planner),
        ]);
        let mut settings = self.config.as_deref().map_or_else(
            || Settings::from_flags(&flags),
            |file| Settings::load(Some(file), &flags),
        )?;
        let (link, mut warmup) = (settings.link.rate, 0);
        let workload = if let Some(name) = self.workload {
            let (workload, setting) = name.generate(self.seed);
            setting.apply(&mut settings);
            warmup = setting.warmup;
            workload
        } else {
            read_traces(&self.trace, &settings)?
        };
        settings.cache.size = self.cache_size.unwrap_or(settings.cache.size);
        if self.link_rate.is_some() {
            settings.link.rate = link;
        }
        ensure!(
            settings.link.rate != LinkRate::Auto,
            "a simulation cannot measure an auto link rate; set --link-rate to a value such as 16M"
        );
        let (warmup, count) = (self.warmup.unwrap_or(warmup), workload.request_count());
        ensure!(
            warmup < count,
            "a warm-up of {warmup} leaves none of the {count} requests; lower --warmup"
        );
        Ok((workload, settings, warmup))
    }
}

fn read_traces(paths: &[PathBuf], settings: &Settings) -> anyhow::Result<Workload> {
    let mut reader = TraceReader::new(settings);
    for path in paths {
        read_lines(path, |lines| reader.read(&input_name(path), lines))?;
    }
    for remark in reader.remarks() {
        eprintln!("strata: {remark}");
    }
    Ok(reader.finish()?)
}

fn progress_bar(length: u64) -> anyhow::Result<ProgressBar> {
    let style = ProgressStyle::with_template("{wide_bar} {percent}% {eta}")?;
    Ok(ProgressBar::new(length)
        .with_style(style)
        .with_finish(ProgressFinish::AndClear))
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    if let Some(folder) = &options.papers {
        return write_papers(folder);
    }
    let (workload, settings, warmup) = options.load()?;
    let sim_policies = if options.policy.is_empty() {
        &SimPolicy::USUAL[..]
    } else {
        &options.policy
    };
    let reservations = options.reservations.unwrap_or(match options.workload {
        Some(_) => Reservations::Fixed,
        None => Reservations::Floor,
    });
    let mut runs: Vec<_> = sim_policies
        .iter()
        .map(|&sim_policy| Run {
            workload: &workload,
            settings: settings.clone(),
            sim_policy,
            warmup,
            reservations,
        })
        .collect();
    let sweep = if options.svg.is_some() {
        &SWEEP[..]
    } else {
        &[]
    };
    for factor in sweep {
        runs.extend_from_within(..sim_policies.len());
        let size = Size((settings.cache.size.0 as f64 * factor) as u64);
        runs.iter_mut()
            .rev()
            .take(sim_policies.len())
            .for_each(|run| run.settings.cache.size = size);
    }
    let bar = progress_bar((runs.len() * workload.request_count()) as u64)?;
    let figures = sim::replay_all(&runs, &|count| bar.inc(count))?;
    drop(bar);

    if let Some(path) = &options.svg {
        write_file(path, &plot::svg(&sim::charts(&runs, &figures)))?;
    }
    let entries: Vec<_> = sim_policies
        .iter()
        .zip(&figures)
        .map(|(sim_policy, figures)| PolicyResult {
            policy: sim_policy.to_string(),
            figures,
        })
        .collect();
    if options.json {
        say(serde_json::to_string_pretty(&SimOutput {
            first: &entries[0],
            cache_size: settings.cache.size.0,
            policies: &entries,
        })?);
    } else {
        print_table(&runs[0], &entries);
    }
    Ok(())
}

fn print_table(run: &Run<'_>, entries: &[PolicyResult<'_>]) {
    let (workload, link) = (run.workload, run.settings.link.rate);
    say(format_args!(
        "{} requests, {} of them warm-up, for {} titles of {} in all",
        workload.request_count(),
        run.warmup,
        workload.title_count(),
        DecimalBytes(workload.library_size())
    ));
    let link_text = if let LinkRate::Fixed(rate) = link {
        rate.to_string()
    } else {
        "unlimited".into()
    };
    say(format_args!(
        "Cache {}, link {link_text}\n",
        DecimalBytes(run.settings.cache.size.0)
    ));
    let link_columns = if link == LinkRate::Unlimited { 0 } else { 4 };
    let print = |name: &str, cells: [String; 7]| {
        say(format_args!(
            "{name:<14}{}",
            cells[..3 + link_columns]
                .iter()
                .map(|cell| format!("{cell:>15}"))
                .collect::<String>()
        ))
    };
    print(
        "policy",
        [
            "byte hit ratio",
            "delayed starts",
            "from origin",
            "refused",
            "lower quality",
            "queued",
            "revenue",
        ]
        .map(Into::into),
    );
    for PolicyResult {
        policy,
        figures: own,
    } in entries
    {
        let share = |share: f64| format!("{:.1}%", 100.0 * share);
        print(
            policy,
            [
                share(own.byte_hit_ratio),
                share(own.delayed_start_ratio),
                DecimalBytes(own.origin_bytes).to_string(),
                share(own.blocking),
                share(own.lowered_ratio),
                share(own.queued_ratio),
                share(own.revenue_share),
            ],
        );
    }
    if link != LinkRate::Unlimited
        && workload
            .titles
            .iter()
            .all(|title| title.layers[0].rate.0 == 0)
    {
        say("\nNo title has a known bitrate, so no viewer reserves bandwidth or is refused.");
    }
}

fn write_papers(folder: &Path) -> anyhow::Result<()> {
    std::fs::create_dir_all(folder.join(papers::PLOTS))
        .with_context(|| format!("cannot write to {}", folder.display()))?;
    let bar = progress_bar(papers::STUDIES.len() as u64)?;
    for (name, text) in papers::write(&Settings::from_flags(&[])?, || bar.inc(1))? {
        write_file(&folder.join(name), &text)?;
    }
    Ok(())
}
