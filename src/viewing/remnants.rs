//! Drops the files that a title had before it was encoded or packed anew.
//!
//! They lie where their successors do, so the policy would value them by those files' viewings and
//! keep them for ever, and admission would count them as cached.

use std::collections::HashSet;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::Viewings;
use super::catalog::Document;
use super::packed::Packed;
use super::session::Viewing;
use super::track::Track;
use crate::ids::ObjectId;

/// The parts of one former edition of a manifest, and the viewings that may be playing them.
struct Remnant {
    manifest: ObjectId,
    parts: HashSet<ObjectId>,
    players: Vec<Weak<Viewing>>,
}

#[derive(Default)]
pub struct Remnants(Mutex<Vec<Remnant>>);

impl Viewings {
    /// A finished manifest has been learned.
    pub(super) fn drop_former_parts(&self, document: &Document) {
        let parts = self.former_parts(document);
        if !parts.is_empty() {
            let remnant = Remnant {
                manifest: document.text.key.id,
                parts,
                players: self.sessions.playing(document.title),
            };
            self.remnants.0.lock().push(remnant);
            self.drop_remnants();
        }
    }

    /// Called now and then.
    pub(super) fn drop_remnants(&self) {
        let is_free = |remnant: &mut Remnant| {
            remnant
                .players
                .iter()
                .all(|viewing| viewing.strong_count() == 0)
        };
        let free: Vec<_> = self.remnants.0.lock().extract_if(.., is_free).collect();
        for document in free
            .iter()
            .filter_map(|remnant| self.catalog.document(remnant.manifest))
        {
            let parts = self.former_parts(&document).into_iter().collect();
            self.runtime.spawn(self.cache.clone().discard_all(parts));
        }
    }

    /// What is cached in the tracks that `document` lists, is named by no manifest, and waits for
    /// no viewing. A track whose parts are all at other hosts says nothing of what is cached.
    fn former_parts(&self, document: &Document) -> HashSet<ObjectId> {
        let has_parts = |track: &&Arc<Track>| {
            track
                .listing()
                .is_some_and(|listing| !listing.parts.is_empty())
        };
        let tracks: Vec<_> = document
            .tracks
            .iter()
            .filter(has_parts)
            .map(|track| track.id)
            .collect();
        let cached = self.cache.objects_of(document.title).into_iter();
        let mut parts: HashSet<_> = cached
            .filter(|(track, object)| {
                tracks.contains(track) && self.catalog.role(*object).is_none()
            })
            .map(|(_, object)| object)
            .collect();
        if !parts.is_empty() {
            // An object has the role that its latest manifest gave it, and loses that with it.
            for other in self.catalog.documents_of(document.title) {
                other
                    .members
                    .iter()
                    .for_each(|(member, _)| _ = parts.remove(member));
            }
            let waiting = self.remnants.0.lock();
            parts.retain(|part| !waiting.iter().any(|remnant| remnant.parts.contains(part)));
        }
        parts
    }

    /// A packed title has been loaded, from a manifest and an `index`. Later requests get this
    /// edition, and those under way may finish.
    pub(super) fn drop_former_editions(&self, packed: &Packed, index: ObjectId) {
        let files = packed.layers.iter().chain(&packed.versions);
        let own: Vec<_> = files
            .map(|key| key.id)
            .chain([packed.version_id.0, index])
            .collect();
        let cached = self.cache.objects_of(packed.id()).into_iter();
        let former = cached
            .map(|(_, object)| object)
            .filter(|object| !own.contains(object));
        self.runtime
            .spawn(self.cache.clone().discard_all(former.collect()));
    }
}
