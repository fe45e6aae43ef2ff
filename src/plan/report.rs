//! A plan as people and programs read it.

use std::collections::BTreeMap;

use serde::Serialize;

use super::fgs::{self, Portion};
use super::mixed::{self, Strategy};
use super::streams::{self, LinkUse};
use super::{Catalog, Holding, Resources, Score, Title, score};
use crate::config::PlannerName;

#[derive(Clone, Serialize)]
pub struct Report {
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
    pub portions: BTreeMap<String, Streams>,
    /// For `fgs`: the mean share of their bandwidth at which clients are served.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub utility: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub baselines: Option<Baselines>,
}

#[derive(Clone, Serialize)]
pub struct Streams {
    #[serde(flatten)]
    pub portion: Portion,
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

fn portions(holdings: &[Holding]) -> Vec<Portion> {
    holdings
        .iter()
        .filter_map(|holding| {
            if let Holding::Portion(portion) = holding {
                Some(*portion)
            } else {
                None
            }
        })
        .collect()
}

impl Report {
    pub fn new(
        planner: PlannerName,
        catalog: &Catalog,
        resources: Resources,
        holdings: &[Holding],
    ) -> Self {
        let all = || catalog.titles.iter().zip(holdings);
        let whole_layers = |title: &Title, holding: Holding| {
            (0..title.layers.len())
                .take_while(|index| holding.share_of_layer(title, *index) == 1.0)
                .count()
        };
        let versions = |title: &Title, holding: Holding| {
            (1..=title.layers.len())
                .filter(|quality| holding.has_version(quality - 1))
                .collect::<Vec<_>>()
        };
        let streams = |(title, portion): (&Title, Portion)| {
            let rates = fgs::classes(title)
                .map(|(rate, _)| rate.min(portion.cap).round())
                .collect();
            (title.name.clone(), Streams { portion, rates })
        };
        Self {
            planner: planner.to_string(),
            cache_size: resources.cache.0,
            link_rate: resources.link.map(|link| link.0),
            score: score(catalog, holdings, resources.link),
            cached_bytes: (all()
                .map(|(title, holding)| holding.bits(title))
                .sum::<f64>()
                / 8.0) as u64,
            cached: all()
                .map(|(title, holding)| (title.name.clone(), whole_layers(title, *holding)))
                .collect(),
            versions: all()
                .map(|(title, holding)| (title, versions(title, *holding)))
                .filter(|(_, own)| !own.is_empty())
                .map(|(title, own)| (title.name.clone(), own))
                .collect(),
            portions: catalog
                .titles
                .iter()
                .zip(portions(holdings))
                .map(streams)
                .collect(),
            utility: (planner == PlannerName::Fgs)
                .then(|| fgs::utility(&catalog.titles, &portions(holdings))),
            baselines: None,
        }
    }
}

impl Baselines {
    pub fn of(
        planner: PlannerName,
        catalog: &Catalog,
        resources: Resources,
        holdings: &[Holding],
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
                        .zip(holdings)
                        .map(|(title, holding)| (title, holding.bits(title))),
                ),
            }),
            _ => None,
        }
    }
}
