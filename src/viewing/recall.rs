//! Keeps what manifests have said across restarts.

use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::Viewings;
use super::catalog::{Role, Text};
use crate::ids::{TitleId, TrackId};
use crate::media::ContentKind;
use crate::time::Time;
use crate::units::Rate;

/// One line of the `titles` file: a manifest, and what its text does not determine.
#[derive(Serialize, Deserialize)]
struct Saved {
    scope: String,
    target: String,
    host: String,
    is_dash: bool,
    is_master: bool,
    title: TitleId,
    track_ids: Vec<TrackId>,
    nominal_rates: Vec<Option<Rate>>,
    last_used: Time,
    text: String,
}

impl Viewings {
    /// Queues the most recently used manifests for the disk, if any have changed.
    pub(super) fn save_catalog(&self) {
        if !self.catalog.unsaved.swap(false, Relaxed) {
            return;
        }
        let mut lines = Vec::new();
        for document in self
            .catalog
            .documents()
            .iter()
            .filter(|document| document.text.is_storable && !document.is_live)
        {
            let text = &document.text;
            let saved = Saved {
                scope: text.key.scope().into(),
                target: text.key.target().into(),
                host: text.host.clone(),
                is_dash: text.kind == ContentKind::Dash,
                is_master: document.members.first().is_some_and(|(id, _)| {
                    matches!(self.catalog.role(*id), Some(Role::Playlist(_)))
                }),
                title: document.title,
                track_ids: document.tracks.iter().map(|track| track.id).collect(),
                nominal_rates: document
                    .tracks
                    .iter()
                    .map(|track| track.nominal.get().copied())
                    .collect(),
                last_used: document.last_used(),
                text: String::from_utf8_lossy(&text.bytes).into(),
            };
            let line = serde_json::to_vec(&saved).expect("a line has only strings as keys");
            if (lines.len() + line.len()) < self.cache.eviction.room_for_titles() as usize {
                lines.extend(line.into_iter().chain([b'\n']));
            }
        }
        self.cache.eviction.save_titles(lines);
    }

    /// Learns the manifests that an earlier run saved. Blocks.
    pub(super) fn load_catalog(&self) {
        let lines = self.cache.eviction.titles();
        let mut all: Vec<Saved> = lines
            .split(|byte| *byte == b'\n')
            .filter_map(|line| serde_json::from_slice(line).ok())
            .collect();
        all.sort_by_key(|saved| !saved.is_master);
        for saved in all {
            let origins = self.origins.load();
            let Some(origin) = origins.iter().find(|origin| origin.scope == saved.scope) else {
                continue;
            };
            let key = self.cache.key(origin, &saved.target);
            let kind = if saved.is_dash {
                ContentKind::Dash
            } else {
                ContentKind::Hls
            };
            let text = Text {
                origin: origin.clone(),
                key,
                host: saved.host,
                kind,
                bytes: saved.text.into(),
                is_storable: true,
            };
            let _editing = self.catalog.editing.lock();
            let document = self
                .catalog
                .document(text.key.id)
                .is_none()
                .then(|| self.learn_as(&text, Some(saved.title), &saved.track_ids));
            for (track, nominal) in document
                .flatten()
                .iter()
                .flat_map(|document| &document.tracks)
                .zip(saved.nominal_rates)
            {
                nominal
                    .into_iter()
                    .for_each(|nominal| _ = track.nominal.set(nominal));
                track.last_used.store(saved.last_used.0, Relaxed);
            }
        }
    }
}
