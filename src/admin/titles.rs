//! The cached titles, as `/api/titles` lists them: by name, a page at a time.

use percent_encoding::percent_decode_str;
use serde::Serialize;

use crate::cache::{CachedTitle, CachedTrack};
use crate::gateway::Services;
use crate::ids::{ObjectId, TitleId};
use crate::layered::version_track;
use crate::media::Medium;
use crate::media::packed::MANIFEST_NAME;
use crate::time::Time;

/// One request reads no more names from the disk than this. The next goes on from there.
const MAX_SEARCHED: usize = 20_000;

#[derive(Serialize)]
pub struct TitlePage {
    titles: Vec<TitleRow>,
    /// Where the next page starts, if there may be one.
    next: Option<usize>,
    total: usize,
}

#[derive(Serialize)]
struct TitleRow {
    /// What purges and warms it.
    url: String,
    bytes: u64,
    idle_seconds: u64,
    is_playing: bool,
    tracks: Vec<TrackRow>,
}

#[derive(Serialize)]
struct TrackRow {
    name: String,
    /// Each with its start and end, as shares of the track.
    segments: Vec<[f32; 2]>,
}

/// Up to `limit` titles whose names have `search` in them, from the place `start` on among all,
/// the last viewed first. Blocks.
pub fn page(services: &Services, search: &str, start: usize, limit: usize) -> TitlePage {
    let (inventory, search) = (services.cache.inventory(), search.to_lowercase());
    let is_match = |url: &str| {
        let decoded = percent_decode_str(url).decode_utf8_lossy();
        url.to_lowercase().contains(&search) || decoded.to_lowercase().contains(&search)
    };
    let (all, mut titles) = (inventory.titles(), Vec::new());
    let mut candidates = all.iter().enumerate().skip(start);
    for (_, &title) in candidates.by_ref().take(MAX_SEARCHED) {
        if let Some(url) = url_of(services, title)
            && is_match(&url)
            && let Some(cached) = inventory.title(title)
        {
            titles.push(title_row(services, title, url, &cached));
        }
        if titles.len() >= limit {
            break;
        }
    }
    TitlePage {
        titles,
        next: candidates.next().map(|(place, _)| place),
        total: all.len(),
    }
}

fn url_of(services: &Services, title: TitleId) -> Option<String> {
    let manifest = services.catalog.key_of_manifest(ObjectId(title.0));
    let key = manifest.or_else(|| services.cache.inventory().key_of_title(title))?;
    let target = match key.path().strip_suffix(MANIFEST_NAME) {
        Some(folder) if folder.ends_with(".strata/") => folder,
        _ => key.target(),
    };
    Some(match key.host() {
        Some(host) => format!("http://{host}{target}"),
        None => target.into(),
    })
}

fn title_row(services: &Services, title: TitleId, url: String, cached: &CachedTitle) -> TitleRow {
    let is_packed = url.ends_with(".strata/");
    let mut tracks: Vec<_> = cached
        .tracks
        .iter()
        .map(|track| track_row(track, is_packed))
        .collect();
    // The layers that are not cached are known only while the title is in use.
    let in_use = services
        .library
        .titles()
        .find(|packed| packed.id() == title);
    for layer in 0..in_use.map_or(0, |packed| packed.layer_keys().len()) {
        if cached
            .tracks
            .iter()
            .all(|track| track.id.0 as usize != layer)
        {
            let row = TrackRow {
                name: format!("layer {}", layer + 1),
                segments: Vec::new(),
            };
            tracks.insert(layer.min(tracks.len()), row);
        }
    }
    TitleRow {
        url,
        bytes: cached.bytes,
        idle_seconds: (Time::now() - cached.last_viewed).as_secs(),
        is_playing: cached.is_playing,
        tracks,
    }
}

fn track_row(track: &CachedTrack, is_packed: bool) -> TrackRow {
    let name = match (track.id.0.checked_sub(version_track(0).0), track.medium) {
        (Some(version), _) if is_packed => format!("version {}", version + 1),
        _ if is_packed => format!("layer {}", track.id.0 + 1),
        (_, Medium::Audio) => "sound".into(),
        (_, Medium::Video) => "video".into(),
        (_, Medium::Other) => "file".into(),
    };
    let share = |offset: u64| offset as f32 / track.length.max(1) as f32;
    let segments = track
        .segments
        .iter()
        .map(|own| [share(own.start), share(own.end)]);
    TrackRow {
        name,
        segments: segments.collect(),
    }
}
