//! `strata plan`.

use std::path::PathBuf;

use anyhow::ensure;
use indicatif::DecimalBytes;
use serde::Serialize;

use super::{client, read_lines, say, write_file};
use crate::config::{PlannerName, Value};
use crate::plan::{self, Allocation, Baselines, DemandCatalog, PlanReport, Resources, TitleDemand};
use crate::plot::{self, Chart};
use crate::units::{Rate, Size};

/// How many titles the table lists. The JSON has them all.
const LISTED: usize = 40;

/// The multiples of the cache and of the link that a plot shows.
const SWEEP: [f64; 7] = [0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0];

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("input").required(true)))]
pub struct Options {
    /// A CSV file of titles and their demand, with the columns title,layer,rate,seconds,requests_per_hour,revenue
    #[arg(long, value_name = "FILE", group = "input")]
    catalog: Option<PathBuf>,
    /// Use the demand recorded by the running proxy at this admin URL
    #[arg(long, value_name = "ADMIN_URL", group = "input")]
    from: Option<String>,
    /// The admin token [default: the `admin_token` setting, or STRATA_ADMIN_TOKEN]
    #[arg(long, requires = "from")]
    token: Option<String>,
    /// The cache size to plan for, such as 512MiB or 250GB
    #[arg(long, value_name = "SIZE")]
    cache_size: Size,
    /// The bandwidth of the link to the origin, in bit/s, such as 16M
    #[arg(long, value_name = "RATE")]
    link_rate: Rate,
    /// The planning algorithm: popularity, revenue, revenue-density, best, fgs (for fine-grained scalable video) or mixed
    #[arg(long, value_name = "NAME", default_value = "best", value_parser = PlannerName::parse)]
    planner: PlannerName,
    /// Write an SVG chart of the result against cache size and link bandwidth
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
}

/// What the planner's measure would be with twice as much of either.
#[derive(Serialize)]
struct Advice {
    measure: &'static str,
    with_twice_the_cache: f64,
    with_twice_the_link: f64,
    /// `cache`, `link`, `either` or `neither`.
    helps_more: &'static str,
}

#[derive(Serialize)]
struct PlanOutput<'a> {
    #[serde(flatten)]
    report: &'a PlanReport,
    advice: &'a Advice,
}

fn measure(report: &PlanReport) -> f64 {
    report.utility.unwrap_or(report.score.revenue_share)
}

impl Options {
    async fn catalog(&self) -> anyhow::Result<DemandCatalog> {
        if let Some(path) = &self.catalog {
            return read_lines(path, DemandCatalog::from_csv);
        }
        let client = client::Options {
            admin: self.from.clone(),
            token: self.token.clone(),
            config: None,
        }
        .connect()?;
        let catalog: DemandCatalog = client.get("/api/catalog").await?;
        ensure!(
            !catalog.titles.is_empty(),
            "the proxy has seen no viewings yet, so there is no demand to plan for"
        );
        ensure!(
            catalog.titles.iter().all(TitleDemand::is_valid),
            "the proxy's catalog is not valid"
        );
        Ok(catalog)
    }

    /// The plan for these multiples of the cache and of the link.
    fn plan(
        &self,
        catalog: &DemandCatalog,
        cache: f64,
        link: f64,
    ) -> (PlanReport, Vec<Allocation>, Resources) {
        let resources = Resources {
            cache: Size((self.cache_size.0 as f64 * cache) as u64),
            link: Some(self.link_rate.scaled(link)),
        };
        let allocations = plan::plan(self.planner, catalog, resources);
        (
            PlanReport::new(self.planner, catalog, resources, &allocations),
            allocations,
            resources,
        )
    }
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    ensure!(
        options.link_rate.0 >= 1000,
        "--link-rate is in bit/s and needs a unit, such as 100M"
    );
    let catalog = options.catalog().await?;
    let with = |cache, link| measure(&options.plan(&catalog, cache, link).0);
    let ((mut report, allocations, resources), [cache, link]) = std::thread::scope(|scope| {
        let doubled =
            [(2.0, 1.0), (1.0, 2.0)].map(|(cache, link)| scope.spawn(move || with(cache, link)));
        (
            options.plan(&catalog, 1.0, 1.0),
            doubled.map(|thread| thread.join().expect("planning does not panic")),
        )
    });
    report.baselines = Baselines::of(options.planner, &catalog, resources, &allocations);
    let advice = Advice {
        measure: if report.utility.is_some() {
            "utility"
        } else {
            "revenue_share"
        },
        with_twice_the_cache: cache,
        with_twice_the_link: link,
        helps_more: if cache.max(link) < measure(&report) + 0.0005 {
            "neither"
        } else if (cache - link).abs() < 0.0005 {
            "either"
        } else if cache > link {
            "cache"
        } else {
            "link"
        },
    };
    if let Some(path) = &options.svg {
        let lines = vec![
            (
                "more cache".into(),
                SWEEP.map(|factor| (factor, with(factor, 1.0))).into(),
            ),
            (
                "more bandwidth".into(),
                SWEEP.map(|factor| (factor, with(1.0, factor))).into(),
            ),
        ];
        let title = format!(
            "From {} and {}",
            DecimalBytes(options.cache_size.0),
            options.link_rate
        );
        write_file(
            path,
            &plot::svg(&[Chart {
                title,
                x: "Multiple of the given cache size or bandwidth".into(),
                y: advice.measure.replace('_', " "),
                lines,
            }]),
        )?;
    }
    if options.json {
        say(serde_json::to_string_pretty(&PlanOutput {
            report: &report,
            advice: &advice,
        })?);
    } else {
        print_allocations(&catalog, &allocations);
        print_summary(&report, &advice);
    }
    Ok(())
}

fn rate(rate: f64) -> String {
    if rate < 1e6 {
        format!("{:.0} kbit/s", rate / 1e3)
    } else {
        format!("{:.2} Mbit/s", rate / 1e6)
    }
}

fn share(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

fn describe(title: &TitleDemand, allocation: Allocation) -> String {
    let all = title.layers.len();
    match allocation {
        Allocation::Layers(cached) if cached == all => "all".into(),
        Allocation::Layers(cached) => format!("{cached} of {all} layers"),
        Allocation::Versions(_) => format!(
            "version {}",
            (1..=all)
                .filter(|quality| allocation.has_version(quality - 1))
                .map(|quality| quality.to_string())
                .collect::<Vec<_>>()
                .join(", ")
        ),
        Allocation::Portion(own) => {
            let is_even =
                title.prefix_seconds == 0.0 || rate(own.prefix_rate) == rate(own.suffix_rate);
            let prefix = format!(
                "{:.0} s at {}, then ",
                own.cached_seconds.min(title.prefix_seconds),
                rate(own.prefix_rate)
            );
            let prefix = if is_even { "" } else { &prefix };
            format!(
                "{prefix}{:.0} s at {}; served at up to {}",
                (own.cached_seconds - if is_even { 0.0 } else { title.prefix_seconds }).max(0.0),
                rate(own.suffix_rate),
                rate(own.cap)
            )
        }
    }
}

fn print_allocations(catalog: &DemandCatalog, allocations: &[Allocation]) {
    let requests = |title: &TitleDemand| {
        title
            .layers
            .iter()
            .map(|layer| layer.requests_per_hour)
            .sum::<f64>()
    };
    let mut cached: Vec<_> = catalog
        .titles
        .iter()
        .zip(allocations)
        .filter(|(title, allocation)| allocation.bits(title) > 0.0)
        .collect();
    cached.sort_by(|a, b| requests(b.0).total_cmp(&requests(a.0)));
    let width = cached
        .iter()
        .take(LISTED)
        .map(|(title, _)| title.name.chars().count())
        .fold(5, usize::max)
        .min(60);
    say(format_args!(
        "{:width$}  {:>10}  {:>10}  cached",
        "title", "requests/h", "size"
    ));
    for (title, allocation) in cached.iter().take(LISTED) {
        let (name, size) = (
            title.name.replace(char::is_control, " "),
            DecimalBytes((allocation.bits(title) / 8.0) as u64).to_string(),
        );
        say(format_args!(
            "{name:width$}  {:>10.2}  {size:>10}  {}",
            requests(title),
            describe(title, **allocation)
        ));
    }
    if cached.len() > LISTED {
        say(format_args!(
            "and {} more; --json lists them all",
            cached.len() - LISTED
        ));
    }
    say(format_args!(
        "\n{:<22}{} of {}",
        "Titles cached",
        cached.len(),
        catalog.titles.len()
    ));
}

fn print_summary(report: &PlanReport, advice: &Advice) {
    let (print, score) = (
        |name: &str, value: String| say(format_args!("{name:<22}{value}")),
        report.score,
    );
    print(
        "Cache used",
        format!(
            "{} of {}",
            DecimalBytes(report.cached_bytes),
            DecimalBytes(report.cache_size)
        ),
    );
    print(
        "Bandwidth needed",
        format!(
            "{} on average, of {}",
            rate(score.link_demand),
            rate(report.link_rate.unwrap_or(0) as f64)
        ),
    );
    print("Refused", format!("{} of requests", share(score.blocking)));
    print(
        "Revenue",
        format!(
            "{:.2} per hour: {} of the maximum, {} if refused viewers accept a lower quality",
            score.revenue_per_hour,
            share(score.revenue_share),
            share(score.negotiated_revenue_share)
        ),
    );
    match &report.baselines {
        Some(Baselines::Mixed {
            versions_revenue_share: versions,
            layers_revenue_share: layers,
        }) => print(
            "",
            format!(
                "{} with versions alone, {} with layers alone",
                share(*versions),
                share(*layers)
            ),
        ),
        Some(Baselines::Fgs {
            even_split_utility,
            link_use: own,
        }) => {
            print(
                "Utility",
                format!(
                    "{}; {} with the cache split evenly",
                    share(measure(report)),
                    share(*even_split_utility)
                ),
            );
            print(
                "Link for full utility",
                format!(
                    "{}; MaxLen {}, MaxRate {}, replicated streams {}",
                    rate(own.optimal),
                    rate(own.max_len),
                    rate(own.max_rate),
                    rate(own.replicated)
                ),
            );
        }
        None => {}
    }
    let what = if report.utility.is_some() {
        "utility"
    } else {
        "of the revenue"
    };
    print(
        "With twice the cache",
        format!("{} {what}", share(advice.with_twice_the_cache)),
    );
    print(
        "With twice the link",
        format!("{} {what}", share(advice.with_twice_the_link)),
    );
    say(match advice.helps_more {
        "cache" => "\nMore disk helps more than more bandwidth.",
        "link" => "\nMore bandwidth helps more than more disk.",
        "either" => "\nMore disk and more bandwidth help equally.",
        _ => "\nNeither twice the disk nor twice the bandwidth would help.",
    });
}
