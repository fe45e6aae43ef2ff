//! What a simulation replays: titles, and requests for them in order of time.

use std::io;
use std::ops::Range;
use std::time::Duration;

use super::trace::Recording;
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
    /// Whether it is part of a web page, so that a request for it is no viewing.
    pub is_page_asset: bool,
    /// Set if this is not a whole title, but one rendition of an HLS or DASH title.
    pub rendition: Option<Box<Rendition>>,
}

/// The daemon plans each rendition as a title by itself, and so does the simulator. To a viewing and
/// to a policy, all renditions are tracks of one title.
#[derive(Clone, Debug, PartialEq)]
pub struct Rendition {
    /// The number of the title's first rendition.
    pub title: u32,
    pub track: u32,
    /// Where each of its parts ends, if they are laid end to end.
    pub part_ends: Vec<u64>,
}

/// What a read takes from one file of a title.
pub struct FileRead {
    /// The track's number, or in a rendition the part's.
    pub file: usize,
    /// Where the file lies in its track.
    pub extent: Range<u64>,
    /// Counted from the start of the file.
    pub bytes: Range<u64>,
}

impl FileRead {
    pub fn file_size(&self) -> u64 {
        self.extent.end - self.extent.start
    }

    /// Where `bytes` of the file lie in the track.
    pub fn in_track(&self, bytes: Range<u64>) -> Range<u64> {
        self.extent.start + bytes.start..self.extent.start + bytes.end
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct SimRequest {
    pub time: Time,
    /// Without one, the request is a whole viewing by itself.
    pub viewer: Option<u64>,
    pub title: u32,
    pub layers: u8,
    /// Of the first layer. The same share is read of any other track.
    pub bytes: Range<u64>,
    /// For how long those bytes play.
    pub duration: Duration,
}

pub enum Requests {
    Generated(Vec<SimRequest>),
    Recorded(Recording),
}

pub struct Workload {
    pub titles: Vec<SimTitle>,
    pub requests: Requests,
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

    /// The files that `bytes` of a track lie in.
    pub fn files(&self, track: usize, bytes: &Range<u64>) -> impl Iterator<Item = FileRead> {
        let (ends, numbers) = match &self.rendition {
            Some(own) => {
                let first = own.part_ends.partition_point(|end| *end <= bytes.start);
                (&own.part_ends[..], first..own.part_ends.len())
            }
            None => (&[][..], track..track + 1),
        };
        let extent = move |file: usize| match ends.get(file) {
            Some(end) => ends[..file].last().copied().unwrap_or(0)..*end,
            None => 0..self.track(track).size,
        };
        let extents = numbers.map(move |file| (file, extent(file)));
        extents
            .take_while(|(_, extent)| extent.start < bytes.end)
            .map(|(file, extent)| FileRead {
                file,
                bytes: bytes.start.saturating_sub(extent.start)
                    ..bytes.end.min(extent.end) - extent.start,
                extent,
            })
    }

    /// The sizes of all its files, by their numbers.
    pub fn file_sizes(&self) -> Vec<u64> {
        match &self.rendition {
            Some(own) => {
                let starts = [&0].into_iter().chain(&own.part_ends);
                let extents = starts.zip(&own.part_ends);
                extents.map(|(start, end)| end - start).collect()
            }
            None => Vec::from_iter((0..self.tracks()).map(|track| self.track(track).size)),
        }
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
    pub fn request_count(&self) -> usize {
        match &self.requests {
            Requests::Generated(requests) => requests.len(),
            Requests::Recorded(recording) => recording.count(),
        }
    }

    /// The times of the first request and the last.
    pub fn times(&self) -> [Time; 2] {
        match &self.requests {
            Requests::Generated(requests) => {
                [requests.first(), requests.last()].map(|own| own.map_or(START, |own| own.time))
            }
            Requests::Recorded(recording) => [START, START + recording.duration()],
        }
    }

    /// Visits each request in order of time.
    pub fn play(&self, visit: impl FnMut(&SimRequest)) -> io::Result<()> {
        match &self.requests {
            Requests::Generated(requests) => requests.iter().for_each(visit),
            Requests::Recorded(recording) => recording.play(&self.titles, visit)?,
        }
        Ok(())
    }

    /// The renditions of one title count once.
    pub fn title_count(&self) -> usize {
        let is_first = |title: &&SimTitle| title.rendition.iter().all(|own| own.track == 0);
        self.titles.iter().filter(is_first).count()
    }

    /// The size of all titles' layers.
    pub fn library_size(&self) -> u64 {
        self.titles
            .iter()
            .flat_map(|title| &title.layers)
            .map(|track| track.size)
            .fold(0, u64::saturating_add)
    }
}
