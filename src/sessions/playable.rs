//! The renditions that the daemon's viewings play, and what the cache has of them.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crate::cache::{Cache, ObjectHandle};
use crate::ids::{TitleId, TrackId};
use crate::link::floor_rate;
use crate::media::manifest::Codecs;
use crate::media::{Medium, Timing};
use crate::source::Source;
use crate::title::{Layer, LayerStack, Part, Track};
use crate::units::Rate;
use crate::viewing::{CacheView, Rendition, Sharing, TrackState};

/// So many parts beyond those on disk are looked for in memory.
const MAX_PARTS_IN_MEMORY: usize = 64;

/// What a playhead moves through.
#[derive(Clone)]
pub enum Playable {
    /// A rendition. If it is a single file, that file too once it has been opened.
    Parts(Arc<Track>, Option<Arc<ObjectHandle>>),
    /// A file, with the timing to go by for as long as it has none of its own.
    File(Arc<ObjectHandle>, Timing),
    /// So many layers of a packed title.
    Layers(Arc<LayerStack>, usize),
}

impl Playable {
    pub fn of_track(track: &Arc<Track>) -> Self {
        Self::Parts(track.clone(), None)
    }

    /// The bitrate to reserve if nothing of it were cached.
    pub fn rate(&self) -> Option<Rate> {
        match self {
            Self::Parts(track, _) if track.medium == Medium::Other => None,
            Self::Parts(track, _) => track.rate(),
            Self::File(file, assumed) => {
                let timing = file.timing().unwrap_or(*assumed);
                Some(floor_rate(self.bitrate(), timing.rate))
            }
            Self::Layers(stack, count) => Some(stack.layers[..*count].iter().map(layer_rate).sum()),
        }
    }

    /// The highest bitrate that a manifest states for it, with its audio.
    pub fn stated_peak(&self) -> Rate {
        match self {
            Self::Parts(track, _) => track.stated_peak(),
            Self::File(..) => self.bitrate(),
            Self::Layers(stack, count) => stack.layers[*count - 1].peak_rate,
        }
    }

    /// The ladder that it is a rung of, if it has one that a player can switch on.
    pub fn ladder(&self) -> Vec<Self> {
        match self {
            Self::Parts(track, _) => track.ladder().iter().map(Self::of_track).collect(),
            Self::File(..) => Vec::new(),
            Self::Layers(stack, _) => {
                let counts = 1..=stack.rungs;
                counts
                    .map(|count| Self::Layers(stack.clone(), count))
                    .collect()
            }
        }
    }

    /// Whether the cache has everything from `position` to the end.
    pub fn is_cached(&self, cache: &Cache, position: Duration) -> bool {
        let tracks = cache.tracks(self, position);
        let mut gaps = tracks.iter().flat_map(|track| &track.gaps);
        gaps.all(|gap| gap.end <= position)
    }
}

fn layer_rate(layer: &Layer) -> Rate {
    floor_rate(layer.mean_rate, layer.effective_rate)
}

impl Rendition for Playable {
    fn id(&self) -> TrackId {
        match self {
            Self::Parts(track, _) => track.id,
            Self::File(file, _) => file.placement().track,
            Self::Layers(_, count) => TrackId(*count as u32 - 1),
        }
    }

    fn medium(&self) -> Medium {
        match self {
            Self::Parts(track, _) => track.medium,
            Self::File(file, _) => file.placement().medium,
            Self::Layers(..) => Medium::Video,
        }
    }

    fn bitrate(&self) -> Rate {
        match self {
            Self::Parts(track, _) => track.advertised_rate(),
            Self::File(file, assumed) => match file.timing().zip(file.length()) {
                Some((timing, length)) => Rate::of(length, timing.duration),
                None => assumed.rate,
            },
            Self::Layers(stack, count) => {
                let layers = stack.layers[..*count].iter();
                layers.map(|layer| layer.mean_rate).sum()
            }
        }
    }

    fn codecs(&self) -> Codecs {
        match self {
            Self::Parts(track, _) => track.codecs,
            _ => Codecs::default(),
        }
    }

    fn is_live(&self) -> bool {
        matches!(self, Self::Parts(track, _) if track.is_live())
    }

    fn audio(&self) -> Option<Self> {
        match self {
            Self::Parts(track, _) => track.companion().map(Self::of_track),
            _ => None,
        }
    }
}

impl CacheView<Playable> for Cache {
    fn tracks(&self, playable: &Playable, position: Duration) -> Vec<TrackState> {
        let state = |(title, track): (TitleId, TrackId), rate, gaps: Option<_>| TrackState {
            title,
            track,
            rate,
            gaps: gaps.unwrap_or_else(TrackState::all_missing),
            sharing: Sharing::ThroughCache,
        };
        match playable {
            Playable::File(file, assumed) => {
                let (placement, timing) = (file.placement(), file.timing().unwrap_or(*assumed));
                let gaps = gaps_of_file(file, timing.duration);
                vec![state(
                    (placement.title, placement.track),
                    playable.rate(),
                    gaps,
                )]
            }
            Playable::Layers(stack, count) => {
                let layer = |(index, layer): (u32, &Layer)| {
                    let gaps = self.gaps(layer.object);
                    let gaps = gaps.map(|gaps| in_time(gaps, layer.mean_rate));
                    state((stack.title, TrackId(index)), Some(layer_rate(layer)), gaps)
                };
                (0..).zip(&stack.layers[..*count]).map(layer).collect()
            }
            Playable::Parts(track, file) => {
                let gaps = gaps_of_track(self, track, file.as_deref(), position);
                let sharing = if track.is_uncacheable() {
                    Sharing::Never
                } else if track.is_live() {
                    Sharing::Live
                } else {
                    Sharing::ThroughCache
                };
                vec![TrackState {
                    sharing,
                    ..state((track.title, track.id), playable.rate(), gaps)
                }]
            }
        }
    }
}

type Gaps = Vec<Range<Duration>>;

fn in_time(gaps: Vec<Range<u64>>, rate: Rate) -> Gaps {
    let in_time = |gap: Range<u64>| rate.time_for(gap.start)..rate.time_for(gap.end);
    gaps.into_iter().map(in_time).collect()
}

fn gaps_of_file(file: &ObjectHandle, duration: Duration) -> Option<Gaps> {
    Some(in_time(file.gaps(), Rate::of(file.length()?, duration)))
}

/// `None` stands for all of it.
fn gaps_of_track(
    cache: &Cache,
    track: &Track,
    file: Option<&ObjectHandle>,
    position: Duration,
) -> Option<Gaps> {
    let list = track.part_list().filter(|list| !list.is_live())?;
    if let Some(file) = file {
        return gaps_of_file(file, list.duration());
    }
    if list.parts().is_empty() {
        return Some(Vec::new());
    }
    let nominal = track.nominal_rate().or(track.stated.bandwidth)?;
    let length = nominal.bytes_in(list.duration());
    let gaps = cache.eviction().gaps(track.title, track.id, length);
    let mut gaps = in_time(gaps, nominal);
    // Bytes do not turn into times exactly.
    gaps.retain(|gap| gap.end > position + Duration::from_millis(1));

    // What the policy has refused stays in memory while it is in a viewer's window.
    if let Some(next) = gaps.first_mut() {
        let (start, parts) = (next.start.max(position), list.parts());
        let ahead = &parts[parts.partition_point(|part| part.time.end <= start)..];
        let is_here = |part: &&Part| cache.gaps(part.id).is_some_and(|gaps| gaps.is_empty());
        let here = ahead.iter().take(MAX_PARTS_IN_MEMORY).take_while(is_here);
        if let Some(last) = here.last() {
            next.start = last.time.end;
        }
    }
    gaps.retain(|gap| gap.start + Duration::from_millis(1) < gap.end);
    Some(gaps)
}
