//! A plan as people and programs read it.

use std::collections::BTreeMap;

use serde::Serialize;

use super::fgs::{self, CachedPortion};
use super::mixed::{self, Strategy};
use super::streams::{self, LinkUse};
use super::{Allocation, DemandCatalog, Resources, Score, TitleDemand, score};
use crate::config::PlannerName;

#[derive(Clone, Serialize)]
pub struct PlanReport {
    pub planner: String,
    pub cache_size: u64,
    pub link_rate: Option<u64>,
    #[serde(flatten)]
    pub score: Score,
    pub cached_bytes: u64,
    /// For each title, how many of its layers are cached whole.
    pub cached: BTreeMap<String, usize>,
    /// For the titles that have any, the qualities whose versions are cached.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub versions: BTreeMap<String, Vec<usize>>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub portions: BTreeMap<String, FgsStreams>,
    /// For `fgs`: the mean share of their bandwidth at which clients are served.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub utility: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub baselines: Option<Baselines>,
}

#[derive(Clone, Serialize)]
pub struct FgsStreams {
    #[serde(flatten)]
    pub portion: CachedPortion,
    /// For each class.
    pub rates: Vec<f64>,
}

/// What simpler methods would make of the same resources.
#[derive(Clone, Serialize)]
#[serde(untagged)]
pub enum Baselines {
    Fgs {
        even_split_utility: f64,
        link_use: LinkUse,
    },
    Mixed {
        versions_revenue_share: f64,
        layers_revenue_share: f64,
    },
}

fn portions(allocations: &[Allocation]) -> Vec<CachedPortion> {
    allocations
        .iter()
        .filter_map(|allocation| {
            if let Allocation::Portion(portion) = allocation {
                Some(*portion)
            } else {
                None
            }
        })
        .collect()
}

impl PlanReport {
    pub fn new(
        planner: PlannerName,
        catalog: &DemandCatalog,
        resources: Resources,
        allocations: &[Allocation],
    ) -> Self {
        let all = || catalog.titles.iter().zip(allocations);
        let whole_layers = |title: &TitleDemand, allocation: Allocation| {
            (0..title.layers.len())
                .take_while(|index| allocation.share_of_layer(title, *index) == 1.0)
                .count()
        };
        let versions = |title: &TitleDemand, allocation: Allocation| {
            (1..=title.layers.len())
                .filter(|quality| allocation.has_version(quality - 1))
                .collect::<Vec<_>>()
        };
        let streams = |(title, portion): (&TitleDemand, CachedPortion)| {
            let rates = fgs::classes(title)
                .map(|(rate, _)| rate.min(portion.cap).round())
                .collect();
            (title.name.clone(), FgsStreams { portion, rates })
        };
        Self {
            planner: planner.to_string(),
            cache_size: resources.cache.0,
            link_rate: resources.link.map(|link| link.0),
            score: score(catalog, allocations, resources.link),
            cached_bytes: (all()
                .map(|(title, allocation)| allocation.bits(title))
                .sum::<f64>()
                / 8.0) as u64,
            cached: all()
                .map(|(title, allocation)| (title.name.clone(), whole_layers(title, *allocation)))
                .collect(),
            versions: all()
                .map(|(title, allocation)| (title, versions(title, *allocation)))
                .filter(|(_, own)| !own.is_empty())
                .map(|(title, own)| (title.name.clone(), own))
                .collect(),
            portions: catalog
                .titles
                .iter()
                .zip(portions(allocations))
                .map(streams)
                .collect(),
            utility: (planner == PlannerName::Fgs)
                .then(|| fgs::utility(&catalog.titles, &portions(allocations))),
            baselines: None,
        }
    }
}

impl Baselines {
    pub fn of(
        planner: PlannerName,
        catalog: &DemandCatalog,
        resources: Resources,
        allocations: &[Allocation],
    ) -> Option<Self> {
        let titles = &catalog.titles;
        let pure = |strategy| {
            score(
                catalog,
                &mixed::pack(catalog, resources, strategy),
                resources.link,
            )
            .revenue_share
        };
        let evenly = |link: crate::units::Rate| {
            fgs::utility(
                titles,
                &streams::split_evenly(titles, resources.cache_bits(), link.0 as f64),
            )
        };
        match planner {
            PlannerName::Mixed => Some(Self::Mixed {
                versions_revenue_share: pure(Strategy::Versions),
                layers_revenue_share: pure(Strategy::Layers),
            }),
            PlannerName::Fgs => Some(Self::Fgs {
                even_split_utility: resources.link.map_or(1.0, evenly),
                link_use: LinkUse::of(
                    titles
                        .iter()
                        .zip(allocations)
                        .map(|(title, allocation)| (title, allocation.bits(title))),
                ),
            }),
            _ => None,
        }
    }
}
