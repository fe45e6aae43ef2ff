//! Drops cached parts that no manifest lists any more.
//!
//! When a title is encoded anew, its former parts lie at the same place in their track as the new
//! ones. The policy would value them by the new parts' viewings and keep them for ever, and
//! admission would count them as cached.

use std::collections::HashSet;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::table::ManifestTable;
use crate::cache::Cache;
use crate::ids::{ObjectId, TitleId};
use crate::origin::Origin;
use crate::title::Presentation;

/// A viewing. All that matters here is whether it still exists.
pub type Player = Weak<dyn Send + Sync>;

/// The parts of one former version of a manifest, and the viewings that may be playing them.
struct FormerParts {
    manifest: ObjectId,
    parts: HashSet<ObjectId>,
    players: Vec<Player>,
}

pub struct GarbageCollector {
    waiting: Mutex<Vec<FormerParts>>,
    table: Arc<ManifestTable>,
    cache: Arc<Cache>,
    players: Box<dyn Fn(TitleId) -> Vec<Player> + Send + Sync>,
    runtime: Handle,
}

impl GarbageCollector {
    pub fn new(
        table: Arc<ManifestTable>,
        cache: Arc<Cache>,
        players: impl Fn(TitleId) -> Vec<Player> + Send + Sync + 'static,
    ) -> Self {
        Self {
            waiting: Mutex::default(),
            table,
            cache,
            players: Box::new(players),
            runtime: Handle::current(),
        }
    }

    /// Drops parts that a live stream no longer lists. Whoever is reading one may finish.
    pub fn discard(&self, origin: &Origin, targets: &[Box<str>]) {
        let cache = self.cache.clone();
        let keys: Vec<_> = targets
            .iter()
            .map(|target| cache.key(origin, target))
            .collect();
        self.runtime.spawn(async move {
            for key in keys {
                cache.discard(&key).await;
            }
        });
    }

    /// A manifest that is not live has been added. Its former parts go when their players have left.
    pub fn note_new_version(&self, presentation: &Presentation) {
        let parts = self.former_parts(presentation);
        if parts.is_empty() {
            return;
        }
        let former = FormerParts {
            manifest: presentation.manifest,
            parts,
            players: (self.players)(presentation.title),
        };
        self.waiting.lock().push(former);
        self.sweep();
    }

    /// Drops the former parts that nobody is playing any more.
    pub fn sweep(&self) {
        let is_unused = |former: &mut FormerParts| {
            former
                .players
                .iter()
                .all(|player| player.strong_count() == 0)
        };
        let unused: Vec<_> = self.waiting.lock().extract_if(.., is_unused).collect();
        for former in unused {
            if let Some(known) = self.table.get(former.manifest) {
                let parts = self.former_parts(&known.presentation).into_iter().collect();
                self.runtime.spawn(self.cache.clone().discard_all(parts));
            }
        }
    }

    /// What is cached in the tracks of `presentation`, is named by no manifest, and waits for no
    /// viewing. A track whose parts are all at other hosts says nothing of what is cached.
    fn former_parts(&self, presentation: &Presentation) -> HashSet<ObjectId> {
        let tracks: Vec<_> = presentation
            .tracks
            .iter()
            .filter(|track| {
                track
                    .part_list()
                    .is_some_and(|list| !list.parts().is_empty())
            })
            .map(|track| track.id)
            .collect();
        let cached = self.cache.inventory().objects_of(presentation.title);
        let mut parts: HashSet<_> = cached
            .into_iter()
            .filter(|(track, object)| tracks.contains(track) && self.table.role(*object).is_none())
            .map(|(_, object)| object)
            .collect();
        if parts.is_empty() {
            return parts;
        }
        // A part loses its role along with the last manifest to name it, though others may list it.
        for other in self.table.presentations_of(presentation.title) {
            for (member, _) in &other.members {
                parts.remove(member);
            }
        }
        let waiting = self.waiting.lock();
        parts.retain(|part| !waiting.iter().any(|former| former.parts.contains(part)));
        parts
    }
}
