//! Finds the renditions that can play while their origin is out of reach.

use std::sync::Arc;

use http::{HeaderValue, Method, header};

use super::services::Services;
use crate::cache::{Cache, CacheAnswer, CacheRequest, Coverage};
use crate::media::Medium;
use crate::source::Source;
use crate::title::{ObjectRole, Presentation, Track};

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
    read_cached_playlists(services, request, presentation).await;
    let (tracks, groups) = (&presentation.tracks, &presentation.audio_groups);
    let mut own = Vec::new();
    for track in tracks {
        own.push(coverage_of(&services.cache, request, track).await);
    }
    let best_of = |group: &[usize]| group.iter().map(|index| own[*index]).max();
    // HLS ties each variant to a group of audio, and it plays only as far as both are cached.
    let standing = |index: usize| {
        let audio = best_of(&groups[index]).unwrap_or(Coverage::All);
        (own[index].min(audio), own[index])
    };
    let is_missing = |&index: &usize| {
        if let Some(group) = groups.iter().find(|group| group.contains(&index)) {
            return Some(own[index]) < best_of(group);
        }
        let medium = tracks[index].medium;
        let mut rivals = (0..tracks.len()).filter(|other| tracks[*other].medium == medium);
        medium != Medium::Other && rivals.any(|other| standing(other) > standing(index))
    };
    (0..tracks.len()).filter(is_missing).collect()
}

/// The catalog may not have the media playlists, as after a kill, although the cache has.
async fn read_cached_playlists(
    services: &Services,
    request: &CacheRequest,
    presentation: &Presentation,
) {
    let Services { cache, catalog, .. } = services;
    for (id, target) in &presentation.members {
        let Some(role @ ObjectRole::Playlist(_)) = catalog.role(*id, |_| None) else {
            continue;
        };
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
            cache
                .coverage(&cache.key(&request.origin, &part.target))
                .await
        };
        (least, most) = (least.min(coverage), most.max(coverage));
        if least != most {
            return Coverage::Some;
        }
    }
    most
}
