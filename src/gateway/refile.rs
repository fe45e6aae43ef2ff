//! Finds a title's cached parts that are filed under another title, so that admission counts them.
//!
//! A part is filed by what the catalog knew when it was last asked for. That may have been its media
//! playlist without the master, or no manifest at all.

use std::time::Duration;

use crate::cache::{Cache, CacheRequest};
use crate::title::{PartRef, Rung};

/// Moves the stored parts of each rung into its track, from its first gap up to the next real one.
pub async fn refile(cache: &Cache, request: &CacheRequest, rungs: &[&Rung]) {
    for Rung { track, .. } in rungs {
        let Some(list) = track.part_list().filter(|list| !list.is_live()) else {
            continue;
        };
        let first_gap = track.nominal_rate().map_or(Duration::ZERO, |nominal| {
            let length = nominal.bytes_in(list.duration());
            let gaps = cache.eviction().gaps(track.title, track.id, length);
            gaps.first()
                .map_or(Duration::MAX, |gap| nominal.time_for(gap.start + 1))
        });
        let first = list
            .parts()
            .partition_point(|part| part.time.end <= first_gap);
        for index in first..list.parts().len() {
            let key = cache.key(&request.origin, &list.parts()[index].target);
            let (track, list) = (track.clone(), list.clone());
            if !cache.refile(&key, &PartRef { track, list, index }).await {
                break;
            }
        }
    }
}
