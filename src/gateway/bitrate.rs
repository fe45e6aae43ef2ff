//! Finds the bitrate of a track whose manifest states none, so that its viewers can be admitted.

use std::sync::Arc;

use futures_util::future::join_all;
use http::{Method, header};

use crate::cache::{Cache, CacheAnswer, CacheRequest};
use crate::sessions::{Playhead, part_request};
use crate::source::Source;
use crate::title::PartRef;

/// How many parts are measured.
const SAMPLES: usize = 6;

/// Whether what a viewer at `playhead` needs from the link is known, after measuring the parts from
/// `part` on if need be. `request` lends its headers.
pub async fn is_need_known(
    cache: &Arc<Cache>,
    request: &CacheRequest,
    part: &PartRef,
    playhead: &Playhead,
) -> bool {
    if part.track.rate().is_some() || playhead.is_cached(cache) {
        return true;
    }
    let count = part.list.parts().len();
    let samples = (part.index.min(count.saturating_sub(SAMPLES))..count).take(SAMPLES);
    join_all(samples.map(|index| measure(cache, request, part.at(index)))).await;
    part.track.rate().is_some()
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
