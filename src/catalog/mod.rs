//! What the manifests that passed through have said: which objects make up which titles.
//!
//! [`Catalog`] ingests manifests (`ingest`) into a bounded table (`table`), saves them across
//! restarts (`persist`), and drops the cached parts that no manifest lists any more (`gc`).

mod gc;
mod ingest;
mod lifetime;
mod persist;
mod side_tracks;
mod table;
mod text;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::task::spawn_blocking;

use crate::cache::{Cache, CacheKey, CacheRequest, ObjectHandle};
use crate::config::Settings;
use crate::ids::{ObjectId, TitleId};
use crate::media::ContentKind;
use crate::media::manifest::MAX_MANIFEST_SIZE;
use crate::origin::SharedOrigins;
use crate::source::Error;
use crate::title::{ObjectRole, PartRef, Presentation, Track};
use gc::GarbageCollector;
use ingest::Ingester;
use table::ManifestTable;

pub use gc::Player;
pub use ingest::note_unreadable;
pub use lifetime::manifest_lifetime;
pub use text::{ManifestText, Provenance};

pub struct Catalog {
    table: Arc<ManifestTable>,
    /// Locked while a manifest is added or removed. Lookups do not wait for it.
    ingester: Mutex<Ingester>,
    gc: Arc<GarbageCollector>,
    cache: Arc<Cache>,
    origins: SharedOrigins,
}

impl Catalog {
    /// `players` tells who is playing a title, and so may still need its former parts.
    pub fn new(
        settings: &Settings,
        cache: Arc<Cache>,
        origins: SharedOrigins,
        players: impl Fn(TitleId) -> Vec<Player> + Send + Sync + 'static,
    ) -> Self {
        let table = Arc::new(ManifestTable::new(settings.viewing.catalog_memory.0));
        let gc = Arc::new(GarbageCollector::new(table.clone(), cache.clone(), players));
        let ingester = Ingester::new(
            table.clone(),
            gc.clone(),
            cache.clone(),
            origins.clone(),
            settings.admission.loss.0,
        );
        Self {
            table,
            ingester: Mutex::new(ingester),
            gc,
            cache,
            origins,
        }
    }

    /// What an object is to its title. A part may be listed in several places, as an advert is;
    /// then `viewers_part` is given the latest of them, and may name the viewer's own.
    pub fn role(
        &self,
        object: ObjectId,
        viewers_part: impl FnOnce(&PartRef) -> Option<PartRef>,
    ) -> Option<ObjectRole> {
        self.table.role_for_viewer(object, viewers_part)
    }

    /// The title that an object belongs to. One that no manifest names is a title by itself.
    pub fn title_of(&self, object: ObjectId) -> TitleId {
        self.table.title_of(object)
    }

    pub fn title_of_manifest(&self, manifest: ObjectId) -> Option<TitleId> {
        Some(self.table.get(manifest)?.presentation.title)
    }

    pub fn key_of_manifest(&self, manifest: ObjectId) -> Option<CacheKey> {
        Some(self.table.get(manifest)?.text.key.clone())
    }

    /// The tracks that the manifests of a title name. It takes a pass over all manifests.
    pub fn tracks_of(&self, title: TitleId) -> Vec<Arc<Track>> {
        let presentations = self.table.presentations_of(title);
        presentations
            .iter()
            .flat_map(|own| own.tracks.clone())
            .collect()
    }

    pub fn manifest_count(&self) -> usize {
        self.table.len()
    }

    /// The `content` that `request` has got, as viewers are to have it.
    pub fn text_of(
        &self,
        request: &CacheRequest,
        content: (ContentKind, Bytes),
        provenance: Provenance,
    ) -> ManifestText {
        ManifestText::new(request, &self.origins.load(), content, provenance)
    }

    /// Reads and ingests a manifest that is in the cache.
    pub async fn ingest_cached(
        self: &Arc<Self>,
        request: &CacheRequest,
        object: &ObjectHandle,
    ) -> Result<Option<Arc<Presentation>>, Error> {
        let _pin = object.pin();
        let bytes = object.bytes(0..MAX_MANIFEST_SIZE as u64 + 1).await?;
        let provenance = Provenance::of_cached(request, object);
        Ok(self
            .ingest(self.text_of(request, (object.kind(), bytes), provenance))
            .await)
    }

    /// What a manifest describes, or `None` if it cannot be parsed. A new text is added to the catalog.
    pub async fn ingest(self: &Arc<Self>, text: ManifestText) -> Option<Arc<Presentation>> {
        if let Some(known) = self.table.unchanged(&text) {
            // The same live MPD lists other parts as time passes.
            if !(known.is_live && text.kind == ContentKind::Dash) {
                return Some(known);
            }
        }
        let catalog = self.clone();
        let ingesting = spawn_blocking(move || catalog.ingester.lock().ingest(&text));
        ingesting.await.ok()?
    }

    /// Removes the manifests that `is_selected` picks, and returns them and all that they named.
    pub fn remove_where(
        &self,
        is_selected: impl Fn(&CacheKey, TitleId) -> bool,
    ) -> HashSet<ObjectId> {
        let _editing = self.ingester.lock();
        let mut objects = HashSet::new();
        for known in self.table.by_last_use() {
            let presentation = &known.presentation;
            if is_selected(&known.text.key, presentation.title) {
                objects.insert(presentation.manifest);
                objects.extend(presentation.members.iter().map(|(id, _)| *id));
                self.table.remove(presentation.manifest);
            }
        }
        self.save();
        objects
    }

    /// Drops the live streams that nobody has watched for `idle`, and the former parts whose last
    /// players have left. Called now and then.
    pub fn collect_garbage(&self, idle: Duration) {
        for known in self.table.idle_live_streams(idle) {
            let _editing = self.ingester.lock();
            let unlisted = self.table.remove(known.presentation.manifest);
            self.gc.discard(&known.text.origin, &unlisted);
        }
        self.gc.sweep();
        self.table.shrink_tables();
    }

    /// Queues the most recently used manifests for the disk, if any have changed.
    pub fn save(&self) {
        persist::save(&self.table, &self.cache);
    }

    /// Ingests the manifests that an earlier run saved. Blocks.
    pub fn load(&self) {
        persist::load(&self.ingester, &self.cache, &self.origins);
    }
}
