//! What the manifests that passed through have said: which objects make up which titles.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use dashmap::DashMap;
use parking_lot::Mutex;

use super::track::{PartRef, Track};
use crate::cache::{CacheKey, Placement, Placer};
use crate::ids::{ObjectId, TitleId};
use crate::media::ContentKind;
use crate::media::manifest::Spans;
use crate::origin::Origin;
use crate::time::Time;

/// What one listed object costs in memory, beyond its URL.
const MEMBER_COST: u64 = 160;

/// A manifest as it was received.
#[derive(Clone)]
pub struct Text {
    pub origin: Arc<Origin>,
    pub key: CacheKey,
    /// The `Host` that it was asked under, which its absolute URLs may name.
    pub host: String,
    pub kind: ContentKind,
    pub bytes: Bytes,
    /// Whether the origin allows it to be written to disk.
    pub is_storable: bool,
}

/// A quality that a manifest offers, and its index among the manifest's renditions.
pub struct Rung {
    pub rendition: usize,
    pub track: Arc<Track>,
}

/// A manifest that has been understood.
pub struct Document {
    pub text: Text,
    pub title: TitleId,
    pub is_live: bool,
    /// From the lowest rate to the highest.
    pub ladder: Vec<Rung>,
    pub tracks: Vec<Arc<Track>>,
    pub spans: Spans,
    /// The objects that it names, with their targets.
    pub members: Vec<(ObjectId, Box<str>)>,
}

impl Document {
    fn cost(&self) -> u64 {
        let members = self
            .members
            .iter()
            .map(|(_, target)| 2 * target.len() as u64 + MEMBER_COST);
        self.text.bytes.len() as u64 + members.sum::<u64>() + 1024
    }

    pub fn last_used(&self) -> Time {
        Time(
            self.tracks
                .iter()
                .map(|track| track.last_used.load(Relaxed))
                .max()
                .unwrap_or(0),
        )
    }
}

/// What an object is to its title.
#[derive(Clone)]
pub enum Role {
    Playlist(Arc<Track>),
    Header(Arc<Track>),
    Part(PartRef),
}

impl Role {
    pub fn track(&self) -> &Arc<Track> {
        match self {
            Self::Playlist(track) | Self::Header(track) | Self::Part(PartRef { track, .. }) => {
                track
            }
        }
    }

    pub fn placer(&self) -> Arc<dyn Placer> {
        match self {
            Self::Part(part) => Arc::new(part.clone()),
            other => Arc::new(Placement::preamble(other.track().title)),
        }
    }
}

struct Casting {
    role: Role,
    /// The document that gave it.
    owner: ObjectId,
    /// The part is listed in several places, as an advert is, and `role` is only the latest.
    is_contested: bool,
}

/// The titles in use, within a fixed amount of memory.
pub struct Catalog {
    documents: DashMap<ObjectId, Arc<Document>>,
    roles: DashMap<ObjectId, Casting>,
    /// Held while a manifest is learned or forgotten.
    pub editing: Mutex<()>,
    cost: AtomicU64,
    memory: u64,
    /// Has changed since it was saved.
    pub unsaved: AtomicBool,
}

impl Catalog {
    pub fn new(memory: u64) -> Self {
        let (documents, roles, editing, cost, unsaved) = Default::default();
        Self {
            documents,
            roles,
            editing,
            cost,
            memory,
            unsaved,
        }
    }

    pub fn role(&self, object: ObjectId) -> Option<Role> {
        self.roles.get(&object).map(|entry| entry.role.clone())
    }

    /// Where a part is listed, and in which document.
    pub fn listed(&self, object: ObjectId) -> Option<(PartRef, Arc<Document>)> {
        let casting = self
            .roles
            .get(&object)
            .map(|entry| (entry.role.clone(), entry.owner));
        match casting? {
            (Role::Part(part), owner) => Some((part, self.document(owner)?)),
            _ => None,
        }
    }

    /// The role for one viewer, who may have their `own` place for a part that is listed in several.
    pub fn role_for(
        &self,
        object: ObjectId,
        own: impl FnOnce(&PartRef) -> Option<PartRef>,
    ) -> Option<Role> {
        let casting = self
            .roles
            .get(&object)
            .map(|entry| (entry.role.clone(), entry.is_contested));
        Some(match casting? {
            (Role::Part(latest), true) => Role::Part(own(&latest).unwrap_or(latest)),
            (role, _) => role,
        })
    }

    /// The document for these `bytes`, unless its roles have gone with another that named them later.
    pub fn known(&self, object: ObjectId, bytes: &Bytes) -> Option<Arc<Document>> {
        self.document(object).filter(|known| {
            let last = known.members.last();
            known.text.bytes == bytes && last.is_none_or(|(id, _)| self.roles.contains_key(id))
        })
    }

    fn cast(&self, object: ObjectId, role: Role, owner: ObjectId) {
        let is_contested = self
            .roles
            .get(&object)
            .is_some_and(|old| match (&old.role, &role) {
                (Role::Part(earlier), Role::Part(part)) => {
                    old.is_contested || !earlier.is_at_place_of(part)
                }
                _ => false,
            });
        self.roles.insert(
            object,
            Casting {
                role,
                owner,
                is_contested,
            },
        );
    }

    pub fn document(&self, object: ObjectId) -> Option<Arc<Document>> {
        self.documents.get(&object).map(|document| document.clone())
    }

    /// The most recently used first.
    pub fn documents(&self) -> Vec<Arc<Document>> {
        let mut documents: Vec<_> = self
            .documents
            .iter()
            .map(|document| document.clone())
            .collect();
        documents.sort_by_cached_key(|document| std::cmp::Reverse(document.last_used()));
        documents
    }

    /// It takes a pass over all.
    pub fn documents_of(&self, title: TitleId) -> Vec<Arc<Document>> {
        let own = self
            .documents
            .iter()
            .filter(|document| document.title == title);
        own.map(|document| document.clone()).collect()
    }

    pub fn len(&self) -> usize {
        self.documents.len()
    }

    /// The title that an object belongs to.
    pub fn title_of(&self, object: ObjectId) -> TitleId {
        let known = self.document(object).map(|document| document.title);
        known
            .or_else(|| self.role(object).map(|role| role.track().title))
            .unwrap_or(object.into())
    }

    /// Adds a document, and returns the targets that only its earlier version named.
    pub fn insert(&self, document: &Arc<Document>, roles: Vec<(ObjectId, Role)>) -> Vec<Box<str>> {
        let id = document.text.key.id;
        let mut named: Vec<ObjectId> = roles.iter().map(|(object, _)| *object).collect();
        named.sort_unstable();
        // The new roles go in first, so that no request finds a part of the title unknown.
        roles
            .into_iter()
            .for_each(|(object, role)| self.cast(object, role, id));
        self.cost.fetch_add(document.cost(), Relaxed);
        self.unsaved.fetch_or(!document.is_live, Relaxed);
        let earlier = self.documents.insert(id, document.clone());
        let unnamed = earlier
            .map(|earlier| self.unlink(&earlier, |object| named.binary_search(&object).is_err()));
        if self.cost.load(Relaxed) > self.memory {
            self.shrink(id);
        }
        unnamed.unwrap_or_default()
    }

    /// Forgets a document, and returns the targets that it named.
    pub fn remove(&self, object: ObjectId) -> Vec<Box<str>> {
        let removed = self.documents.remove(&object).map(|(_, document)| {
            self.unsaved.fetch_or(!document.is_live, Relaxed);
            self.unlink(&document, |_| true)
        });
        removed.unwrap_or_default()
    }

    fn unlink(&self, document: &Document, is_gone: impl Fn(ObjectId) -> bool) -> Vec<Box<str>> {
        self.cost.fetch_sub(document.cost(), Relaxed);
        let is_own = |_: &_, casting: &Casting| casting.owner == document.text.key.id;
        let gone = document
            .members
            .iter()
            .filter(|(object, _)| is_gone(*object));
        gone.filter(|(object, _)| self.roles.remove_if(object, is_own).is_some())
            .map(|(_, target)| target.clone())
            .collect()
    }

    /// Goes well below the limit, since finding the least recent takes a pass over all.
    fn shrink(&self, spared: ObjectId) {
        let mut documents = self.documents();
        while self.cost.load(Relaxed) > self.memory / 10 * 9
            && let Some(oldest) = documents.pop()
        {
            if oldest.text.key.id != spared {
                self.remove(oldest.text.key.id);
            }
        }
    }

    /// The live streams that nobody has watched for `silence`.
    pub fn abandoned(&self, silence: Duration) -> Vec<Arc<Document>> {
        let since = Time::now() - silence;
        let is_abandoned =
            |document: &Arc<Document>| document.is_live && document.last_used() < since;
        self.documents
            .iter()
            .map(|document| document.clone())
            .filter(is_abandoned)
            .collect()
    }
}
