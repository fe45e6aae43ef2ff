//! What a simulation replays: titles, and requests for them in order of time.

use std::ops::Range;
use std::time::Duration;

use crate::media::Medium;
use crate::plan::{self, ASSUMED_RATE};
use crate::time::Time;
use crate::units::Rate;

/// When the first request of a workload may come.
pub const START: Time = Time(1 << 40);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct SimTrack {
    pub size: u64,
    /// What to reserve for it; zero where that is unknown.
    pub rate: Rate,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct SimTitle {
    /// A plain file has one.
    pub layers: Vec<SimTrack>,
    /// One for each number of layers, or none.
    pub versions: Vec<SimTrack>,
    /// What a viewing earns, by its number of layers. 1 where there is none.
    pub revenues: Vec<f64>,
    pub medium: Medium,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SimRequest {
    pub time: Time,
    /// Without one, the request is a whole viewing by itself.
    pub viewer: Option<u32>,
    pub title: u32,
    pub layers: u8,
    /// Of the first layer. The same share is read of any other track.
    pub bytes: Range<u64>,
    /// For how long those bytes play.
    pub duration: Duration,
}

#[derive(Debug, Default, PartialEq)]
pub struct Workload {
    pub titles: Vec<SimTitle>,
    pub requests: Vec<SimRequest>,
}

impl SimTitle {
    pub fn plain(size: u64, rate: Rate, medium: Medium) -> Self {
        Self {
            layers: vec![SimTrack { size, rate }],
            medium,
            ..Self::default()
        }
    }

    pub fn revenue(&self, layers: usize) -> f64 {
        self.revenues.get(layers - 1).copied().unwrap_or(1.0)
    }

    /// Its layers, and then its versions.
    pub fn track(&self, index: usize) -> SimTrack {
        self.layers
            .get(index)
            .copied()
            .unwrap_or_else(|| self.versions[index - self.layers.len()])
    }

    pub fn tracks(&self) -> usize {
        self.layers.len() + self.versions.len()
    }

    /// The title as a planner sees it, with no name and no demand.
    pub fn for_planning(&self) -> plan::TitleDemand {
        let base = self.layers[0];
        let seconds = base.size.max(1) as f64 * 8.0
            / Some(base.rate)
                .filter(|rate| rate.0 > 0)
                .unwrap_or(ASSUMED_RATE)
                .0 as f64;
        let rate = |track: &SimTrack| (track.size as f64 * 8.0 / seconds).round().max(1.0);
        let layers = self
            .layers
            .iter()
            .enumerate()
            .map(|(index, layer)| plan::LayerDemand {
                rate: rate(layer),
                requests_per_hour: 0.0,
                revenue: self.revenue(index + 1),
                version_rate: self.versions.get(index).map(rate),
            });
        plan::TitleDemand {
            seconds,
            layers: layers.collect(),
            ..plan::TitleDemand::default()
        }
    }

    /// The bytes of a track that play along with `bytes` of the first.
    pub fn scale(&self, bytes: &Range<u64>, track: usize) -> Range<u64> {
        let scale = |offset: u64| {
            (u128::from(offset) * u128::from(self.track(track).size)
                / u128::from(self.layers[0].size.max(1))) as u64
        };
        scale(bytes.start)..scale(bytes.end)
    }
}

impl Workload {
    /// The size of all titles' layers.
    pub fn library_size(&self) -> u64 {
        self.titles
            .iter()
            .flat_map(|title| &title.layers)
            .map(|track| track.size)
            .fold(0, u64::saturating_add)
    }
}
