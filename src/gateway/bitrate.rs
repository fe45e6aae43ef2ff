//! Learns the sizes of a track's parts, where its manifest states no bitrate or only a peak.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use http::{Method, StatusCode, header};
use tokio::time::timeout;

use super::services::Services;
use crate::cache::{Cache, CacheAnswer, CacheRequest};
use crate::catalog::ManifestText;
use crate::media::manifest::MAX_MANIFEST_SIZE;
use crate::sessions::{Playable, part_request};
use crate::source::Source;
use crate::title::{ObjectRole, PartRef, Presentation, Track};

/// How many consecutive parts are measured of a track with no stated bitrate.
const SAMPLES: usize = 6;

/// How many are measured from all over a track whose stated bitrate may be its peak.
const SPREAD_SAMPLES: usize = 8;

/// A newcomer is not kept waiting longer than this for a lower bitrate.
const SAMPLING_TIMEOUT: Duration = Duration::from_secs(3);

/// Whether what a viewer of `playable` needs from `part` on is known, after measuring the next parts
/// if need be. `request` lends its headers.
pub async fn is_need_known(
    cache: &Arc<Cache>,
    request: &CacheRequest,
    part: &PartRef,
    (playable, position): (&Playable, Duration),
) -> bool {
    if part.track.rate().is_some() || playable.is_cached(cache, position) {
        return true;
    }
    let count = part.list.parts().len();
    let samples = (part.index.min(count.saturating_sub(SAMPLES))..count).take(SAMPLES);
    join_all(samples.map(|index| measure(cache, request, part.at(index)))).await;
    part.track.rate().is_some()
}

/// Finds the mean bitrate of a rung of `presentation`, and first fetches its playlist if need be.
pub async fn sample_rung(
    services: &Services,
    request: &CacheRequest,
    presentation: &Presentation,
    track: &Arc<Track>,
) {
    let sampling = async {
        if track.part_list().is_none() {
            read_playlist(services, request, presentation, track).await;
        }
        sample(&services.cache, request, track).await;
    };
    let _goes_by_what_is_stated = timeout(SAMPLING_TIMEOUT, sampling).await;
}

/// Does the same beside a viewer's requests, if the parts so far suggest that it is overstated.
pub fn sample_in_background(cache: &Arc<Cache>, request: &Arc<CacheRequest>, track: &Arc<Track>) {
    if track.seems_overstated() {
        let (cache, request, track) = (cache.clone(), request.clone(), track.clone());
        tokio::spawn(async move { sample(&cache, &request, &track).await });
    }
}

async fn sample(cache: &Arc<Cache>, request: &CacheRequest, track: &Arc<Track>) {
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
    join_all(unknown.map(|part| measure(cache, request, part))).await;
    list.measure();
}

/// Hands a track's media playlist to the catalog, as the viewer's own request for it would.
async fn read_playlist(
    services: &Services,
    request: &CacheRequest,
    presentation: &Presentation,
    track: &Arc<Track>,
) -> Option<()> {
    let Services { cache, catalog, .. } = services;
    let (role, target) = presentation.members.iter().find_map(|(id, target)| {
        let role = catalog.role(*id, |_| None)?;
        matches!(&role, ObjectRole::Playlist(own) if own.id == track.id).then_some((role, target))
    })?;
    let incoming = request.incoming.for_target(Method::GET, target.to_string());
    let key = cache.key(&request.origin, &incoming.target);
    let request = Arc::new(CacheRequest {
        placer: Some(role.placer()),
        ..CacheRequest::new(request.origin.clone(), incoming, key)
    });
    let CacheAnswer::Found(object) = cache.open(&request).await.ok()? else {
        return None;
    };
    let length = object.length()?;
    if object.status() != StatusCode::OK || length > MAX_MANIFEST_SIZE as u64 {
        return None;
    }
    let _pin = object.pin();
    let text = ManifestText::new(
        &request,
        object.kind(),
        object.bytes(0..length).await.ok()?,
        true,
    );
    catalog.ingest(text).await.map(drop)
}

/// Learns a part's size, at the cost of one byte.
async fn measure(cache: &Arc<Cache>, request: &CacheRequest, part: PartRef) {
    let request = Arc::new(part_request(cache, request, &part, Method::HEAD));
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
