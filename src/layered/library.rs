//! The packed titles in use, and the streams assembled from them, within a fixed amount of memory.

use std::hash::RandomState;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quick_cache::{Lifecycle, OptionsBuilder, Weighter};
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::error::PackedError;
use super::folder::PackedFolder;
use super::opened::OpenedTitle;
use super::title::LayeredTitle;
use crate::cache::{Cache, ObjectHandle};
use crate::config::Settings;
use crate::ids::{ObjectId, Version};
use crate::media::packed::{
    Assembly, Cut, MANIFEST_NAME, MAX_MANIFEST_SIZE, PackedManifest, PackedTitle,
};
use crate::origin::Priority;
use crate::source::Source;
use crate::time::Time;
use crate::title::Placement;

/// How long a manifest and an index may take to arrive.
const MANIFEST_TIMEOUT: Duration = Duration::from_secs(15);
const INDEX_TIMEOUT: Duration = Duration::from_secs(120);

type ManifestVersion = (ObjectId, Version);

/// Weighs by memory. What a response still uses stays, so that it is never in memory twice.
#[derive(Clone)]
struct InUse;

impl Weighter<ManifestVersion, Arc<LayeredTitle>> for InUse {
    fn weight(&self, _: &ManifestVersion, title: &Arc<LayeredTitle>) -> u64 {
        title.packed().weight()
    }
}

impl Weighter<(ManifestVersion, Cut), Arc<Assembly>> for InUse {
    fn weight(&self, _: &(ManifestVersion, Cut), assembly: &Arc<Assembly>) -> u64 {
        assembly.weight()
    }
}

impl<K> Lifecycle<K, Arc<LayeredTitle>> for InUse {
    type RequestState = ();

    /// A viewing holds the title's stack of layers between its requests.
    fn is_pinned(&self, _: &K, title: &Arc<LayeredTitle>) -> bool {
        Arc::strong_count(title) > 1 || Arc::strong_count(title.stack()) > 1
    }
}

impl<K> Lifecycle<K, Arc<Assembly>> for InUse {
    type RequestState = ();

    fn is_pinned(&self, _: &K, assembly: &Arc<Assembly>) -> bool {
        Arc::strong_count(assembly) > 1
    }
}

type MemoryCache<K, V> = quick_cache::sync::Cache<K, Arc<V>, InUse, RandomState, InUse>;

pub struct Library {
    titles: MemoryCache<ManifestVersion, LayeredTitle>,
    assemblies: MemoryCache<(ManifestVersion, Cut), Assembly>,
    /// However many bitrates are asked for, assembly takes one core.
    assembler: Semaphore,
    cache: Arc<Cache>,
    /// The `admission.loss` setting.
    loss: f64,
}

impl Library {
    pub fn new(settings: &Settings, cache: Arc<Cache>) -> Self {
        let options = || {
            OptionsBuilder::new()
                .shards(1)
                .estimated_items_capacity(1024)
                .weight_capacity(settings.viewing.packed_memory.0 / 2)
                .build()
                .expect("all is set")
        };
        Self {
            titles: MemoryCache::with_options(options(), InUse, RandomState::new(), InUse),
            assemblies: MemoryCache::with_options(options(), InUse, RandomState::new(), InUse),
            assembler: Semaphore::new(1),
            cache,
            loss: settings.admission.loss.0,
        }
    }

    /// The title that `manifest` describes. Of several requests that lack it, one loads it.
    pub async fn open(
        &self,
        folder: &PackedFolder,
        manifest: ObjectHandle,
    ) -> Result<OpenedTitle, PackedError> {
        let whole = 0..manifest.length().unwrap_or(u64::MAX);
        let cache_status = manifest.cache_status(std::slice::from_ref(&whole));
        let load = async { Box::pin(self.load(folder, &manifest)).await.map(Arc::new) };
        let title = self
            .titles
            .get_or_insert_async(&manifest.version_id(), load)
            .await?;
        Ok(OpenedTitle::new(title, manifest, cache_status))
    }

    pub fn titles(&self) -> impl Iterator<Item = Arc<LayeredTitle>> {
        self.titles.iter().map(|(_, title)| title)
    }

    pub async fn assembly(
        &self,
        title: &LayeredTitle,
        cut: Cut,
    ) -> Result<Arc<Assembly>, PackedError> {
        let assemble = async {
            let _turn = self.assembler.acquire().await;
            let packed = title.packed().clone();
            let assembly = spawn_blocking(move || packed.assemble(cut)).await;
            assembly
                .map(Arc::new)
                .map_err(|_| PackedError::damaged("it cannot be assembled"))
        };
        self.assemblies
            .get_or_insert_async(&(title.manifest_version(), cut), assemble)
            .await
    }

    async fn load(
        &self,
        folder: &PackedFolder,
        object: &ObjectHandle,
    ) -> Result<LayeredTitle, PackedError> {
        let (version, manifest) = (object.version_id(), read_manifest(object).await?);
        let placement = Placement::preamble(version.0.into());
        let request = folder.request(
            &manifest.index.name,
            placement,
            Priority::Small(Time::now()),
        );
        let index = folder
            .open_file(&Arc::new(request), &manifest.index)
            .await?;
        let _pin = index.pin();
        let bytes = read_within(INDEX_TIMEOUT, "the index", &index, manifest.index.size).await?;

        let (folder, cache, loss) = (folder.clone(), self.cache.clone(), self.loss);
        let index_id = index.key().id;
        let parsing = spawn_blocking(move || {
            let packed = PackedTitle::open(manifest, &bytes)?;
            let title = LayeredTitle::new(
                packed,
                version,
                folder.path().clone(),
                |name| folder.key(name),
                loss,
            );
            discard_former_files(cache, &title, index_id);
            Ok(title)
        });
        let title = parsing
            .await
            .map_err(|_| PackedError::damaged("the index cannot be read"))?;
        if title.is_err() {
            self.cache.discard(index.key()).await;
        }
        title
    }
}

async fn read_manifest(object: &ObjectHandle) -> Result<PackedManifest, PackedError> {
    let too_large = || PackedError::damaged("the manifest is too large");
    if object.length() > Some(MAX_MANIFEST_SIZE) {
        return Err(too_large());
    }
    let length = object.length().unwrap_or(MAX_MANIFEST_SIZE + 1);
    let text = read_within(MANIFEST_TIMEOUT, MANIFEST_NAME, object, length).await?;
    if text.len() as u64 > MAX_MANIFEST_SIZE {
        return Err(too_large());
    }
    Ok(PackedManifest::parse(&text)?)
}

/// The first `length` bytes of `object`, which errors call `what`.
async fn read_within(
    limit: Duration,
    what: &str,
    object: &ObjectHandle,
    length: u64,
) -> Result<Bytes, PackedError> {
    match timeout(limit, object.bytes(0..length)).await {
        Ok(bytes) => Ok(bytes?),
        Err(_) => Err(PackedError::damaged(format!(
            "{what} did not arrive within {} s",
            limit.as_secs()
        ))),
    }
}

/// Drops the files that `title` had before it was packed anew. They lie where their successors do,
/// so the policy would keep them for ever. Responses that are under way may finish.
fn discard_former_files(cache: Arc<Cache>, title: &LayeredTitle, index: ObjectId) {
    let files = title.layer_keys().iter().chain(title.version_keys());
    let current: Vec<_> = files
        .map(|key| key.id)
        .chain([title.manifest_version().0, index])
        .collect();
    let cached = cache.inventory().objects_of(title.id()).into_iter();
    let former = cached
        .map(|(_, object)| object)
        .filter(|object| !current.contains(object));
    tokio::spawn(cache.discard_all(former.collect()));
}
