//! Requests for the files of a packed title's folder, through the cache.

use std::sync::Arc;

use http::{Method, StatusCode};

use super::error::PackedError;
use super::title::LayeredTitle;
use crate::cache::{Cache, CacheAnswer, CacheKey, CacheRequest, ObjectHandle};
use crate::media::packed::{MANIFEST_NAME, PackedFile, QualitySelector};
use crate::origin::{Claim, Priority};
use crate::source::{Error, Source};
use crate::time::Time;
use crate::title::Placement;

/// A packed title's folder, as one viewer's request sees it.
#[derive(Clone)]
pub struct PackedFolder {
    cache: Arc<Cache>,
    /// It lends its headers to the requests for the files.
    viewer_request: Arc<CacheRequest>,
    path: Arc<str>,
    /// The request's query without what is meant for strata, and with its `?` if there is any.
    query: String,
}

fn query_of<'a>(parameters: impl Iterator<Item = &'a str>) -> String {
    let mut query = String::new();
    for parameter in parameters {
        query.push(if query.is_empty() { '?' } else { '&' });
        query.push_str(parameter);
    }
    query
}

impl PackedFolder {
    pub fn new(
        cache: Arc<Cache>,
        viewer_request: Arc<CacheRequest>,
        path: &str,
        query: &str,
    ) -> Self {
        Self {
            cache,
            viewer_request,
            path: path.into(),
            query: query_of(QualitySelector::other_parameters(query)),
        }
    }

    pub fn path(&self) -> &Arc<str> {
        &self.path
    }

    /// The query for a URL that leads the viewer on, with the parameter that has their `token`.
    pub fn onward_query(&self, selector: QualitySelector, token: Option<&str>) -> String {
        let selector = selector.parameter();
        query_of(
            [self.query.get(1..), selector.as_deref(), token]
                .into_iter()
                .flatten(),
        )
    }

    pub fn manifest_request(&self) -> CacheRequest {
        let placement = Placement::preamble(self.key(MANIFEST_NAME).id.into());
        self.request(MANIFEST_NAME, placement, Priority::Small(Time::now()))
    }

    pub fn layer_request(
        &self,
        title: &LayeredTitle,
        layer: usize,
        priority: Priority,
    ) -> CacheRequest {
        let name = &title.packed().manifest.layers[layer].file.name;
        CacheRequest {
            fetch_sizes: Some(title.fetch_sizes(layer, self.cache.geometry())),
            ..self.request(name, title.layer_placement(layer), priority)
        }
    }

    /// With `is_passing`, the version is streamed but not stored.
    pub fn version_request(
        &self,
        title: &LayeredTitle,
        version: usize,
        is_passing: bool,
        priority: Priority,
    ) -> CacheRequest {
        let name = &title.packed().manifest.versions[version].file.name;
        self.request(name, title.version_placement(version, is_passing), priority)
    }

    /// Opens one of the files that the manifest names, and checks that it is that file.
    pub async fn open_file(
        &self,
        request: &Arc<CacheRequest>,
        file: &PackedFile,
    ) -> Result<ObjectHandle, PackedError> {
        let status = match self.cache.open(request).await? {
            CacheAnswer::Found(object) => {
                let has_size = object.length().is_none_or(|length| length == file.size);
                if object.status() == StatusCode::OK && has_size {
                    return Ok(object);
                }
                self.cache.discard(object.key()).await;
                object.status()
            }
            CacheAnswer::Relayed(reply, _) if reply.status.is_success() => {
                return Err(PackedError::uncacheable(&file.name));
            }
            CacheAnswer::Relayed(reply, _) if reply.status == StatusCode::UNAUTHORIZED => {
                return Err(Error::of_reply(reply.status, &reply.headers).into());
            }
            CacheAnswer::Relayed(reply, _) => reply.status,
            CacheAnswer::NotCached => return Err(PackedError::NotCached),
        };
        Err(match status {
            StatusCode::OK => PackedError::damaged(format!(
                "{} does not have the {} bytes that the manifest states",
                file.name, file.size
            )),
            StatusCode::NOT_FOUND | StatusCode::GONE => {
                PackedError::damaged(format!("{} is missing", file.name))
            }
            status => Error::Status(status).into(),
        })
    }

    pub(super) fn key(&self, name: &str) -> CacheKey {
        self.cache
            .key(&self.viewer_request.origin, &self.target(name))
    }

    /// The viewer's request, for another file of the folder.
    pub(super) fn request(
        &self,
        name: &str,
        placement: Placement,
        priority: Priority,
    ) -> CacheRequest {
        let viewer = &*self.viewer_request;
        let own_claim = |_| Claim::new(viewer.origin.pacer().next_id(), priority);
        CacheRequest {
            claim: viewer.claim.as_ref().map(own_claim),
            placer: Some(Arc::new(placement)),
            ..viewer.for_target(&self.cache, Method::GET, self.target(name))
        }
    }

    fn target(&self, name: &str) -> String {
        format!("{}{name}{}", self.path, self.query)
    }
}
