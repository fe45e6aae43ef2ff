//! A cached object as the bytes that the MP4 parser asks for.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use tokio::task::spawn_blocking;

use super::batches::DemuxError;
use crate::cache::{ObjectHandle, WatchProgress};
use crate::media::mp4::ByteSource;
use crate::source::Source;

/// What is read from it counts as watched by one viewer.
pub struct CachedFile {
    object: ObjectHandle,
    progress: Arc<WatchProgress>,
}

impl CachedFile {
    pub fn new(object: ObjectHandle, progress: Arc<WatchProgress>) -> Self {
        Self { object, progress }
    }

    pub fn object(&self) -> &ObjectHandle {
        &self.object
    }
}

impl ByteSource for CachedFile {
    type Error = DemuxError;

    fn length(&self) -> u64 {
        self.object.length().unwrap_or(0)
    }

    async fn read(&mut self, range: Range<u64>) -> Result<Bytes, DemuxError> {
        Ok(self.object.bytes_for(&self.progress, range).await?)
    }

    async fn compute<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        spawn_blocking(work).await.ok()
    }
}
