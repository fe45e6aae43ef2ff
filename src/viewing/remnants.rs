//! Drops the files that a title had before it was encoded or packed anew.
//!
//! They lie where their successors do, so the policy would value them by those files' viewings and
//! keep them for ever, and admission would count them as cached.

use std::collections::HashMap;
use std::sync::Weak;

use parking_lot::Mutex;

use super::Viewings;
use super::catalog::Document;
use super::packed::Packed;
use super::session::Viewing;
use crate::ids::ObjectId;

/// Manifests whose former parts stay until the viewings that may be playing them have ended.
#[derive(Default)]
pub struct Remnants(Mutex<HashMap<ObjectId, Vec<Weak<Viewing>>>>);

impl Viewings {
    /// A finished manifest has been learned.
    pub(super) fn drop_former_parts(&self, document: &Document) {
        if !self.former_parts(document).is_empty() {
            let players = || self.sessions.playing(document.title);
            self.remnants
                .0
                .lock()
                .entry(document.text.key.id)
                .or_insert_with(players);
            self.drop_remnants();
        }
    }

    /// Called now and then.
    pub(super) fn drop_remnants(&self) {
        let is_free = |_: &_, players: &mut Vec<Weak<_>>| {
            players.iter().all(|viewing| viewing.strong_count() == 0)
        };
        let free: Vec<_> = self.remnants.0.lock().extract_if(is_free).collect();
        for document in free.iter().filter_map(|(id, _)| self.catalog.document(*id)) {
            let parts = self.former_parts(&document);
            self.runtime.spawn(self.cache.clone().discard_all(parts));
        }
    }

    /// What is cached in the tracks that `document` lists, and is named by no manifest.
    fn former_parts(&self, document: &Document) -> Vec<ObjectId> {
        let listed = document
            .tracks
            .iter()
            .filter(|track| track.listing().is_some());
        let tracks: Vec<_> = listed.map(|track| track.id).collect();
        let cached = self.cache.objects_of(document.title).into_iter();
        cached
            .filter(|(track, object)| {
                tracks.contains(track) && self.catalog.role(*object).is_none()
            })
            .map(|(_, object)| object)
            .collect()
    }

    /// A packed title has been loaded, from a manifest and an `index`. Later requests get this
    /// edition, and those under way may finish.
    pub(super) fn drop_former_editions(&self, packed: &Packed, index: ObjectId) {
        let files = packed.layers.iter().chain(&packed.versions);
        let own: Vec<_> = files
            .map(|key| key.id)
            .chain([packed.edition.0, index])
            .collect();
        let cached = self.cache.objects_of(packed.id()).into_iter();
        let former = cached
            .map(|(_, object)| object)
            .filter(|object| !own.contains(object));
        self.runtime
            .spawn(self.cache.clone().discard_all(former.collect()));
    }
}
