//! What is cached, title by title, for people. Names are on disk only, so all of this blocks.

use std::cmp::Reverse;
use std::ops::Range;

use super::object::ObjectRecord;
use super::{CacheKey, EvictionManager};
use crate::ids::{ObjectId, TitleId, TrackId};
use crate::media::Medium;
use crate::policy::Segment;
use crate::store::Store;
use crate::time::Time;
use crate::title::Placement;

/// Beyond this many, a track's segments are shown joined.
const MAX_PIECES: usize = 200;

pub struct CachedTitle {
    pub bytes: u64,
    pub last_viewed: Time,
    pub tracks: Vec<CachedTrack>,
}

pub struct CachedTrack {
    pub id: TrackId,
    pub medium: Medium,
    /// These two as the policy lays the track out.
    pub length: u64,
    pub segments: Vec<Range<u64>>,
}

pub struct Inventory<'a> {
    store: &'a Store,
    eviction: &'a EvictionManager,
}

impl<'a> Inventory<'a> {
    pub(super) fn new(store: &'a Store, eviction: &'a EvictionManager) -> Self {
        Self { store, eviction }
    }

    /// The titles that have anything cached, the last viewed first.
    pub fn titles(&self) -> Vec<TitleId> {
        let mut titles: Vec<_> = self.eviction.with_resident(|resident| {
            resident
                .titles()
                .filter(|(_, title)| !title.segments.is_empty())
                .map(|(id, title)| (Reverse(title.last), id))
                .collect()
        });
        titles.sort_unstable();
        titles.into_iter().map(|(_, id)| id).collect()
    }

    /// The objects of which a title has anything cached, each with its track.
    pub fn objects_of(&self, title: TitleId) -> Vec<(TrackId, ObjectId)> {
        let mut objects: Vec<_> = self.eviction.with_resident(|resident| {
            let segments = resident
                .title(title)
                .into_iter()
                .flat_map(|own| &own.segments);
            segments
                .map(|segment| (segment.track, segment.id.object))
                .collect()
        });
        objects.dedup();
        objects
    }

    /// Not that of a stored error or redirect.
    pub(super) fn stored_head(&self, object: ObjectId) -> Option<(CacheKey, Placement, u64)> {
        let (description, length) = self.store.description(object)?;
        let record: ObjectRecord = serde_json::from_slice(&description)
            .ok()
            .filter(|record: &ObjectRecord| record.status == 200)?;
        Some((
            CacheKey::from_text(self.store, record.key),
            record.placement,
            length,
        ))
    }

    /// The key of a title's file or first manifest, or else of any of its objects.
    pub fn key_of_title(&self, title: TitleId) -> Option<CacheKey> {
        let any = || {
            self.eviction
                .with_resident(|resident| Some(resident.title(title)?.segments.last()?.id.object))
        };
        self.stored_head(ObjectId(title.0))
            .or_else(|| self.stored_head(any()?))
            .map(|(key, ..)| key)
    }

    pub fn title(&self, title: TitleId) -> Option<CachedTitle> {
        let (segments, last_viewed) = self.eviction.with_resident(|resident| {
            resident
                .title(title)
                .map(|own| (own.segments.to_vec(), own.last))
        })?;
        let tracks = segments
            .chunk_by(|a, b| a.track == b.track)
            .filter(|own| own[0].track != TrackId::PREAMBLE);
        let tracks = tracks.map(|own| self.cached_track(own)).collect();
        Some(CachedTitle {
            bytes: segments.iter().map(|segment| segment.charge).sum(),
            last_viewed,
            tracks,
        })
    }

    fn cached_track(&self, own: &[Segment]) -> CachedTrack {
        let stated = self
            .stored_head(own[0].id.object)
            .and_then(|(_, placement, length)| placement.track_length(Some(length)));
        let length = own
            .iter()
            .map(|segment| segment.end)
            .chain(stated)
            .max()
            .unwrap_or(0);
        let is_joined = |a: &Segment, b: &Segment| {
            own.len() > MAX_PIECES && b.start <= a.end + length / MAX_PIECES as u64
        };
        let segments = own
            .chunk_by(is_joined)
            .map(|run| run[0].start..run[run.len() - 1].end)
            .collect();
        CachedTrack {
            id: own[0].track,
            medium: own[0].medium,
            length,
            segments,
        }
    }
}
