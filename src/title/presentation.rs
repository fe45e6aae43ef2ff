//! What one manifest says of its title.

use std::sync::Arc;

use super::changes::ChangeSigns;
use super::placement::{Placement, Placer};
use super::track::{PartRef, Track};
use crate::ids::{ObjectId, TitleId};
use crate::media::manifest::Spans;
use crate::time::Time;

/// A quality that a manifest offers.
pub struct Rung {
    /// Its index among the manifest's renditions.
    pub rendition: usize,
    pub track: Arc<Track>,
}

pub struct Presentation {
    pub manifest: ObjectId,
    /// The manifest's path and query.
    pub target: Arc<str>,
    pub title: TitleId,
    pub is_live: bool,
    /// It is live, but never drops a part.
    pub is_event: bool,
    /// From the lowest bitrate to the highest.
    pub ladder: Vec<Rung>,
    /// One for each rendition.
    pub tracks: Vec<Arc<Track>>,
    /// For each rendition of an HLS master playlist, the renditions of audio that it can play with.
    pub audio_groups: Vec<Vec<usize>>,
    pub spans: Spans,
    /// The objects that it names, with their targets as it has them. Those may hold the tokens of the
    /// viewer that it was written for.
    pub members: Vec<(ObjectId, Box<str>)>,
    /// Whether any of those targets has a query.
    pub has_parameters: bool,
}

impl Presentation {
    pub fn target_of(&self, member: ObjectId) -> Option<&str> {
        let (_, target) = self.members.iter().find(|(id, _)| *id == member)?;
        Some(target)
    }

    pub fn last_used(&self) -> Time {
        let times = self.tracks.iter().map(|track| track.last_used());
        times.max().unwrap_or_default()
    }

    pub fn touch(&self, now: Time) {
        for track in &self.tracks {
            track.touch(now);
        }
    }
}

/// What an object is to its title.
#[derive(Clone)]
pub enum ObjectRole {
    Playlist(Arc<Track>),
    InitSegment(Arc<Track>),
    /// A key, session data or a partial segment.
    Extra(Arc<Track>),
    Part(PartRef),
}

impl ObjectRole {
    pub fn track(&self) -> &Arc<Track> {
        match self {
            Self::Playlist(track) | Self::InitSegment(track) | Self::Extra(track) => track,
            Self::Part(part) => &part.track,
        }
    }

    pub fn change_signs(&self) -> ChangeSigns {
        match self {
            Self::Part(part) => part.change_signs(),
            other => ChangeSigns {
                changed_at: other.track().changed_at(),
                ..ChangeSigns::default()
            },
        }
    }

    pub fn placer(&self) -> Arc<dyn Placer> {
        match self {
            Self::Part(part) => Arc::new(part.clone()),
            other => Arc::new(Placement::preamble(other.track().title)),
        }
    }
}
