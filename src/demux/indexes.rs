//! The indexes of the MP4 files that are being streamed, within a fixed amount of memory.

use std::sync::Arc;

use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::batches::DemuxError;
use super::file::CachedFile;
use crate::ids::{ObjectId, Version};
use crate::media::mp4::{ByteSource, Mp4Index, SampleRef};

pub struct IndexCache {
    indexes: Cache<(ObjectId, Version), Arc<Mp4Index>, ByMemory>,
    /// The most that one index may have.
    max_samples: u64,
}

#[derive(Clone)]
struct ByMemory;

impl<K> Weighter<K, Arc<Mp4Index>> for ByMemory {
    fn weight(&self, _: &K, index: &Arc<Mp4Index>) -> u64 {
        index.weight()
    }
}

impl IndexCache {
    pub fn new(memory: u64) -> Self {
        Self {
            indexes: Cache::with_weighter(16, memory, ByMemory),
            max_samples: memory / 2 / size_of::<SampleRef>() as u64,
        }
    }

    /// Drops the indexes of the versions that are not `is_current`, as after a purge.
    pub fn sweep(&self, is_current: impl Fn((ObjectId, Version)) -> bool) {
        self.indexes.retain(|version, _| is_current(*version));
    }

    /// Of several viewers who lack the index, one reads it.
    pub async fn get(&self, file: &mut CachedFile) -> Result<Arc<Mp4Index>, DemuxError> {
        let (version, max_samples) = (
            file.object().version_id(),
            self.max_samples.min(file.length()),
        );
        let read = async { Mp4Index::read(file, max_samples).await.map(Arc::new) };
        self.indexes.get_or_insert_async(&version, read).await
    }
}
