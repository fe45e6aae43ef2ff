//! The experiments that calculate, for known demand.

use fastrand::Rng;

use super::{PapersPage, percent, row};
use crate::config::{PlannerName, Settings};
use crate::plan::mixed::{self, Strategy};
use crate::plan::streams::{LinkUse, split_evenly};
use crate::plan::{self, DemandCatalog, Resources, Score, layers, score};
use crate::plot::Chart;
use crate::sim::ReplayError;
use crate::sim::catalogs::{self, POPULATIONS};
use crate::units::{Rate, Size};

const PLANNERS: [PlannerName; 4] = [
    PlannerName::Popularity,
    PlannerName::Revenue,
    PlannerName::RevenueDensity,
    PlannerName::Best,
];

pub fn resources(gigabytes: u64, megabits: u64) -> Resources {
    Resources {
        cache: Size(gigabytes * 1_000_000_000),
        link: Some(Rate(megabits * 1_000_000)),
    }
}

/// The mean of `measure` over so many catalogs, which are the same each time.
pub fn mean(
    count: u64,
    make: impl Fn(&mut Rng) -> DemandCatalog,
    measure: impl Fn(&DemandCatalog) -> f64,
) -> f64 {
    (0..count)
        .map(|seed| measure(&make(&mut Rng::with_seed(101 + seed))))
        .sum::<f64>()
        / count as f64
}

pub fn earned(planner: PlannerName, catalog: &DemandCatalog, resources: Resources) -> Score {
    score(
        catalog,
        &plan::plan(planner, catalog, resources),
        resources.link,
    )
}

pub fn layers(page: &mut PapersPage, _: &Settings) -> Result<(), ReplayError> {
    let over_catalogs = |count, measure: &dyn Fn(&DemandCatalog) -> f64| {
        mean(count, |random| catalogs::layered(random, 1000), measure)
    };
    let share = |count, planner, own| {
        over_catalogs(count, &|catalog| {
            earned(planner, catalog, own).revenue_share
        })
    };
    let rows = [(250, 10), (56, 150), (12, 10)].map(|(cache, link)| {
        row(
            format_args!("{cache} GB, {link} Mbit/s"),
            PLANNERS.map(|planner| share(100, planner, resources(cache, link))),
        )
    });
    page.rows("layers", rows);
    for (blank, own) in [
        ("negotiated_small", resources(12, 10)),
        ("negotiated_large", resources(560, 150)),
    ] {
        let gain = |score: Score| score.negotiated_revenue_share / score.revenue_share - 1.0;
        page.fill(
            blank,
            percent(over_catalogs(100, &|catalog| {
                gain(earned(PlannerName::RevenueDensity, catalog, own))
            })),
        );
    }
    let chart = |title: &str, x: &str, at: &[(u64, Resources)]| {
        let lines = PLANNERS.map(|planner| {
            (
                planner.to_string(),
                at.iter()
                    .map(|(x, own)| (*x as f64, share(10, planner, *own)))
                    .collect(),
            )
        });
        Chart {
            title: title.into(),
            x: x.into(),
            y: "Share of the revenue".into(),
            lines: lines.into(),
        }
    };
    page.plot(
        "layers",
        &[
            chart(
                "With a link of 10 Mbit/s",
                "Cache, GB",
                &[12, 56, 120, 250, 400, 560].map(|cache| (cache, resources(cache, 10))),
            ),
            chart(
                "With a cache of 56 GB",
                "Link, Mbit/s",
                &[10, 30, 60, 100, 150].map(|link| (link, resources(56, link))),
            ),
        ],
    );
    Ok(())
}

pub fn small_cases(page: &mut PapersPage, _: &Settings) -> Result<(), ReplayError> {
    let error = |planner, own: Resources| {
        mean(
            50,
            |random| catalogs::layered(random, 10),
            |catalog| {
                let optimum = layers::exhaustive(catalog, own, 20_000)
                    .expect("ten titles have few enough full plans");
                1.0 - earned(planner, catalog, own).revenue_share
                    / score(catalog, &optimum, own.link).revenue_share
            },
        )
    };
    let cells = |(cache, link)| {
        [format!("{cache} GB, {link} Mbit/s")]
            .into_iter()
            .chain(
                PLANNERS[..3]
                    .iter()
                    .map(|planner| percent(error(*planner, resources(cache, link)))),
            )
            .collect()
    };
    page.rows("small_cases", [(3, 3), (7, 3), (3, 15), (7, 15)].map(cells));
    Ok(())
}

/// The size of all titles at their highest rate, and what they take from the link uncached.
pub fn fgs_units(catalog: &DemandCatalog) -> (f64, f64) {
    let volume = catalog
        .titles
        .iter()
        .map(|title| title.top_rate() * title.seconds)
        .sum();
    (
        volume,
        LinkUse::of(catalog.titles.iter().map(|title| (title, 0.0))).uncached,
    )
}

/// For shares of those units.
pub fn fgs_utility(catalog: &DemandCatalog, cache: f64, link: f64) -> f64 {
    let (volume, backbone) = fgs_units(catalog);
    plan::fgs::utility(
        &catalog.titles,
        &plan::fgs::plan(&catalog.titles, cache * volume, Some(link * backbone)),
    )
}

/// Of one title: optimal, MaxLen, MaxRate and replicated.
pub fn fgs_backbone(catalog: &DemandCatalog, cache: f64) -> [f64; 4] {
    let own = LinkUse::of([(&catalog.titles[0], cache * fgs_units(catalog).0)]);
    [own.optimal, own.max_len, own.max_rate, own.replicated].map(|rate| rate / own.uncached)
}

pub fn fgs(page: &mut PapersPage, _: &Settings) -> Result<(), ReplayError> {
    let single = POPULATIONS.map(|(name, shares)| (name, catalogs::fgs_catalog(1, 0.0, shares)));
    page.rows(
        "fgs_backbone",
        single
            .iter()
            .map(|(name, catalog)| row(name, fgs_backbone(catalog, 0.3))),
    );
    page.rows(
        "fgs_utility",
        POPULATIONS
            .iter()
            .zip(&single)
            .map(|((name, shares), (_, one))| {
                let many = catalogs::fgs_catalog(100, 0.8, *shares);
                let (volume, backbone) = fgs_units(&many);
                let evenly = plan::fgs::utility(
                    &many.titles,
                    &split_evenly(&many.titles, 0.2 * volume, 0.1 * backbone),
                );
                row(
                    name,
                    [
                        fgs_utility(one, 0.3, 0.15),
                        evenly,
                        fgs_utility(&many, 0.2, 0.1),
                    ],
                )
            }),
    );
    let tenths = |first: u8, last: u8| (first..=last).map(|tenth| f64::from(tenth) / 10.0);
    let uniform = &single[0].1;
    let schemes = ["optimal", "MaxLen", "MaxRate", "replicated"]
        .iter()
        .enumerate()
        .map(|(at, name)| {
            (
                name.to_string(),
                tenths(0, 10)
                    .map(|cache| (cache, fgs_backbone(uniform, cache)[at]))
                    .collect(),
            )
        });
    let utilities = single.iter().map(|(name, catalog)| {
        (
            name.to_string(),
            tenths(0, 6)
                .map(|link| (link, fgs_utility(catalog, 0.3, link)))
                .collect(),
        )
    });
    page.plot(
        "fgs",
        &[
            Chart {
                title: "Uniform clients at full utility".into(),
                x: "Cache".into(),
                y: "Backbone".into(),
                lines: schemes.collect(),
            },
            Chart {
                title: "With a cache of 0.3".into(),
                x: "Backbone".into(),
                y: "Utility".into(),
                lines: utilities.collect(),
            },
        ],
    );
    Ok(())
}

const STRATEGIES: [(&str, Strategy); 3] = [
    ("versions", Strategy::Versions),
    ("layers", Strategy::Layers),
    ("mixed", Strategy::Mixed),
];

/// The share of requests that are served, for each strategy.
pub fn throughputs(count: u64, low: f64, overhead: f64) -> [f64; 3] {
    let own = resources(200, 150);
    STRATEGIES.map(|(_, strategy)| {
        mean(
            count,
            |random| catalogs::versions(random, low, overhead),
            |catalog| 1.0 - score(catalog, &mixed::pack(catalog, own, strategy), own.link).blocking,
        )
    })
}

pub fn versions(page: &mut PapersPage, _: &Settings) -> Result<(), ReplayError> {
    page.rows(
        "static_versions",
        [(1.0, 0.0), (0.4, 0.0), (0.4, 0.1), (0.4, 0.5), (0.0, 0.1)].map(|(low, overhead)| {
            row(
                format_args!("{low}, {overhead}"),
                throughputs(100, low, overhead),
            )
        }),
    );
    let charts = [0.1, 0.5].map(|overhead| {
        let points =
            [0.0, 0.2, 0.4, 0.6, 0.8, 1.0].map(|low| (low, throughputs(30, low, overhead)));
        let lines = STRATEGIES.iter().enumerate().map(|(at, (name, _))| {
            (
                name.to_string(),
                points.iter().map(|(low, own)| (*low, own[at])).collect(),
            )
        });
        Chart {
            title: format!("With an overhead of {overhead}"),
            x: "Share of requests for the low quality".into(),
            y: "Share served".into(),
            lines: lines.collect(),
        }
    });
    page.plot("versions", &charts);
    Ok(())
}
