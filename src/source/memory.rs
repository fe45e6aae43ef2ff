//! Content that is held in memory.

use std::ops::Range;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, HeaderValue, StatusCode, header};

use super::{CacheStatus, Chunk, Chunks, Source};

pub struct Memory {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub bytes: Bytes,
    pub cache_status: CacheStatus,
}

impl Memory {
    /// Content that was edited for one viewer must be neither cached nor taken for the origin's.
    pub fn mark_as_personal(&mut self) {
        for name in [
            "etag",
            "last-modified",
            "expires",
            "age",
            "content-md5",
            "repr-digest",
            "surrogate-control",
            "cdn-cache-control",
        ] {
            self.headers.remove(name);
        }
        self.headers
            .insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    }
}

impl Source for Memory {
    fn status(&self) -> StatusCode {
        self.status
    }

    fn headers(&self) -> HeaderMap {
        self.headers.clone()
    }

    fn length(&self) -> Option<u64> {
        Some(self.bytes.len() as u64)
    }

    fn cache_status(&self, _: &[Range<u64>]) -> CacheStatus {
        self.cache_status
    }

    fn read(&self, range: Range<u64>) -> Chunks {
        let clamp = |offset: u64| offset.min(self.bytes.len() as u64) as usize;
        let bytes = self.bytes.slice(clamp(range.start)..clamp(range.end));
        stream::iter((!bytes.is_empty()).then_some(Ok(Chunk::Memory(bytes)))).boxed()
    }
}
