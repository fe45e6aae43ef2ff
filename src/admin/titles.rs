//! The cached titles, as `/api/titles` lists them: by name, a page at a time.

use std::collections::HashSet;

use percent_encoding::percent_decode_str;
use serde::Serialize;

use crate::cache::{CachedTitle, CachedTrack};
use crate::gateway::Services;
use crate::ids::{ObjectId, TitleId};
use crate::layered::version_track;
use crate::media::Medium;
use crate::media::packed::MANIFEST_NAME;
use crate::ops::Pins;
use crate::time::Time;
use crate::units::Rate;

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
    is_pinned: bool,
    tracks: Vec<TrackRow>,
}

#[derive(Serialize)]
struct TrackRow {
    name: String,
    /// In bit/s, if it is known. That of a layer includes the layers below it.
    rate: Option<u64>,
    /// Each with its start and end, as shares of the track.
    segments: Vec<[f32; 2]>,
}

/// Up to `limit` titles whose names have `search` in them, from the place `start` on among all,
/// the last viewed first. Blocks.
pub fn page(
    services: &Services,
    pins: &Pins,
    search: &str,
    start: usize,
    limit: usize,
) -> TitlePage {
    let (inventory, search) = (services.cache.inventory(), search.to_lowercase());
    let is_match = |url: &str| {
        let decoded = percent_decode_str(url).decode_utf8_lossy();
        url.to_lowercase().contains(&search) || decoded.to_lowercase().contains(&search)
    };
    let (all, mut titles) = (inventory.titles(), Vec::new());
    let playing: HashSet<_> = services
        .sessions
        .of_media()
        .iter()
        .map(|own| own.title())
        .collect();
    let mut candidates = all.iter().enumerate().skip(start);
    for (_, &title) in candidates.by_ref().take(MAX_SEARCHED) {
        if let Some(url) = url_of(services, title)
            && is_match(&url)
            && let Some(cached) = inventory.title(title)
        {
            titles.push(TitleRow {
                bytes: cached.bytes,
                idle_seconds: (Time::now() - cached.last_viewed).as_secs(),
                is_playing: playing.contains(&title),
                is_pinned: pins.holds(title),
                tracks: track_rows(services, title, url.ends_with(".strata/"), &cached),
                url,
            });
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

fn track_rows(
    services: &Services,
    title: TitleId,
    is_packed: bool,
    cached: &CachedTitle,
) -> Vec<TrackRow> {
    // A packed title's bitrates, and its layers that are not cached, are known only while it is in use.
    let in_use = services
        .library
        .titles()
        .find(|packed| packed.id() == title);
    let layers = in_use
        .as_ref()
        .map_or(0, |packed| packed.layer_keys().len());
    let layer_rate = |layer| {
        Some(
            in_use
                .as_ref()
                .filter(|_| layer < layers)?
                .packed()
                .rate(layer + 1),
        )
    };
    let renditions = services.catalog.tracks_of(title);
    let rate = |track: &CachedTrack| {
        let rendition = renditions.iter().find(|own| own.id == track.id);
        let stated = rendition.map(|own| own.stated.bandwidth.unwrap_or(own.advertised_rate()));
        stated.or(layer_rate(track.id.0 as usize))
    };
    let row = |track| track_row(track, rate(track), is_packed);
    let mut rows: Vec<_> = cached.tracks.iter().map(row).collect();
    if !is_packed {
        rows.sort_by_key(|row| row.rate);
    }
    for layer in 0..layers {
        if cached
            .tracks
            .iter()
            .all(|track| track.id.0 as usize != layer)
        {
            let row = TrackRow {
                name: format!("layer {}", layer + 1),
                rate: layer_rate(layer).map(|rate| rate.0),
                segments: Vec::new(),
            };
            rows.insert(layer.min(rows.len()), row);
        }
    }
    rows
}

fn track_row(track: &CachedTrack, rate: Option<Rate>, is_packed: bool) -> TrackRow {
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
        rate: rate.map(|rate| rate.0).filter(|rate| *rate > 0),
        segments: segments.collect(),
    }
}
