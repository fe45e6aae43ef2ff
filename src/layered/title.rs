//! A packed title that has been loaded, and where its files lie in the cache.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::error::PackedError;
use crate::cache::{CacheKey, FetchSizes};
use crate::geometry::Geometry;
use crate::ids::{ObjectId, TitleId, TrackId, Version};
use crate::link::{WINDOW, effective_rate};
use crate::media::Medium;
use crate::media::packed::{Cut, PackedTitle, QualitySelector};
use crate::policy::quality::Choice;
use crate::title::{Layer, LayerStack, Placement};
use crate::units::Rate;

/// A layer's blocks hold about a second of it, but no less than this.
const SMALLEST_BLOCK: u64 = 32 * 1024;

/// The tracks of versions come after those of any layers.
pub fn version_track(version: usize) -> TrackId {
    TrackId(1000 + version as u32)
}

pub struct LayeredTitle {
    packed: Arc<PackedTitle>,
    /// The version of the manifest that it was loaded from.
    manifest: (ObjectId, Version),
    /// The path of its folder.
    name: Arc<str>,
    layer_keys: Vec<CacheKey>,
    version_keys: Vec<CacheKey>,
    stack: Arc<LayerStack>,
    /// A version has been streamed uncached, and no layers have been since.
    was_streamed_uncached: AtomicBool,
    /// Its cached versions are to go once its layers are being streamed.
    is_turning_to_layers: AtomicBool,
}

impl LayeredTitle {
    /// `key_of` gives the cache key of a file in its folder. `loss` is the `admission.loss` setting.
    pub(super) fn new(
        packed: PackedTitle,
        manifest: (ObjectId, Version),
        name: Arc<str>,
        key_of: impl Fn(&str) -> CacheKey,
        loss: f64,
    ) -> Self {
        let (layers, versions) = (&packed.manifest.layers, &packed.manifest.versions);
        let layer_keys: Vec<_> = layers
            .iter()
            .map(|layer| key_of(&layer.file.name))
            .collect();
        let stack = packed
            .intervals()
            .enumerate()
            .map(|(index, intervals)| Layer {
                object: layer_keys[index].id,
                mean_rate: Rate::of(layers[index].file.size, packed.duration()),
                effective_rate: effective_rate(&intervals, loss).unwrap_or_default(),
                peak_rate: if index < packed.rungs() {
                    packed.peak_rate(index + 1)
                } else {
                    Rate(0)
                },
            });
        Self {
            stack: Arc::new(LayerStack {
                title: manifest.0.into(),
                layers: stack.collect(),
                rungs: packed.rungs(),
            }),
            layer_keys,
            version_keys: versions
                .iter()
                .map(|version| key_of(&version.file.name))
                .collect(),
            packed: Arc::new(packed),
            manifest,
            name,
            was_streamed_uncached: AtomicBool::new(false),
            is_turning_to_layers: AtomicBool::new(false),
        }
    }

    pub fn id(&self) -> TitleId {
        self.stack.title
    }

    pub fn manifest_version(&self) -> (ObjectId, Version) {
        self.manifest
    }

    pub fn name(&self) -> &Arc<str> {
        &self.name
    }

    /// Its manifest and its index.
    pub fn packed(&self) -> &Arc<PackedTitle> {
        &self.packed
    }

    pub fn stack(&self) -> &Arc<LayerStack> {
        &self.stack
    }

    pub fn layer_keys(&self) -> &[CacheKey] {
        &self.layer_keys
    }

    pub fn version_keys(&self) -> &[CacheKey] {
        &self.version_keys
    }

    pub fn mean_rate(&self, layer: usize) -> Rate {
        self.stack.layers[layer].mean_rate
    }

    /// How many layers are ever sent. FGS slices beyond the title's highest bitrate are not.
    pub fn served_layers(&self) -> usize {
        self.packed.cut_to_rate(Rate(u64::MAX)).files()
    }

    /// How many layers make a `quality`, which counts from 1.
    pub fn layers_of_quality(&self, quality: usize) -> Result<usize, PackedError> {
        let qualities = self.packed.manifest.qualities();
        let layers = qualities.get(quality - 1).copied();
        layers.ok_or_else(|| PackedError::beyond("quality", qualities.len()))
    }

    /// The layers that come closest to what `selector` asks for.
    pub fn cut(&self, selector: QualitySelector) -> Result<Cut, PackedError> {
        let packed = &self.packed;
        let layers = match selector {
            QualitySelector::Rate(rate) => return Ok(packed.cut_to_rate(rate)),
            QualitySelector::Best => packed.layers(),
            QualitySelector::Layers(layers) if layers <= packed.layers() => layers,
            QualitySelector::Layers(_) => {
                return Err(PackedError::beyond("layers", packed.layers()));
            }
            QualitySelector::Quality(quality) | QualitySelector::Version(quality) => {
                self.layers_of_quality(quality)?
            }
        };
        Ok(packed.cut_to_layers(layers))
    }

    /// The size of all layers over that of all versions.
    pub fn relative_size(&self) -> f64 {
        let packed = &self.packed;
        let versions = packed.manifest.versions.iter();
        let versions: f64 = versions.map(|version| version.file.size as f64).sum();
        packed.rate(packed.layers()).bytes_in(packed.duration()) as f64 / versions
    }

    pub fn was_streamed_uncached(&self) -> bool {
        self.was_streamed_uncached.load(Relaxed)
    }

    /// A viewer has been sent to its layers or to a version.
    pub fn note_choice(&self, choice: Choice) {
        self.was_streamed_uncached
            .store(choice == Choice::PassingVersion, Relaxed);
        self.is_turning_to_layers
            .store(choice == Choice::LayersInstead, Relaxed);
    }

    /// The versions to drop from the cache, now that its layers are being streamed in their stead.
    pub fn take_replaced_versions(&self) -> &[CacheKey] {
        if self.is_turning_to_layers.swap(false, Relaxed) {
            &self.version_keys
        } else {
            &[]
        }
    }

    /// All layers are laid out at the bitrate of them all, so that one stretch of each holds the
    /// same seconds, and the title has one opening between them.
    pub(super) fn layer_placement(&self, layer: usize) -> Placement {
        let layers = self.packed.manifest.layers.iter();
        Placement {
            span: Some(layers.map(|layer| layer.file.size).sum()),
            is_upper: layer > 0,
            ..Placement::whole(self.id(), TrackId(layer as u32), Medium::Video)
        }
    }

    pub(super) fn version_placement(&self, version: usize, is_passing: bool) -> Placement {
        Placement {
            is_passing,
            ..Placement::whole(self.id(), version_track(version), Medium::Video)
        }
    }

    /// A thin layer in ordinary blocks and windows would be fetched minutes ahead.
    pub(super) fn fetch_sizes(&self, layer: usize, largest: Geometry) -> FetchSizes {
        let rate = self.mean_rate(layer);
        let block_size = (rate.0 / 8).next_power_of_two().max(SMALLEST_BLOCK);
        FetchSizes {
            geometry: Geometry::new(block_size.min(largest.block_size())),
            window: rate.bytes_in(WINDOW),
        }
    }
}
