//! A viewer's place in one track, and what playing on from there needs from the link.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crate::cache::{Cache, ObjectHandle};
use crate::ids::{TitleId, TrackId};
use crate::link::{Need, Offer, WINDOW, missing_share};
use crate::media::Medium;
use crate::source::Source;
use crate::time::Time;
use crate::title::{LayerStack, Track};
use crate::units::Rate;

/// A request further than this from where the last one stopped is a seek.
const SEEK_DISTANCE: Duration = WINDOW;

/// What a playhead moves through.
#[derive(Clone)]
pub enum Playable {
    /// A rendition. If it is a single file, that file too once it has been opened.
    Parts(Arc<Track>, Option<Arc<ObjectHandle>>),
    /// A file whose duration and bitrate are known.
    File(Arc<ObjectHandle>),
    /// So many layers of a packed title.
    Layers(Arc<LayerStack>, usize),
}

impl Playable {
    pub(super) fn id(&self) -> (TitleId, TrackId) {
        match self {
            Self::Parts(track, _) => (track.title, track.id),
            Self::File(file) => {
                let placement = file.placement();
                (placement.title, placement.track)
            }
            Self::Layers(stack, count) => (stack.title, TrackId(*count as u32 - 1)),
        }
    }

    pub fn medium(&self) -> Medium {
        match self {
            Self::Parts(track, _) => track.medium,
            Self::File(file) => file.placement().medium,
            Self::Layers(..) => Medium::Video,
        }
    }

    /// The bitrate to reserve if nothing of it were cached.
    pub fn rate(&self) -> Option<Rate> {
        match self {
            Self::Parts(track, _) if track.medium == Medium::Other => None,
            Self::Parts(track, _) => track.rate(),
            Self::File(file) => file.timing().map(|timing| timing.rate),
            Self::Layers(stack, count) => {
                let layers = stack.layers[..*count].iter();
                Some(layers.map(|layer| layer.effective_rate).sum())
            }
        }
    }

    fn is_live(&self) -> bool {
        matches!(self, Self::Parts(track, _) if track.part_list().is_some_and(|list| list.is_live()))
    }

    /// The tracks that it reads, each with its bitrate.
    fn tracks(&self) -> Vec<(TrackId, Option<Rate>)> {
        match self {
            Self::Layers(stack, count) => (0..)
                .zip(&stack.layers[..*count])
                .map(|(index, layer)| (TrackId(index), Some(layer.effective_rate)))
                .collect(),
            single => vec![(single.id().1, single.rate())],
        }
    }

    /// What the cache lacks of `track`, in bytes at the returned bitrate. `None` stands for all of it.
    fn gaps(&self, cache: &Cache, track: TrackId) -> Option<(Vec<Range<u64>>, Rate)> {
        let of_file =
            |file: &ObjectHandle, duration| Some((file.gaps(), Rate::of(file.length()?, duration)));
        match self {
            Self::File(file) => of_file(file, file.timing()?.duration),
            Self::Layers(stack, _) => {
                let layer = &stack.layers[track.0 as usize];
                Some((cache.gaps(layer.object)?, layer.mean_rate))
            }
            Self::Parts(track, file) => {
                let list = track.part_list().filter(|list| !list.is_live())?;
                if let Some(file) = file {
                    return of_file(file, list.duration());
                }
                if list.parts().is_empty() {
                    return Some((Vec::new(), Rate(0)));
                }
                let nominal = track.nominal_rate().or(track.declared)?;
                let length = nominal.bytes_in(list.duration());
                Some((
                    cache.eviction().gaps(track.title, track.id, length),
                    nominal,
                ))
            }
        }
    }
}

#[derive(Clone)]
pub struct Playhead {
    playable: Playable,
    /// How far the viewer has read.
    position: Duration,
    /// When the track's start was or would have been played.
    epoch: Time,
    /// The track's last byte has been delivered.
    is_done: bool,
    /// The viewer is far behind the edge of a live track.
    is_time_shifted: bool,
}

impl Playhead {
    /// A viewer who needs `position` after `slack`.
    pub fn new(playable: Playable, position: Duration, slack: Duration) -> Self {
        Self {
            playable,
            position,
            epoch: Time::now() + slack - position,
            is_done: false,
            is_time_shifted: false,
        }
    }

    /// The playheads of a viewer who plays `track` from `position`: its own, and its audio's.
    /// `file` is the track's only part, if it is open.
    pub fn for_track(
        track: &Arc<Track>,
        file: Option<Arc<ObjectHandle>>,
        position: Duration,
        slack: Duration,
    ) -> Vec<Self> {
        let own = Playable::Parts(track.clone(), file);
        let audio = track
            .companion()
            .map(|audio| Playable::Parts(audio.clone(), None));
        [own]
            .into_iter()
            .chain(audio)
            .map(|playable| Self::new(playable, position, slack))
            .collect()
    }

    pub fn playable(&self) -> &Playable {
        &self.playable
    }

    pub fn medium(&self) -> Medium {
        self.playable.medium()
    }

    pub fn position(&self) -> Duration {
        self.position
    }

    /// Whether the cache has everything from here to the end.
    pub fn is_cached(&self, cache: &Cache) -> bool {
        let tracks = self.playable.tracks();
        tracks
            .iter()
            .all(|(track, _)| self.missing_share(cache, *track) == 0.0)
    }

    pub(super) fn epoch(&self) -> Time {
        self.epoch
    }

    pub(super) fn set_epoch(&mut self, epoch: Time) {
        self.epoch = epoch;
    }

    pub(super) fn is_done(&self) -> bool {
        self.is_done
    }

    pub(super) fn set_time_shifted(&mut self, is_time_shifted: bool) {
        self.is_time_shifted = is_time_shifted;
    }

    pub(super) fn move_to(&mut self, position: Duration, is_done: bool) {
        (self.position, self.is_done) = (position, is_done);
    }

    /// The same place in another rendition.
    pub(super) fn switched_to(&self, playable: Playable) -> Self {
        Self {
            playable,
            ..self.clone()
        }
    }

    /// Takes over from the viewer's `previous` playhead in the same medium, and tells whether that
    /// is a seek or a switch. A viewer who reads on keeps their clock, however far ahead they are,
    /// unless they have stated their slack.
    pub(super) fn succeed(&mut self, previous: &Self, has_stated_slack: bool) -> bool {
        let is_live = self.playable.is_live();
        let is_seek = !is_live && self.position.abs_diff(previous.position) > SEEK_DISTANCE;
        if !is_seek && !has_stated_slack && !is_live {
            self.epoch = self.epoch.max(previous.epoch);
        }
        is_seek
            || self.is_time_shifted != previous.is_time_shifted
            || self.playable.id() != previous.playable.id()
    }

    /// The share of a track's bitrate that the cache cannot supply.
    fn missing_share(&self, cache: &Cache, track: TrackId) -> f64 {
        if self.is_done {
            return 0.0;
        }
        let Some((gaps, rate)) = self.playable.gaps(cache, track) else {
            return 1.0;
        };
        missing_share(gaps, rate.bytes_in(self.position), rate.bytes_in(WINDOW))
    }

    /// The epoch by which it shares a reservation with other viewers, if it can share one.
    fn shared_epoch(&self) -> Option<Time> {
        match &self.playable {
            Playable::Parts(track, _) if track.is_uncacheable() => None,
            playable if playable.is_live() && !self.is_time_shifted => Some(Time(0)),
            _ => Some(self.epoch),
        }
    }
}

/// What playing all of `playheads` needs from the link.
pub fn offer(playheads: &[Playhead], cache: &Cache) -> Offer {
    let mut needs = Vec::new();
    for playhead in playheads {
        let ((title, _), epoch) = (playhead.playable.id(), playhead.shared_epoch());
        for (track, rate) in playhead.playable.tracks() {
            let full_rate = rate.unwrap_or_default();
            let need = Need {
                title,
                track,
                epoch,
                rate: full_rate.scaled(playhead.missing_share(cache, track)),
            };
            needs.push((need, full_rate));
        }
    }
    Offer::new(needs)
}
