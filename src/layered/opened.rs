//! A packed title as one request found it, and the headers of what strata makes of it.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, StatusCode, header};

use super::title::LayeredTitle;
use crate::cache::ObjectHandle;
use crate::source::{CacheStatus, Memory, Source};

/// These describe the manifest's own bytes.
const NOT_INHERITED: [&str; 7] = [
    "etag",
    "last-modified",
    "content-disposition",
    "content-location",
    "content-md5",
    "repr-digest",
    "cache-status",
];

pub struct OpenedTitle {
    title: Arc<LayeredTitle>,
    manifest: ObjectHandle,
    cache_status: CacheStatus,
}

impl OpenedTitle {
    pub(super) fn new(
        title: Arc<LayeredTitle>,
        manifest: ObjectHandle,
        cache_status: CacheStatus,
    ) -> Self {
        Self {
            title,
            manifest,
            cache_status,
        }
    }

    pub fn title(&self) -> &Arc<LayeredTitle> {
        &self.title
    }

    /// How the manifest was found.
    pub(super) fn cache_status(&self) -> CacheStatus {
        self.cache_status
    }

    /// What strata makes of a title is as fresh as its manifest, and has its CORS headers. `tag`
    /// tells the content from all others of the title.
    pub(super) fn headers(&self, content_type: &'static str, tag: &str) -> HeaderMap {
        let mut headers = self.manifest.headers();
        for name in NOT_INHERITED {
            headers.remove(name);
        }
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
        if let Ok(etag) = format!("\"{}-{tag}\"", self.title.packed().manifest.id).parse() {
            headers.insert(header::ETAG, etag);
        }
        headers
    }

    /// A response that strata has written itself, such as a playlist.
    pub fn generated(&self, content_type: &'static str, bytes: impl Into<Bytes>) -> Memory {
        let bytes = bytes.into();
        Memory {
            status: StatusCode::OK,
            headers: self.headers(content_type, &format!("{:08x}", crc32fast::hash(&bytes))),
            bytes,
            cache_status: self.cache_status,
        }
    }
}
