//! Finds the renditions that can play while their origin is out of reach.

use std::sync::Arc;

use http::{HeaderValue, Method, header};

use super::services::Services;
use crate::cache::{Cache, CacheAnswer, CacheKey, CacheRequest};
use crate::media::Medium;
use crate::source::Source;
use crate::title::{ObjectRole, Presentation, Track};

/// How much of a track is cached.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Coverage {
    Nothing,
    Some,
    All,
}

impl Coverage {
    pub async fn of_object(cache: &Cache, key: &CacheKey) -> Self {
        if cache.is_whole(key.id) {
            Self::All
        } else if cache.cached_ranges(key).await.is_empty() {
            Self::Nothing
        } else if cache.gaps(key.id).is_some_and(|gaps| gaps.is_empty()) {
            Self::All
        } else {
            Self::Some
        }
    }
}

/// The renditions to leave out of a manifest. If some are cached whole, those are all the others. If
/// none is, the player may still find its way through those that are cached in part.
pub async fn missing_renditions(
    services: &Services,
    request: &CacheRequest,
    presentation: &Presentation,
) -> Vec<usize> {
    if !request.origin.is_offline() || presentation.tracks.len() < 2 {
        return Vec::new();
    }
    let has_playlists = read_cached_playlists(services, request, presentation).await;
    let mut renditions = Vec::new();
    for track in &presentation.tracks {
        let mut coverage = coverage_of(&services.cache, request, track).await;
        // HLS ties each variant to its own audio. In DASH any other will do.
        if let Some(audio) = track.companion().filter(|_| has_playlists) {
            coverage = coverage.min(coverage_of(&services.cache, request, audio).await);
        }
        renditions.push((track.medium, coverage));
    }
    let best = |medium| {
        let of_medium = renditions.iter().filter(|(own, _)| *own == medium);
        of_medium.map(|(_, coverage)| *coverage).max()
    };
    let is_missing = |index: &usize| {
        let (medium, coverage) = renditions[*index];
        medium != Medium::Other && Some(coverage) < best(medium)
    };
    (0..renditions.len()).filter(is_missing).collect()
}

/// The catalog may not have the media playlists, as after a kill, although the cache has. Tells
/// whether there are any.
async fn read_cached_playlists(
    services: &Services,
    request: &CacheRequest,
    presentation: &Presentation,
) -> bool {
    let Services { cache, catalog, .. } = services;
    let mut has_playlists = false;
    for (id, target) in &presentation.members {
        let Some(role @ ObjectRole::Playlist(_)) = catalog.role(*id, |_| None) else {
            continue;
        };
        has_playlists = true;
        if role.track().part_list().is_some() {
            continue;
        }
        let mut playlist = request.for_target(cache, Method::GET, target.to_string());
        let only_if_cached = HeaderValue::from_static("only-if-cached");
        playlist
            .incoming
            .headers
            .insert(header::CACHE_CONTROL, only_if_cached);
        let playlist = Arc::new(playlist);
        if let Ok(CacheAnswer::Found(object)) = cache.open(&playlist).await
            && object.status().is_success()
        {
            let _counts_as_missing = catalog.ingest_cached(&playlist, &object).await;
        }
    }
    has_playlists
}

async fn coverage_of(cache: &Cache, request: &CacheRequest, track: &Track) -> Coverage {
    let Some(list) = track.part_list() else {
        return Coverage::Nothing;
    };
    let (mut least, mut most) = (Coverage::All, Coverage::Nothing);
    for part in list.parts() {
        let coverage = if cache.is_still_whole(part.id, part.cache_memo()) {
            Coverage::All
        } else {
            Coverage::of_object(cache, &cache.key(&request.origin, &part.target)).await
        };
        (least, most) = (least.min(coverage), most.max(coverage));
        if least != most {
            return Coverage::Some;
        }
    }
    most
}
