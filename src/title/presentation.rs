//! What one manifest says of its title.

use std::sync::Arc;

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
    /// From the lowest bitrate to the highest.
    pub ladder: Vec<Rung>,
    /// One for each rendition.
    pub tracks: Vec<Arc<Track>>,
    pub spans: Spans,
    /// The objects that it names, with their targets.
    pub members: Vec<(ObjectId, Box<str>)>,
}

impl Presentation {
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
    Part(PartRef),
}

impl ObjectRole {
    pub fn track(&self) -> &Arc<Track> {
        match self {
            Self::Playlist(track) | Self::InitSegment(track) => track,
            Self::Part(part) => &part.track,
        }
    }

    pub fn placer(&self) -> Arc<dyn Placer> {
        match self {
            Self::Part(part) => Arc::new(part.clone()),
            other => Arc::new(Placement::preamble(other.track().title)),
        }
    }
}
