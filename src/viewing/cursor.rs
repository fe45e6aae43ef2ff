//! A viewer's place in one track, and what playing on from there needs from the link.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::packed::Packed;
use super::track::Track;
use crate::cache::{Cache, ObjectHandle};
use crate::ids::{TitleId, TrackId};
use crate::link::{Need, Offer, WINDOW, missing_share};
use crate::media::Medium;
use crate::source::Source;
use crate::time::Time;
use crate::units::Rate;

/// A request further than this from where the last one stopped is a seek.
const SEEK_DISTANCE: Duration = WINDOW;

#[derive(Clone)]
pub enum Subject {
    /// A rendition. If it is a single file, that file too once it has been opened.
    Parts(Arc<Track>, Option<Arc<ObjectHandle>>),
    /// A file with a known timing.
    File(Arc<ObjectHandle>),
    /// So many layers of a packed title.
    Layers(Arc<Packed>, usize),
}

#[derive(Clone)]
pub struct Cursor {
    pub subject: Subject,
    /// How far the viewer has read.
    pub position: Duration,
    /// When the track's start was or would have been played.
    pub epoch: Time,
    /// The track's last byte has been delivered.
    pub is_done: bool,
    /// The viewer is far behind the edge of a live track.
    pub is_time_shifted: bool,
}

impl Subject {
    pub fn id(&self) -> (TitleId, TrackId) {
        match self {
            Self::Parts(track, _) => (track.title, track.id),
            Self::File(found) => (found.placement().title, found.placement().track),
            Self::Layers(packed, count) => (packed.id(), TrackId(*count as u32 - 1)),
        }
    }

    pub fn medium(&self) -> Medium {
        match self {
            Self::Parts(track, _) => track.medium,
            Self::File(found) => found.placement().medium,
            Self::Layers(..) => Medium::Video,
        }
    }

    pub fn rate(&self) -> Option<Rate> {
        match self {
            Self::Parts(track, _) => track.rate().filter(|_| track.medium != Medium::Other),
            Self::File(found) => found.timing().map(|timing| timing.rate),
            Self::Layers(packed, count) => Some(packed.rates[..*count].iter().copied().sum()),
        }
    }

    fn is_live(&self) -> bool {
        matches!(self, Self::Parts(track, _) if track.listing().is_some_and(|listing| listing.is_live))
    }

    /// What the cache lacks of `track`, in bytes at the returned rate. `None` stands for all of it.
    fn gaps(&self, cache: &Cache, TrackId(layer): TrackId) -> Option<(Vec<Range<u64>>, Rate)> {
        let of_file = |found: &ObjectHandle, duration| {
            Some((found.gaps(), Rate::of(found.length()?, duration)))
        };
        match self {
            Self::File(found) => of_file(found, found.timing()?.duration),
            Self::Layers(packed, _) => Some((
                cache.gaps(packed.layers[layer as usize].id)?,
                packed.mean_rate(layer as usize),
            )),
            Self::Parts(track, file) => {
                let listing = track.listing().filter(|listing| !listing.is_live)?;
                match file {
                    Some(found) => of_file(found, listing.duration()),
                    None if listing.parts.is_empty() => Some((Vec::new(), Rate(0))),
                    None => {
                        let nominal = *track.nominal.get().or(track.declared.as_ref())?;
                        Some((
                            cache.eviction.gaps(
                                track.title,
                                track.id,
                                nominal.bytes_in(listing.duration()),
                            ),
                            nominal,
                        ))
                    }
                }
            }
        }
    }
}

impl Cursor {
    /// A viewer who needs `position` after `slack`.
    pub fn new(subject: Subject, position: Duration, slack: Duration) -> Self {
        Self {
            subject,
            position,
            epoch: Time::now() + slack - position,
            is_done: false,
            is_time_shifted: false,
        }
    }

    /// Takes over from the viewer's `previous` cursor in the same medium, and tells whether that
    /// is a seek or a switch. A viewer who reads on keeps their clock, however far ahead they are,
    /// unless they have said how much `slack` they have.
    pub fn succeed(&mut self, previous: &Self, has_stated_slack: bool) -> bool {
        let is_seek =
            self.position.abs_diff(previous.position) > SEEK_DISTANCE && !self.subject.is_live();
        if !is_seek && !has_stated_slack && !self.subject.is_live() {
            self.epoch = self.epoch.max(previous.epoch);
        }
        is_seek
            || self.is_time_shifted != previous.is_time_shifted
            || self.subject.id() != previous.subject.id()
    }

    /// For each track that it plays, how much has to come over the link.
    pub fn shares(&self, cache: &Cache) -> Vec<Share> {
        let tracks = match &self.subject {
            Subject::Layers(packed, count) => (0..)
                .map(TrackId)
                .zip(packed.rates[..*count].iter().copied().map(Some))
                .collect(),
            subject => vec![(subject.id().1, subject.rate())],
        };
        let of_gaps = |(gaps, rate): (_, Rate)| {
            missing_share(gaps, rate.bytes_in(self.position), rate.bytes_in(WINDOW))
        };
        let missing = |track| {
            if self.is_done {
                0.0
            } else {
                self.subject.gaps(cache, track).map_or(1.0, of_gaps)
            }
        };
        tracks
            .into_iter()
            .map(|(track, rate)| Share {
                track,
                rate,
                missing: missing(track),
            })
            .collect()
    }
}

pub struct Share {
    track: TrackId,
    rate: Option<Rate>,
    /// The part of that rate which the cache cannot supply.
    pub missing: f64,
}

/// What playing all of `cursors` needs from the link.
pub fn offer(cursors: &[Cursor], cache: &Cache) -> Offer {
    Offer::new(cursors.iter().flat_map(|cursor| {
        let epoch = match &cursor.subject {
            Subject::Parts(track, _) if track.is_private.load(Relaxed) => None,
            subject if subject.is_live() && !cursor.is_time_shifted => Some(Time(0)),
            _ => Some(cursor.epoch),
        };
        cursor.shares(cache).into_iter().map(
            move |Share {
                      track,
                      rate,
                      missing,
                  }| {
                let rate = rate.unwrap_or_default();
                (
                    Need {
                        title: cursor.subject.id().0,
                        track,
                        epoch,
                        rate: rate.scaled(missing),
                    },
                    rate,
                )
            },
        )
    }))
}

/// The cursors of a viewer who starts `track` at `position`: its own, and its audio's.
pub fn starting(track: &Arc<Track>, position: Duration, slack: Duration) -> Vec<Cursor> {
    let tracks = [track]
        .into_iter()
        .chain(track.companion.as_ref().map(|(audio, _)| audio));
    tracks
        .map(|track| Cursor::new(Subject::Parts(track.clone(), None), position, slack))
        .collect()
}
