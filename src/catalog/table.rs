//! The manifests in use and the role of each object that they name, within a fixed amount of memory.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::side_tracks::{defer_to_title, drop_outranked, is_side_role};
use super::text::ManifestText;
use crate::id_map::{IdMap, shrink_if_sparse};
use crate::ids::{ObjectId, TitleId};
use crate::media::Medium;
use crate::time::Time;
use crate::title::{ObjectRole, PartRef, Presentation};

/// What one listed object costs in memory, beyond its URL.
const MEMBER_COST: u64 = 160;

pub struct KnownManifest {
    pub text: ManifestText,
    pub presentation: Arc<Presentation>,
    pub is_i_frame_playlist: bool,
}

impl KnownManifest {
    fn cost(&self) -> u64 {
        let members = self.presentation.members.iter();
        let members = members.map(|(_, target)| 2 * target.len() as u64 + MEMBER_COST);
        self.text.bytes.len() as u64 + members.sum::<u64>() + 1024
    }
}

#[derive(Clone)]
struct CatalogEntry {
    role: ObjectRole,
    /// The manifest that gave the role.
    owner: ObjectId,
    /// The part is listed in several places, as an advert is, and `role` is only the latest.
    is_ambiguous: bool,
}

/// Any thread may read it. Its callers make sure that only one at a time changes it.
#[derive(Default)]
pub struct ManifestTable {
    manifests: IdMap<ObjectId, Arc<KnownManifest>>,
    entries: IdMap<ObjectId, CatalogEntry>,
    cost: AtomicU64,
    memory: u64,
    is_unsaved: AtomicBool,
}

impl ManifestTable {
    pub fn new(memory: u64) -> Self {
        Self {
            memory,
            ..Self::default()
        }
    }

    fn entry(&self, object: ObjectId) -> Option<CatalogEntry> {
        self.entries.get(&object).map(|entry| entry.clone())
    }

    pub fn role(&self, object: ObjectId) -> Option<ObjectRole> {
        Some(self.entry(object)?.role)
    }

    pub fn role_for_viewer(
        &self,
        object: ObjectId,
        viewers_part: impl FnOnce(&PartRef) -> Option<PartRef>,
    ) -> Option<ObjectRole> {
        let entry = self.entry(object)?;
        Some(match entry.role {
            ObjectRole::Part(latest) if entry.is_ambiguous => {
                // The viewer was offered the I-frame playlist too, but is not watching that.
                let own = viewers_part(&latest).filter(|own| {
                    own.track.medium != Medium::Other || latest.track.medium == Medium::Other
                });
                ObjectRole::Part(own.unwrap_or(latest))
            }
            role => role,
        })
    }

    /// Where a part is listed, and by which manifest. An I-frame playlist does not count, since
    /// one with the very same parts is still no copy of it.
    pub fn listed(&self, object: ObjectId) -> Option<(PartRef, Arc<Presentation>)> {
        let entry = self.entry(object)?;
        let ObjectRole::Part(part) = entry.role else {
            return None;
        };
        let owner = self.get(entry.owner)?;
        (!owner.is_i_frame_playlist).then(|| (part, owner.presentation.clone()))
    }

    pub fn get(&self, manifest: ObjectId) -> Option<Arc<KnownManifest>> {
        self.manifests.get(&manifest).map(|known| known.clone())
    }

    /// What is known of this very `text`. `None` too if its members' entries are gone, because
    /// another manifest named them later and has been removed, or have gone to an I-frame playlist since.
    pub fn unchanged(&self, text: &ManifestText) -> Option<Arc<Presentation>> {
        let known = self.get(text.key.id)?;
        let last = known.presentation.members.last();
        let has_entries = last.is_none_or(|(id, _)| {
            let owner = self.entry(*id).and_then(|entry| self.get(entry.owner));
            owner.is_some_and(|owner| known.is_i_frame_playlist || !owner.is_i_frame_playlist)
        });
        let is_same = known.text.bytes == text.bytes
            && known.text.provenance.validators == text.provenance.validators;
        (is_same && has_entries).then(|| known.presentation.clone())
    }

    /// Takes a pass over all manifests.
    fn filter(&self, is_wanted: impl Fn(&Presentation) -> bool) -> Vec<Arc<KnownManifest>> {
        self.manifests
            .iter()
            .filter(|known| is_wanted(&known.presentation))
            .map(|known| known.clone())
            .collect()
    }

    /// The most recently used first.
    pub fn by_last_use(&self) -> Vec<Arc<KnownManifest>> {
        let mut all = self.filter(|_| true);
        all.sort_by_cached_key(|known| Reverse(known.presentation.last_used()));
        all
    }

    pub fn presentations_of(&self, title: TitleId) -> Vec<Arc<Presentation>> {
        let own = self.filter(|presentation| presentation.title == title);
        own.iter().map(|known| known.presentation.clone()).collect()
    }

    /// Events are left out, since their parts are worth keeping.
    pub fn idle_live_streams(&self, idle: Duration) -> Vec<Arc<KnownManifest>> {
        let since = Time::now() - idle;
        self.filter(|presentation| {
            presentation.is_live && !presentation.is_event && presentation.last_used() < since
        })
    }

    pub fn shrink_tables(&self) {
        shrink_if_sparse(&self.manifests);
        shrink_if_sparse(&self.entries);
    }

    pub fn len(&self) -> usize {
        self.manifests.len()
    }

    pub fn title_of(&self, object: ObjectId) -> TitleId {
        if let Some(known) = self.get(object) {
            return known.presentation.title;
        }
        self.role(object)
            .map_or(object.into(), |role| role.track().title)
    }

    /// Tells whether it has changed since the last call.
    pub fn take_unsaved(&self) -> bool {
        self.is_unsaved.swap(false, Relaxed)
    }

    /// Adds a manifest, and returns the targets that only its earlier version named.
    pub fn insert(
        &self,
        known: KnownManifest,
        mut roles: Vec<(ObjectId, ObjectRole)>,
    ) -> Vec<Box<str>> {
        let id = known.presentation.manifest;
        let mut named: Vec<ObjectId> = roles.iter().map(|(object, _)| *object).collect();
        named.sort_unstable();
        self.give_way(&known.presentation, &mut roles);
        // The new roles go in first, so that no request finds a part of the title unknown.
        for (object, role) in roles {
            self.set_role(object, role, id);
        }
        self.cost.fetch_add(known.cost(), Relaxed);
        self.is_unsaved
            .fetch_or(!known.presentation.is_live, Relaxed);
        let unlisted = match self.manifests.insert(id, Arc::new(known)) {
            Some(earlier) => self.unlink(&earlier, |object| named.binary_search(&object).is_err()),
            None => Vec::new(),
        };
        if self.cost.load(Relaxed) > self.memory {
            self.shrink(id);
        }
        unlisted
    }

    /// Removes a manifest, and returns the targets that it named.
    pub fn remove(&self, manifest: ObjectId) -> Vec<Box<str>> {
        let Some((_, known)) = self.manifests.remove(&manifest) else {
            return Vec::new();
        };
        self.is_unsaved
            .fetch_or(!known.presentation.is_live, Relaxed);
        self.unlink(&known, |_| true)
    }

    /// Leaves a manifest's side tracks only those `roles` that no audio or video has a claim to.
    fn give_way(&self, presentation: &Presentation, roles: &mut Vec<(ObjectId, ObjectRole)>) {
        let has_side_role = |roles: &[_]| roles.iter().any(|(_, role)| is_side_role(role));
        if !has_side_role(roles) {
            return;
        }
        drop_outranked(roles, |object| {
            self.entries.get(&object).is_some_and(|entry| {
                entry.owner != presentation.manifest && !is_side_role(&entry.role)
            })
        });
        if has_side_role(roles) {
            let mut others = self.presentations_of(presentation.title);
            others.retain(|other| other.manifest != presentation.manifest);
            defer_to_title(roles, &others);
        }
    }

    fn set_role(&self, object: ObjectId, role: ObjectRole, owner: ObjectId) {
        let is_ambiguous = self
            .entries
            .get(&object)
            .is_some_and(|old| match (&old.role, &role) {
                (ObjectRole::Part(earlier), ObjectRole::Part(part))
                    if is_side_role(&old.role) == is_side_role(&role) =>
                {
                    old.is_ambiguous || !earlier.is_at_place_of(part)
                }
                _ => false,
            });
        let entry = CatalogEntry {
            role,
            owner,
            is_ambiguous,
        };
        self.entries.insert(object, entry);
    }

    /// Removes the entries that a manifest owns and `is_gone` picks, and returns their targets.
    fn unlink(&self, known: &KnownManifest, is_gone: impl Fn(ObjectId) -> bool) -> Vec<Box<str>> {
        self.cost.fetch_sub(known.cost(), Relaxed);
        let is_own = |_: &_, entry: &CatalogEntry| entry.owner == known.presentation.manifest;
        let mut targets = Vec::new();
        for (object, target) in &known.presentation.members {
            if is_gone(*object) && self.entries.remove_if(object, is_own).is_some() {
                targets.push(target.clone());
            }
        }
        targets
    }

    /// Goes well below the limit, since finding the least recently used takes a pass over all.
    fn shrink(&self, spared: ObjectId) {
        let mut all = self.by_last_use();
        while self.cost.load(Relaxed) > self.memory / 10 * 9
            && let Some(oldest) = all.pop()
        {
            if oldest.presentation.manifest != spared {
                self.remove(oldest.presentation.manifest);
            }
        }
    }
}
