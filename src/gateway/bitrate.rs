//! Learns the sizes of a track's parts, where its manifest states no bitrate or only a peak.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use http::{Method, StatusCode, header};
use tokio::time::timeout;

use super::services::Services;
use crate::cache::{Cache, CacheAnswer, CacheRequest, Initiator};
use crate::sessions::{PartRequester, Playable};
use crate::source::Source;
use crate::title::{ObjectRole, PartRef, Presentation, Track};

/// How many consecutive parts are measured of a track with no stated bitrate.
const SAMPLES: usize = 6;

/// How many are measured from all over a track whose stated bitrate may be its peak.
const SPREAD_SAMPLES: usize = 8;

/// A newcomer is not kept waiting longer than this for a lower bitrate.
const SAMPLING_TIMEOUT: Duration = Duration::from_secs(3);

/// Whether what a viewer of `playable` needs from `part` on is known, after measuring the next parts
/// if need be.
pub async fn is_need_known(
    cache: &Arc<Cache>,
    requester: &PartRequester,
    part: &PartRef,
    (playable, position): (&Playable, Duration),
) -> bool {
    if part.track.rate().is_some() || playable.is_cached(cache, position) {
        return true;
    }
    let count = part.list.parts().len();
    let samples = (part.index.min(count.saturating_sub(SAMPLES))..count).take(SAMPLES);
    join_all(samples.map(|index| measure(cache, requester, part.at(index)))).await;
    part.track.rate().is_some()
}

/// Finds the mean bitrate of a rung of the `requester`'s manifest, and first fetches its playlist if
/// need be.
pub async fn sample_rung(services: &Services, mut requester: PartRequester, track: &Arc<Track>) {
    let sampling = async {
        // Tokens in the links to its parts have to be this viewer's.
        let has_tokens = requester
            .manifest
            .as_ref()
            .is_some_and(|own| own.has_parameters);
        if (track.part_list().is_none() || has_tokens)
            && let Some(playlist) = read_playlist(services, &requester, track).await
        {
            requester.manifest = Some(playlist);
        }
        sample(&services.cache, &requester, track).await;
    };
    let _goes_by_what_is_stated = timeout(SAMPLING_TIMEOUT, sampling).await;
}

/// Does the same beside a viewer's requests, if the parts so far suggest that it is overstated.
pub fn sample_in_background(
    cache: &Arc<Cache>,
    requester: impl FnOnce() -> PartRequester,
    track: &Arc<Track>,
) {
    if track.seems_overstated() {
        let (cache, requester, track) = (cache.clone(), requester(), track.clone());
        tokio::spawn(async move { sample(&cache, &requester, &track).await });
    }
}

async fn sample(cache: &Arc<Cache>, requester: &PartRequester, track: &Arc<Track>) {
    let Some(list) = track.part_list() else {
        return;
    };
    if list.is_live() || !list.start_sampling() {
        return;
    }
    let (parts, track) = (list.parts().len(), track.clone());
    let count = parts.min(SPREAD_SAMPLES);
    let samples = (0..count).map(|sample| PartRef {
        track: track.clone(),
        list: list.clone(),
        index: (2 * sample + 1) * parts / (2 * count),
    });
    let unknown = samples.filter(|part| part.part().size().is_none());
    join_all(unknown.map(|part| measure(cache, requester, part))).await;
    list.measure();
}

/// Hands a track's media playlist to the catalog, as the viewer's own request for it would.
async fn read_playlist(
    services: &Services,
    requester: &PartRequester,
    track: &Arc<Track>,
) -> Option<Arc<Presentation>> {
    let Services { cache, catalog, .. } = services;
    let (role, target) = requester
        .manifest
        .as_ref()?
        .members
        .iter()
        .find_map(|(id, target)| {
            let role = catalog.role(*id, |_| None)?;
            matches!(&role, ObjectRole::Playlist(own) if own.id == track.id)
                .then_some((role, target))
        })?;
    let request = Arc::new(CacheRequest {
        initiator: Initiator::Speculation,
        placer: Some(role.placer()),
        change_signs: role.change_signs(),
        ..requester
            .request
            .for_target(cache, Method::GET, target.to_string())
    });
    if !request.may_speculate() {
        return None;
    }
    match cache.open(&request).await.ok()? {
        CacheAnswer::Found(object) if object.status() == StatusCode::OK => {
            catalog.ingest_cached(&request, &object).await.ok()?
        }
        _ => None,
    }
}

/// Learns a part's size, at the cost of one byte.
async fn measure(cache: &Arc<Cache>, requester: &PartRequester, part: PartRef) {
    let Some(request) = requester
        .request_for(cache, &part, Method::HEAD)
        .map(Arc::new)
    else {
        return;
    };
    let size = match cache.open(&request).await {
        Ok(CacheAnswer::Found(object)) if object.status().is_success() => object.length(),
        Ok(CacheAnswer::Relayed(reply, _)) if reply.status.is_success() => {
            let length = reply.headers.get(header::CONTENT_LENGTH);
            length.and_then(|length| length.to_str().ok()?.parse().ok())
        }
        _ => None,
    };
    if let Some(size) = size {
        part.list.note_size(part.index, size);
    }
}
