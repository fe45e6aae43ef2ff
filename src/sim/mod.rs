//! Replays traffic against the daemon's own policies, planners, viewings and link, on a virtual clock.

mod caches;
mod catalogs;
mod distributions;
pub mod generate;
pub mod papers;
mod planning;
mod replay;
mod results;
mod rungs;
mod slices;
#[cfg(test)]
mod tests;
pub mod trace;
mod workload;

use std::str::FromStr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{fmt, io};

use crate::config::{PolicyName, Settings, choose};
use crate::geometry::Geometry;
use crate::plot::Chart;
use crate::policy::{self, CacheBudget};
use caches::{Segmented, SimCache};
use planning::SimPlanner;
use replay::Replay;
use slices::{Lru2, Replacement, S3Fifo, SliceLru, Sliced};

pub use results::ReplayResults;
pub use rungs::Reservations;
pub use workload::Workload;

/// One of strata's policies, or a general cache to compare them with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SimPolicy {
    Policy(PolicyName),
    SliceLru,
    S3Fifo,
    Lru2,
}

impl SimPolicy {
    pub const ADAPTIVE: Self = Self::Policy(PolicyName::Adaptive);

    /// Those that are compared unless others are asked for.
    pub const USUAL: [Self; 7] = [
        Self::ADAPTIVE,
        Self::Policy(PolicyName::Segment),
        Self::Policy(PolicyName::PrefixSuffix),
        Self::Policy(PolicyName::Lru),
        Self::Policy(PolicyName::Mcw),
        Self::SliceLru,
        Self::S3Fifo,
    ];

    pub fn all() -> Vec<Self> {
        [
            &Self::USUAL[..],
            &[Self::Lru2, Self::Policy(PolicyName::Planned)],
        ]
        .concat()
    }
}

impl fmt::Display for SimPolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Policy(policy) => policy.fmt(f),
            Self::SliceLru => f.pad("slice-lru"),
            Self::S3Fifo => f.pad("s3-fifo"),
            Self::Lru2 => f.pad("lru-2"),
        }
    }
}

impl FromStr for SimPolicy {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let names: Vec<String> = Self::all().iter().map(Self::to_string).collect();
        choose(
            text,
            &names
                .iter()
                .map(String::as_str)
                .zip(Self::all())
                .collect::<Vec<_>>(),
        )
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ReplayError {
    #[error(
        "{0} keeps state for every MiB of the library, and this one is too large; choose others with --policy"
    )]
    TooLarge(SimPolicy),
    #[error("cannot read the requests back from their temporary file: {0}")]
    Unreadable(io::Error),
}

/// One replay.
#[derive(Clone)]
pub struct Run<'a> {
    pub workload: &'a Workload,
    pub settings: Settings,
    pub sim_policy: SimPolicy,
    /// How many requests are left out of the figures.
    pub warmup: usize,
    pub reservations: Reservations,
}

impl<'a> Run<'a> {
    /// `progress` hears of each thousand requests.
    pub fn replay(&self, progress: impl Fn(u64)) -> Result<ReplayResults, ReplayError> {
        let mut cache: Box<dyn SimCache> = match self.sim_policy {
            SimPolicy::Policy(PolicyName::Planned) => Box::new(SimPlanner::new(
                self.workload,
                &self.settings,
                self.segmented(PolicyName::Planned),
            )),
            SimPolicy::Policy(policy) => Box::new(self.segmented(policy)),
            SimPolicy::SliceLru => self.sliced::<SliceLru>()?,
            SimPolicy::S3Fifo => self.sliced::<S3Fifo>()?,
            SimPolicy::Lru2 => self.sliced::<Lru2>()?,
        };
        let (warmup, reservations) = (self.warmup, self.reservations);
        let replay = Replay::new(
            self.workload,
            &self.settings,
            &mut *cache,
            warmup,
            reservations,
        );
        replay.run(progress).map_err(ReplayError::Unreadable)
    }

    fn segmented(&self, name: PolicyName) -> Segmented {
        let (own, geometry) = (
            &self.settings.cache,
            Geometry::new(self.settings.cache.block_size.0),
        );
        Segmented::new(
            policy::new(
                name,
                CacheBudget {
                    capacity: own.size.0,
                    opening_share: own.opening_share.0,
                    geometry,
                },
            ),
            geometry,
            own.opening_length(),
        )
    }

    fn sliced<R: Replacement + 'a>(&self) -> Result<Box<dyn SimCache + 'a>, ReplayError> {
        Ok(Box::new(
            Sliced::<R>::new(self.workload, self.settings.cache.size.0)
                .ok_or(ReplayError::TooLarge(self.sim_policy))?,
        ))
    }
}

/// Replays them on all cores.
pub fn replay_all(
    runs: &[Run<'_>],
    progress: &(impl Fn(u64) + Sync + ?Sized),
) -> Result<Vec<ReplayResults>, ReplayError> {
    let (next, results) = (
        AtomicUsize::new(0),
        runs.iter().map(|_| OnceLock::new()).collect::<Vec<_>>(),
    );
    let work = || {
        let turns =
            std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|at| *at < runs.len());
        turns.for_each(|at| _ = results[at].set(runs[at].replay(progress)));
    };
    std::thread::scope(|scope| {
        (0..std::thread::available_parallelism().map_or(1, usize::from))
            .for_each(|_| _ = scope.spawn(work))
    });
    results
        .into_iter()
        .filter_map(OnceLock::into_inner)
        .collect()
}

/// The two main figures against the size of the cache, with a line for each contender.
pub fn charts(runs: &[Run<'_>], figures: &[ReplayResults]) -> [Chart; 2] {
    let chart = |title: &str, pick: fn(&ReplayResults) -> f64| {
        let line = |sim_policy: SimPolicy| {
            let own = runs
                .iter()
                .zip(figures)
                .filter(|(run, _)| run.sim_policy == sim_policy);
            let mut points: Vec<_> = own
                .map(|(run, figures)| (run.settings.cache.size.0 as f64 / 1e9, pick(figures)))
                .collect();
            points.sort_by(|a, b| a.0.total_cmp(&b.0));
            (!points.is_empty()).then(|| (sim_policy.to_string(), points))
        };
        Chart {
            title: title.into(),
            x: "Cache, GB".into(),
            y: "Share".into(),
            lines: SimPolicy::all().into_iter().filter_map(line).collect(),
        }
    };
    [
        chart("Bytes from the cache", |own| own.byte_hit_ratio),
        chart("Delayed starts", |own| own.delayed_start_ratio),
    ]
}
