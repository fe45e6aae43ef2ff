//! Adds a manifest to the catalog.

use std::sync::Arc;

use url::Url;

use super::Viewings;
use super::catalog::{Document, Role, Rung, Text};
use super::lesson::{Lesson, OWN_HOST};
use crate::ids::{TitleId, TrackId};
use crate::media::manifest::Manifest;
use crate::time::Time;

impl Viewings {
    /// Adds a manifest to the catalog, if it can be understood. Takes time in proportion to it.
    pub(super) fn learn(&self, text: &Text) -> Option<Arc<Document>> {
        let _editing = self.catalog.editing.lock();
        let known = self
            .catalog
            .known(text.key.id, &text.bytes)
            .filter(|known| !known.is_live);
        known.or_else(|| self.learn_as(text, None, &[]))
    }

    /// `title` and `track_ids` are those that the manifest is known to have.
    pub(super) fn learn_as(
        &self,
        text: &Text,
        title: Option<TitleId>,
        track_ids: &[TrackId],
    ) -> Option<Arc<Document>> {
        let url = Url::parse(&format!("http://{OWN_HOST}{}", text.key.target())).ok()?;
        let Some(manifest) = Manifest::parse(text.kind, &text.bytes, &url, Time::now()) else {
            self.catalog.remove(text.key.id);
            return None;
        };
        let title = title.unwrap_or_else(|| self.catalog.title_of(text.key.id));
        let mut lesson = Lesson::new(self, text, &manifest, title);
        let tracks = lesson.tracks(track_ids);
        let rungs = tracks
            .iter()
            .enumerate()
            .filter(|(index, _)| manifest.renditions[*index].is_rung || tracks.len() == 1);
        let mut ladder: Vec<_> = rungs
            .map(|(rendition, track)| Rung {
                rendition,
                track: track.clone(),
            })
            .collect();
        ladder.sort_by_key(|rung| manifest.renditions[rung.rendition].bandwidth);
        tracks.iter().for_each(|track| track.touch());

        let Lesson {
            title,
            roles,
            members,
            ..
        } = lesson;
        let playlists: Vec<_> = roles
            .iter()
            .filter(|(_, role)| matches!(role, Role::Playlist(_)))
            .map(|(id, _)| *id)
            .collect();
        let (is_live, spans) = (manifest.is_live, manifest.spans());
        let document = Arc::new(Document {
            text: text.clone(),
            title,
            is_live,
            ladder,
            tracks,
            spans,
            members,
        });
        let unlisted = self.catalog.insert(&document, roles);
        if is_live {
            self.discard(&text.origin, unlisted);
        } else {
            self.drop_former_parts(&document);
        }
        // Playlists that were seen before their master join its title now.
        for playlist in playlists
            .into_iter()
            .filter_map(|id| self.catalog.document(id))
        {
            if let [own] = &playlist.tracks[..]
                && own.listing().is_some()
                && !document.tracks.iter().any(|track| Arc::ptr_eq(track, own))
            {
                self.learn_as(&playlist.text, Some(title), &[]);
            }
        }
        Some(document)
    }
}
