//! The cached titles as the dashboard lists them: by name, a page at a time.

use serde::Serialize;

use super::packed::version_track;
use super::{Viewings, access};
use crate::cache::{CachedTitle, CachedTrack};
use crate::ids::{ObjectId, TitleId};
use crate::media::Medium;
use crate::media::packed::MANIFEST_NAME;
use crate::time::Time;

/// One request reads no more names from the disk than this. The next goes on from there.
const MAX_SEARCHED: usize = 20_000;

#[derive(Serialize)]
pub struct Page {
    titles: Vec<Entry>,
    /// Where the next page starts, if there may be one.
    next: Option<usize>,
    total: usize,
}

#[derive(Serialize)]
struct Entry {
    /// What purges and warms it.
    url: String,
    bytes: u64,
    idle_seconds: u64,
    is_playing: bool,
    tracks: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    name: String,
    /// Each with its start and end, as shares of the track.
    segments: Vec<[f32; 2]>,
}

impl Viewings {
    /// Up to `limit` titles whose names have `search` in them, from the place `start` on among all,
    /// the last viewed first. Blocks.
    pub fn inventory(&self, search: &str, start: usize, limit: usize) -> Page {
        let (all, search, mut titles) = (
            self.cache.stocked_titles(),
            search.to_lowercase(),
            Vec::new(),
        );
        let mut candidates = all.iter().enumerate().skip(start);
        for (_, &title) in candidates.by_ref().take(MAX_SEARCHED) {
            let is_wanted = |url: &String| {
                url.to_lowercase().contains(&search)
                    || String::from_utf8_lossy(&access::decoded(url))
                        .to_lowercase()
                        .contains(&search)
            };
            titles.extend(
                self.url_of(title)
                    .filter(is_wanted)
                    .and_then(|url| Some(self.entry(title, url, &self.cache.stock(title)?))),
            );
            if titles.len() >= limit {
                break;
            }
        }
        Page {
            titles,
            next: candidates.next().map(|(place, _)| place),
            total: all.len(),
        }
    }

    fn url_of(&self, title: TitleId) -> Option<String> {
        let key = self
            .catalog
            .document(ObjectId(title.0))
            .map(|document| document.text.key.clone())
            .or_else(|| self.cache.key_of_title(title))?;
        let folder = key
            .path()
            .strip_suffix(MANIFEST_NAME)
            .filter(|folder| folder.ends_with(".strata/"));
        Some(format!(
            "{}{}",
            key.host()
                .map_or(String::new(), |host| format!("http://{host}")),
            folder.unwrap_or(key.target())
        ))
    }

    fn entry(&self, title: TitleId, url: String, stock: &CachedTitle) -> Entry {
        let shares = |track: &CachedTrack| {
            track
                .segments
                .iter()
                .map(|own| [own.start, own.end].map(|at| at as f32 / track.length.max(1) as f32))
                .collect()
        };
        let is_packed = url.ends_with(".strata/");
        let name = |track: &CachedTrack| match (
            track.id.0.checked_sub(version_track(0).0),
            track.medium,
        ) {
            (Some(version), _) if is_packed => format!("version {}", version + 1),
            _ if is_packed => format!("layer {}", track.id.0 + 1),
            (_, Medium::Audio) => "sound".into(),
            (_, Medium::Video) => "video".into(),
            (_, Medium::Other) => "file".into(),
        };
        let mut tracks: Vec<Row> = stock
            .tracks
            .iter()
            .map(|track| Row {
                name: name(track),
                segments: shares(track),
            })
            .collect();
        // The layers that are not cached are known only while the title is in use.
        for layer in 0..self
            .library
            .titles()
            .find(|packed| packed.id() == title)
            .map_or(0, |packed| packed.layers.len())
        {
            if stock
                .tracks
                .iter()
                .all(|track| track.id.0 as usize != layer)
            {
                tracks.insert(
                    layer.min(tracks.len()),
                    Row {
                        name: format!("layer {}", layer + 1),
                        segments: Vec::new(),
                    },
                );
            }
        }
        Entry {
            url,
            bytes: stock.bytes,
            idle_seconds: (Time::now() - stock.last_viewed).as_secs(),
            is_playing: stock.is_playing,
            tracks,
        }
    }
}
