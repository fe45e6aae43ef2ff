//! The packed titles in use, and the streams assembled from them, within a fixed amount of memory.

use std::hash::RandomState;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use quick_cache::sync::Cache;
use quick_cache::{Lifecycle, OptionsBuilder, Weighter};
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;

use crate::cache::{CacheKey, FetchSizes, Placement};
use crate::geometry::Geometry;
use crate::ids::{ObjectId, TitleId, TrackId, Version};
use crate::link::{WINDOW, effective_rate};
use crate::media::Medium;
use crate::media::packed::{Assembly, Cut, PackedTitle};
use crate::units::Rate;
use crate::viewing::Denial;

/// A layer's blocks hold about a second of it, but no less than this.
const SMALLEST_BLOCK: u64 = 32 * 1024;

/// The tracks of versions come after those of any layers.
pub fn version_track(version: usize) -> TrackId {
    TrackId(1000 + version as u32)
}

/// One version of a title's manifest.
pub type VersionId = (ObjectId, Version);

pub struct Packed {
    pub title: PackedTitle,
    pub version_id: VersionId,
    /// The path of its folder.
    pub name: Arc<str>,
    pub layers: Vec<CacheKey>,
    pub versions: Vec<CacheKey>,
    /// What to reserve for each layer.
    pub rates: Vec<Rate>,
    /// A version has been streamed uncached, and no layers have been since.
    pub was_asked: AtomicBool,
    /// Its cached versions are to go once its layers are being streamed.
    pub is_turning_to_layers: AtomicBool,
}

impl Packed {
    pub fn new(
        title: PackedTitle,
        version_id: VersionId,
        name: Arc<str>,
        key: impl Fn(&str) -> CacheKey,
        loss: f64,
    ) -> Self {
        let manifest = &title.manifest;
        Self {
            layers: manifest
                .layers
                .iter()
                .map(|layer| key(&layer.file.name))
                .collect(),
            versions: manifest
                .versions
                .iter()
                .map(|version| key(&version.file.name))
                .collect(),
            rates: title
                .intervals()
                .map(|intervals| effective_rate(&intervals, loss).unwrap_or_default())
                .collect(),
            was_asked: AtomicBool::new(false),
            is_turning_to_layers: AtomicBool::new(false),
            title,
            version_id,
            name,
        }
    }

    pub fn id(&self) -> TitleId {
        self.version_id.0.into()
    }

    pub fn mean_rate(&self, layer: usize) -> Rate {
        Rate::of(
            self.title.manifest.layers[layer].file.size,
            self.title.duration(),
        )
    }

    /// All layers are laid out at the rate of them all, so that one stretch of each holds the same
    /// seconds, and the title has one opening between them.
    pub fn layer_placement(&self, layer: usize) -> Placement {
        let span = self
            .title
            .manifest
            .layers
            .iter()
            .map(|layer| layer.file.size)
            .sum();
        Placement {
            span: Some(span),
            is_upper: layer > 0,
            ..Placement::whole(self.id(), TrackId(layer as u32), Medium::Video)
        }
    }

    pub fn version_placement(&self, version: usize, is_passing: bool) -> Placement {
        Placement {
            is_passing,
            ..Placement::whole(self.id(), version_track(version), Medium::Video)
        }
    }

    /// A thin layer in ordinary blocks and windows would be fetched minutes ahead.
    pub fn fetch_sizes(&self, layer: usize, largest: Geometry) -> FetchSizes {
        let rate = self.mean_rate(layer);
        let block_size = (rate.0 / 8)
            .next_power_of_two()
            .max(SMALLEST_BLOCK)
            .min(largest.block_size());
        FetchSizes {
            geometry: Geometry::new(block_size),
            window: rate.bytes_in(WINDOW),
        }
    }

    /// The size of all layers over that of all versions.
    pub fn relative_size(&self) -> f64 {
        let versions: f64 = self
            .title
            .manifest
            .versions
            .iter()
            .map(|version| version.file.size as f64)
            .sum();
        self.title
            .rate(self.title.layers())
            .bytes_in(self.title.duration()) as f64
            / versions
    }
}

/// Weighs by memory. What a response still uses stays, so that it is never in memory twice.
#[derive(Clone)]
struct InUse;

impl Weighter<VersionId, Arc<Packed>> for InUse {
    fn weight(&self, _: &VersionId, packed: &Arc<Packed>) -> u64 {
        packed.title.weight()
    }
}

impl Weighter<(VersionId, Cut), Arc<Assembly>> for InUse {
    fn weight(&self, _: &(VersionId, Cut), assembly: &Arc<Assembly>) -> u64 {
        assembly.weight()
    }
}

impl<K, V> Lifecycle<K, Arc<V>> for InUse {
    type RequestState = ();

    fn is_pinned(&self, _: &K, value: &Arc<V>) -> bool {
        Arc::strong_count(value) > 1
    }
}

type Shelf<K, V> = Cache<K, Arc<V>, InUse, RandomState, InUse>;

pub struct Library {
    titles: Shelf<VersionId, Packed>,
    assemblies: Shelf<(VersionId, Cut), Assembly>,
    /// However many rates are asked for, assembly takes one core.
    assembler: Semaphore,
}

impl Library {
    pub fn new(memory: u64) -> Self {
        let options = || {
            OptionsBuilder::new()
                .shards(1)
                .estimated_items_capacity(1024)
                .weight_capacity(memory / 2)
                .build()
                .expect("all is set")
        };
        Self {
            titles: Cache::with_options(options(), InUse, RandomState::new(), InUse),
            assemblies: Cache::with_options(options(), InUse, RandomState::new(), InUse),
            assembler: Semaphore::new(1),
        }
    }

    /// The title of this edition. Of several who lack it, one runs `load`.
    pub async fn title<F>(
        &self,
        version_id: VersionId,
        load: impl FnOnce() -> F,
    ) -> Result<Arc<Packed>, Denial>
    where
        F: Future<Output = Result<Packed, Denial>>,
    {
        self.titles
            .get_or_insert_async(&version_id, async { Box::pin(load()).await.map(Arc::new) })
            .await
    }

    pub fn titles(&self) -> impl Iterator<Item = Arc<Packed>> {
        self.titles.iter().map(|(_, packed)| packed)
    }

    pub async fn assembly(&self, packed: &Arc<Packed>, cut: Cut) -> Result<Arc<Assembly>, Denial> {
        let assemble = async {
            let (_turn, packed) = (self.assembler.acquire().await, packed.clone());
            let assembly = spawn_blocking(move || packed.title.assemble(cut)).await;
            assembly
                .map(Arc::new)
                .map_err(|_| Denial::damaged("it cannot be assembled"))
        };
        self.assemblies
            .get_or_insert_async(&(packed.version_id, cut), assemble)
            .await
    }
}
