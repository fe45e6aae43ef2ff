//! The qualities that a simulated viewer can play, and the simulated cache as their viewing sees it.

use std::ops::Range;
use std::time::Duration;

use super::caches::{SimCache, TrackKey};
use super::workload::{SimRequest, Workload};
use crate::config::Settings;
use crate::ids::{TitleId, TrackId};
use crate::media::Medium;
use crate::plan::Allocation;
use crate::policy::quality::{self, Choice, Situation};
use crate::units::Rate;
use crate::viewing::{CacheView, Rendition, Sharing, TrackState};

/// What a simulated viewing reserves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Reservations {
    /// Only the base layer's bitrate. Upper layers share the rest of the link, as in `strata serve`
    Floor,
    /// The bitrate of all layers that the viewer starts with, until playback ends, as in the research papers
    Fixed,
}

/// The tracks that a viewing plays.
#[derive(Clone)]
pub struct SimRung {
    title: u32,
    pub tracks: Range<usize>,
    pub layers: usize,
    bitrate: Rate,
    /// They are streamed, but not cached.
    pub is_passing: bool,
}

impl SimRung {
    fn new(place: TrackKey<'_>, tracks: Range<usize>, layers: usize) -> Self {
        Self {
            title: place.id,
            bitrate: tracks
                .clone()
                .map(|track| place.title.track(track).rate)
                .sum(),
            tracks,
            layers,
            is_passing: false,
        }
    }

    /// Whether it is made of layers, and is not a version.
    pub fn is_layers(&self) -> bool {
        self.tracks.start == 0
    }
}

impl Rendition for SimRung {
    fn id(&self) -> TrackId {
        TrackId(self.tracks.end as u32 - 1)
    }

    fn medium(&self) -> Medium {
        Medium::Video
    }

    fn bitrate(&self) -> Rate {
        self.bitrate
    }
}

/// The moment of play that a byte of a title's first layer belongs to.
pub fn position(place: TrackKey<'_>, offset: u64) -> Duration {
    place.title.layers[0].rate.time_for(offset)
}

/// The layers that a request may fall back on, and then the layers or the version that it wants.
/// `was_asked` says whether a version of the title has been streamed uncached, and no layers since.
pub fn ladder(
    cache: &mut dyn SimCache,
    place: TrackKey<'_>,
    request: &SimRequest,
    settings: &Settings,
    was_asked: &mut bool,
) -> Vec<SimRung> {
    let (title, allocation) = (place.title, cache.allocation(place.id));
    let layers = |count| SimRung::new(place, 0..count, count);
    let cap = allocation.and_then(Allocation::cap);
    let mut counts = 2..=usize::from(request.layers);
    let wanted = counts.rfind(|count| cap.is_none_or(|cap| layers(*count).bitrate <= cap));
    let wanted = wanted.unwrap_or(1);
    let mut ladder: Vec<_> = (1..=wanted).map(layers).collect();
    if title.versions.is_empty() {
        return ladder;
    }

    let versions = title.layers.len()..title.tracks();
    let own = versions.start + wanted - 1;
    let is_cached = |track| cache.gaps(TrackKey { track, ..place }, &(0..1)).is_empty();
    let size = |tracks: Range<usize>| {
        let sizes = tracks.map(|track| title.track(track).size as f64);
        sizes.sum::<f64>()
    };
    let situation = Situation {
        has_cached_layers: is_cached(0),
        has_version: is_cached(own),
        is_planned_as_layers: allocation.and_then(Allocation::prefers_layers),
        has_other_version: versions
            .clone()
            .any(|track| track != own && is_cached(track)),
        was_asked_before: *was_asked,
        relative_size: size(0..title.layers.len()) / size(versions.clone()),
    };
    let choice = quality::choose(settings.viewing.prefer, situation);
    *was_asked = choice == Choice::PassingVersion;
    match choice {
        Choice::Layers => {}
        Choice::LayersInstead => {
            for track in versions {
                cache.discard(TrackKey { track, ..place });
            }
        }
        Choice::Version | Choice::PassingVersion => {
            ladder[wanted - 1] = SimRung {
                is_passing: choice == Choice::PassingVersion,
                ..SimRung::new(place, own..own + 1, wanted)
            }
        }
    }
    ladder
}

pub struct SimView<'a> {
    cache: &'a dyn SimCache,
    workload: &'a Workload,
    sharing: Sharing,
}

impl<'a> SimView<'a> {
    pub fn new(
        cache: &'a dyn SimCache,
        workload: &'a Workload,
        reservations: Reservations,
    ) -> Self {
        Self {
            cache,
            workload,
            sharing: match reservations {
                Reservations::Floor => Sharing::ThroughCache,
                Reservations::Fixed => Sharing::InStep,
            },
        }
    }
}

impl CacheView<SimRung> for SimView<'_> {
    fn tracks(&self, rung: &SimRung, position: Duration) -> Vec<TrackState> {
        let title = &self.workload.titles[rung.title as usize];
        let base = title.layers[0];
        let duration = base.rate.time_for(base.size);
        let state = |track| {
            let place = TrackKey {
                id: rung.title,
                title,
                track,
            };
            let bitrate = Rate::of(place.size(), duration.max(Duration::from_millis(1)));
            let start = bitrate.bytes_in(position).min(place.size());
            let gaps = self.cache.gaps(place, &(start..place.size()));
            let in_time = |gap: Range<u64>| bitrate.time_for(gap.start)..bitrate.time_for(gap.end);
            TrackState {
                title: TitleId(rung.title.into()),
                track: TrackId(track as u32),
                rate: Some(title.track(track).rate),
                gaps: gaps.into_iter().map(in_time).collect(),
                sharing: self.sharing,
            }
        };
        rung.tracks.clone().map(state).collect()
    }
}
