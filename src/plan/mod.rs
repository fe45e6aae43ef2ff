//! Decides in advance what a cache should hold, from known demand. Pure: no files and no clock.
//!
//! A [`DemandCatalog`] goes to one of the planners (`layers`, `mixed`, `fgs`), which gives each title a
//! [`Allocation`]. `score` says what that earns on a link, by the loss model in `blocking`.

pub mod blocking;
mod catalog;
mod demand;
pub mod fgs;
pub mod layers;
pub mod mixed;
mod report;
mod score;
pub mod streams;
#[cfg(test)]
mod tests;

use crate::config::PlannerName;
use crate::units::{Rate, Size};
use layers::Heuristic;

pub use catalog::{DemandCatalog, LayerDemand, TitleDemand};
pub use demand::{DemandEstimator, Estimate};
pub use report::{Baselines, PlanReport};
pub use score::{Score, score};

/// Stands in for the rate of a title that states none.
pub const ASSUMED_RATE: Rate = Rate(2_000_000);

/// What there is to plan with.
#[derive(Clone, Copy, Debug)]
pub struct Resources {
    pub cache: Size,
    /// `None` if it is unlimited.
    pub link: Option<Rate>,
}

impl Resources {
    fn cache_bits(self) -> f64 {
        self.cache.0 as f64 * 8.0
    }
}

/// What is cached of one title, and so how it is served.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Allocation {
    /// So many complete layers.
    Layers(usize),
    /// A bit for each quality whose version is cached. The others are streamed as versions too.
    Versions(u64),
    Portion(fgs::CachedPortion),
}

impl Allocation {
    /// The rate that a request for the quality at `index` takes from the link.
    pub fn need(self, title: &TitleDemand, index: usize) -> f64 {
        match self {
            Self::Layers(cached) => title.layers[cached.min(index + 1)..=index]
                .iter()
                .map(|layer| layer.rate)
                .sum(),
            Self::Versions(cached) if cached >> index & 1 == 1 => 0.0,
            Self::Versions(_) => title.version_rate(index),
            Self::Portion(portion) => {
                portion.missing_bits(title, title.rate(index + 1).min(portion.cap))
                    / title.watched_seconds()
            }
        }
    }

    /// For how long it takes that.
    fn seconds(self, title: &TitleDemand) -> f64 {
        if matches!(self, Self::Portion(_)) {
            title.watched_seconds()
        } else {
            title.seconds
        }
    }

    /// The share of the layer at `index` that is cached, from its start.
    pub fn share_of_layer(self, title: &TitleDemand, index: usize) -> f64 {
        match self {
            Self::Layers(cached) => f64::from(index < cached),
            Self::Versions(_) => 0.0,
            Self::Portion(portion) => {
                portion.share_between(title, title.rate(index), title.rate(index + 1))
            }
        }
    }

    pub fn has_version(self, index: usize) -> bool {
        matches!(self, Self::Versions(cached) if cached >> index & 1 == 1)
    }

    /// The cached share of each layer, and then of each version that the title has.
    pub fn shares(self, title: &TitleDemand) -> impl Iterator<Item = f64> {
        let indexes = || 0..title.layers.len();
        let versions = indexes().filter(|index| title.layers[*index].version_rate.is_some());
        indexes()
            .map(move |index| self.share_of_layer(title, index))
            .chain(versions.map(move |index| f64::from(self.has_version(index))))
    }

    /// Whether a request for a quality had better get layers than a version, if it matters.
    pub fn prefers_layers(self) -> Option<bool> {
        (self != Self::Layers(0)).then_some(!matches!(self, Self::Versions(_)))
    }

    /// The rate above which no client is served.
    pub fn cap(self) -> Option<Rate> {
        if let Self::Portion(portion) = self {
            Some(Rate(portion.cap.ceil() as u64))
        } else {
            None
        }
    }

    pub fn bits(self, title: &TitleDemand) -> f64 {
        let rate = |(index, layer): (usize, &LayerDemand)| {
            layer.rate * self.share_of_layer(title, index)
                + if self.has_version(index) {
                    title.version_rate(index)
                } else {
                    0.0
                }
        };
        title.layers.iter().enumerate().map(rate).sum::<f64>() * title.seconds
    }
}

/// A holding for each title of the catalog.
pub fn plan(
    planner: PlannerName,
    catalog: &DemandCatalog,
    resources: Resources,
) -> Vec<Allocation> {
    match planner {
        PlannerName::Popularity => layers::pack(catalog, resources, Heuristic::Popularity),
        PlannerName::Revenue => layers::pack(catalog, resources, Heuristic::Revenue),
        PlannerName::RevenueDensity => layers::pack(catalog, resources, Heuristic::RevenueDensity),
        PlannerName::Best => layers::best(catalog, resources),
        PlannerName::Fgs => fgs::plan(
            &catalog.titles,
            resources.cache_bits(),
            resources.link.map(|link| link.0 as f64),
        )
        .into_iter()
        .map(Allocation::Portion)
        .collect(),
        PlannerName::Mixed => mixed::pack(catalog, resources, mixed::Strategy::Mixed),
    }
}
