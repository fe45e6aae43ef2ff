//! Reads the files of a packed title from its origin, through the cache.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, Method, StatusCode, header};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::library::Packed;
use crate::cache::{self, CacheRequest, ObjectHandle, Placement};
use crate::media::packed::{
    MANIFEST_NAME, MAX_MANIFEST_SIZE, PackedFile, PackedManifest, PackedTitle, QualitySelector,
};
use crate::origin::{Claim, Priority};
use crate::source::{CacheStatus, Error, Memory, Source};
use crate::time::Time;
use crate::viewing::session::Attendance;
use crate::viewing::{Answer, Denial, Fetched, Viewings, Visit};

/// How long a manifest and an index may take to arrive.
const MANIFEST_TIMEOUT: Duration = Duration::from_secs(15);
const INDEX_TIMEOUT: Duration = Duration::from_secs(120);

/// A packed title's folder, as one request sees it.
pub struct Folder<'a> {
    pub viewings: &'a Arc<Viewings>,
    pub visit: &'a Visit,
    pub path: &'a str,
    /// The request's query without what is meant for strata, and with its `?` if there is any.
    query: String,
}

/// A title, and how its manifest was found.
pub struct Opened {
    pub packed: Arc<Packed>,
    manifest: ObjectHandle,
    pub cache_status: CacheStatus,
}

impl Opened {
    pub fn duplicate(&self) -> Self {
        Self {
            packed: self.packed.clone(),
            manifest: self.manifest.detached(),
            cache_status: self.cache_status,
        }
    }

    /// What strata makes of a title is as fresh as its manifest, and has its CORS headers.
    pub fn headers(&self, content_type: &'static str, etag: Option<String>) -> HeaderMap {
        let mut headers = self.manifest.headers();
        for name in [
            "etag",
            "last-modified",
            "content-disposition",
            "content-location",
            "content-md5",
            "repr-digest",
            "cache-status",
        ] {
            headers.remove(name);
        }
        headers.insert(
            header::CONTENT_TYPE,
            http::HeaderValue::from_static(content_type),
        );
        let etag = etag.and_then(|name| {
            format!("\"{}-{name}\"", self.packed.title.manifest.id)
                .parse()
                .ok()
        });
        headers.extend(etag.map(|etag| (header::ETAG, etag)));
        headers
    }

    pub fn generated(&self, content_type: &'static str, bytes: impl Into<bytes::Bytes>) -> Memory {
        let bytes = bytes.into();
        let headers = self.headers(
            content_type,
            Some(format!("{:08x}", crc32fast::hash(&bytes))),
        );
        Memory {
            status: StatusCode::OK,
            headers,
            bytes,
            cache_status: self.cache_status,
        }
    }
}

fn query_of<'a>(parameters: impl Iterator<Item = &'a str>) -> String {
    parameters
        .zip(["?"].into_iter().chain(std::iter::repeat("&")))
        .flat_map(|(parameter, separator)| [separator, parameter])
        .collect()
}

impl<'a> Folder<'a> {
    pub fn new(viewings: &'a Arc<Viewings>, visit: &'a Visit, path: &'a str, query: &str) -> Self {
        Self {
            viewings,
            visit,
            path,
            query: query_of(QualitySelector::other_parameters(query)),
        }
    }

    /// The query for a URL that leads the viewer on, with their signature.
    pub fn onward_query(&self, selector: QualitySelector) -> String {
        let own = [selector.parameter(), self.visit.token_parameter.clone()];
        query_of(
            self.query
                .get(1..)
                .into_iter()
                .chain(own.iter().flatten().map(String::as_str)),
        )
    }

    fn target(&self, name: &str) -> String {
        format!("{}{name}{}", self.path, self.query)
    }

    /// The viewer's request, for another file of the folder.
    pub fn request(
        &self,
        name: &str,
        placement: Option<Placement>,
        priority: Priority,
    ) -> CacheRequest {
        let (own, viewings) = (&self.visit.request, self.viewings);
        let incoming = own.incoming.for_target(Method::GET, self.target(name));
        let key = viewings.cache.key(&own.origin, &incoming.target);
        let placer = Arc::new(placement.unwrap_or(Placement::preamble(key.id.into())));
        let claim = own
            .claim
            .as_ref()
            .map(|_| Claim::new(viewings.sessions.next_id(), priority));
        CacheRequest {
            claim,
            placer: Some(placer),
            ..CacheRequest::new(own.origin.clone(), incoming, key)
        }
    }

    pub fn manifest_visit(&self) -> Visit {
        self.visit
            .with(self.request(MANIFEST_NAME, None, Priority::Small(Time::now())))
    }

    /// The title, or else the origin's refusal to show it.
    pub async fn open(
        &self,
        manifest: &Visit,
        attendance: Option<&Attendance>,
    ) -> Result<Result<Opened, Answer>, Denial> {
        let manifest = match self.viewings.fetch(manifest, attendance).await? {
            Fetched::Content(found) => found,
            Fetched::Other(answer) if answer.status().is_success() => {
                return Err(uncacheable(MANIFEST_NAME));
            }
            Fetched::Other(answer) if answer.status().is_redirection() => {
                return Err(Denial::damaged(
                    "the origin redirects its manifest elsewhere",
                ));
            }
            Fetched::Other(answer) => return Ok(Err(answer)),
        };
        let cache_status = manifest.cache_status(std::slice::from_ref(
            &(0..manifest.length().unwrap_or(u64::MAX)),
        ));
        let packed = self
            .viewings
            .library
            .title(manifest.version_id(), || self.load(&manifest))
            .await?;
        Ok(Ok(Opened {
            packed,
            manifest,
            cache_status,
        }))
    }

    async fn load(&self, found: &ObjectHandle) -> Result<Packed, Denial> {
        let is_too_large = |length| length > MAX_MANIFEST_SIZE;
        let length = found.length().unwrap_or(MAX_MANIFEST_SIZE + 1);
        let text = match found.length().is_some_and(is_too_large) {
            true => None,
            false => Some(within(MANIFEST_TIMEOUT, MANIFEST_NAME, found.bytes(0..length)).await?),
        };
        let text = text
            .filter(|text| !is_too_large(text.len() as u64))
            .ok_or_else(|| Denial::damaged("the manifest is too large"))?;
        let manifest = PackedManifest::parse(&text)?;

        let (version_id, file) = (found.version_id(), &manifest.index);
        let request = self.request(
            &file.name,
            Some(Placement::preamble(version_id.0.into())),
            Priority::Small(Time::now()),
        );
        let found = self.open_file(request, file).await?;
        let (_hold, index) = (
            found.pin(),
            within(INDEX_TIMEOUT, "the index", found.bytes(0..file.size)).await?,
        );
        let (viewings, origin) = (self.viewings.clone(), self.visit.request.origin.clone());
        let (path, query) = (Arc::<str>::from(self.path), self.query.clone());
        let index_id = found.key().id;
        let read = spawn_blocking(move || {
            let key = |name: &str| viewings.cache.key(&origin, &format!("{path}{name}{query}"));
            let packed = |title| {
                Packed::new(
                    title,
                    version_id,
                    path.clone(),
                    key,
                    viewings.settings.loss.0,
                )
            };
            PackedTitle::open(manifest, &index)
                .map(packed)
                .inspect(|packed| viewings.drop_former_editions(packed, index_id))
        });
        match read
            .await
            .map_err(|_| Denial::damaged("the index cannot be read"))?
        {
            Ok(packed) => Ok(packed),
            Err(fault) => {
                self.viewings.cache.discard(found.key()).await;
                Err(fault.into())
            }
        }
    }

    /// Opens one of the files that the manifest names, and checks that it is that file.
    pub async fn open_file(
        &self,
        request: CacheRequest,
        file: &PackedFile,
    ) -> Result<ObjectHandle, Denial> {
        let cache = &self.viewings.cache;
        let status = match cache.open(&Arc::new(request)).await? {
            cache::CacheAnswer::Found(found)
                if found.status() == StatusCode::OK
                    && found.length().is_none_or(|length| length == file.size) =>
            {
                return Ok(found);
            }
            cache::CacheAnswer::Found(found) => {
                cache.discard(found.key()).await;
                found.status()
            }
            cache::CacheAnswer::Relayed(reply, _) if reply.status.is_success() => {
                return Err(uncacheable(&file.name));
            }
            cache::CacheAnswer::Relayed(reply, _) => reply.status,
            cache::CacheAnswer::NotCached => return Err(Denial::NotCached),
        };
        Err(match status {
            StatusCode::OK => Denial::damaged(format!(
                "{} does not have the {} bytes that the manifest states",
                file.name, file.size
            )),
            StatusCode::NOT_FOUND | StatusCode::GONE => {
                Denial::damaged(format!("{} is missing", file.name))
            }
            status => Error::Status(status).into(),
        })
    }
}

fn uncacheable(name: &str) -> Denial {
    Denial::damaged(format!("the origin does not let {name} be cached"))
}

async fn within<T>(
    time_limit: Duration,
    what: &str,
    reading: impl Future<Output = Result<T, Error>>,
) -> Result<T, Denial> {
    let late = |_| {
        Denial::damaged(format!(
            "{what} did not arrive within {} s",
            time_limit.as_secs()
        ))
    };
    Ok(timeout(time_limit, reading).await.map_err(late)??)
}
