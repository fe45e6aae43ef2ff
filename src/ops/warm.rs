//! Fills the cache at an operator's request, with what the link has to spare.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;

use futures_util::TryStreamExt;
use http::StatusCode;
use indicatif::HumanBytes;
use serde::{Deserialize, Serialize};

use super::header_line::HeaderLine;
use super::pins::{Pin, Pins, WarmingGuard};
use crate::cache::{Cache, CacheAnswer, CacheRequest, Coverage, ObjectHandle};
use crate::gateway::{Gateway, RequestContext, RequestError, Services};
use crate::ids::TitleId;
use crate::media::packed::folder_as_stream;
use crate::named::Named;
use crate::notice::warn_once;
use crate::origin::{Origin, Origins};
use crate::source::{Error, Source};
use crate::title::{ObjectRole, Placement};

pub const LACKS_KEYS: &str = "its media is cached, but a key or another file that it names is not, so it may \
                              not play while the origin is down; the proxy's log names the file";

/// How far warming has come, in bytes.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct WarmProgress {
    pub read: u64,
    /// An estimate, until the last of a title's objects has been opened.
    pub total: Option<u64>,
    /// What the cache holds of it. Set at the end.
    pub cached: Option<u64>,
    /// How many keys and other side files the origin has withheld, or does not let be cached.
    #[serde(default)]
    pub skipped: u64,
}

#[derive(Debug, thiserror::Error)]
pub enum WarmError {
    #[error(transparent)]
    Request(#[from] RequestError),
    #[error(transparent)]
    Source(#[from] Error),
    #[error("the origin's response is not cacheable ({0})")]
    Uncacheable(&'static str),
    #[error("the origin responded with {0}; if it needs a login, pass one with --header")]
    Refused(StatusCode),
    #[error("a live stream cannot be warmed")]
    Live,
    #[error("cannot write to the cache directory: {0}")]
    Disk(#[from] std::io::Error),
    #[error("the data quota is low or spent, so nothing is warmed until it resets")]
    QuotaLow,
    #[error("it does not fit in the {} that cache.pin_share has left; unpin another title, or raise cache.pin_share", HumanBytes(*.0))]
    NoRoomToPin(u64),
}

impl WarmError {
    /// Whether a later attempt may succeed.
    pub(super) fn is_transient(&self) -> bool {
        match self {
            Self::Source(error) | Self::Request(RequestError::Source(error)) => {
                error.is_transient() || matches!(error, Error::Changed)
            }
            Self::Disk(_) | Self::QuotaLow => true,
            _ => false,
        }
    }
}

/// What to warm.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct WarmOrder {
    /// The host that selects its origin, if the operator has named one.
    pub host: Option<String>,
    pub target: String,
    pub pin: bool,
    /// What to send to the origin, such as a login.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub headers: Vec<HeaderLine>,
}

impl WarmOrder {
    /// Routes the request for the order's own target, or for one that its manifests name.
    pub(super) fn route(
        &self,
        gateway: &Gateway,
        target: &str,
    ) -> Result<RequestContext, RequestError> {
        let headers = self
            .headers
            .iter()
            .map(|own| (own.name.clone(), own.value.clone()));
        gateway.route_for_operator(self.host.as_deref(), target, headers.collect())
    }

    pub(super) fn has_url_of(&self, other: &Self) -> bool {
        self.target == other.target && self.host == other.host
    }

    pub(super) fn origin<'a>(&self, origins: &'a Origins) -> Option<&'a Arc<Origin>> {
        origins.route(self.host.as_deref().unwrap_or_default(), &self.target)
    }

    pub fn url(&self) -> String {
        match &self.host {
            Some(host) => format!("http://{host}{}", self.target),
            None => self.target.clone(),
        }
    }
}

/// Fails if the quota is low and the object would take some of it.
async fn check_quota(cache: &Cache, request: &CacheRequest) -> Result<(), WarmError> {
    let is_short = request.origin.pacer().quota.is_short();
    if is_short && cache.coverage(&request.key).await != Coverage::All {
        return Err(WarmError::QuotaLow);
    }
    Ok(())
}

/// Opens an object that has to be cacheable.
pub(super) async fn open(
    cache: &Arc<Cache>,
    request: &Arc<CacheRequest>,
) -> Result<ObjectHandle, WarmError> {
    check_quota(cache, request).await?;
    match cache.open(request).await? {
        CacheAnswer::Found(object) if object.status() == StatusCode::OK => Ok(object),
        CacheAnswer::Found(object) => Err(Error::Status(object.status()).into()),
        CacheAnswer::Relayed(reply, status) if reply.status.is_success() => Err(
            WarmError::Uncacheable(status.detail.map_or("bypass", |reason| reason.name())),
        ),
        CacheAnswer::Relayed(reply, _)
            if matches!(reply.status.as_u16(), 302 | 303 | 401 | 403) =>
        {
            Err(WarmError::Refused(reply.status))
        }
        CacheAnswer::Relayed(reply, _) => Err(Error::Status(reply.status).into()),
        CacheAnswer::NotCached => Err(RequestError::NotCached.into()),
    }
}

/// An object that is yet to be warmed.
enum PendingObject {
    /// It is routed when its turn comes, since the manifests before it give it its role.
    Target(Box<str>),
    Layer(TitleId, Arc<CacheRequest>),
}

pub(super) struct Warmer {
    pub gateway: Arc<Gateway>,
    pub services: Arc<Services>,
    pub pins: Pins,
}

impl Warmer {
    /// Reads the target through the cache, and for a manifest all that it names, and reports along
    /// the way.
    pub async fn warm(
        &self,
        order: &WarmOrder,
        mut report: impl FnMut(WarmProgress),
    ) -> Result<WarmProgress, WarmError> {
        let Services { cache, catalog, .. } = &*self.services;
        let mut pending = self.first_objects(order).await?;
        let (mut guards, mut seen) = (HashMap::new(), HashSet::new());
        let (mut read, mut cached, mut objects, mut skipped) = (0, 0, 0, 0);
        while let Some(next) = pending.pop_front() {
            let (title, request, is_optional) = match next {
                PendingObject::Layer(title, request) => (title, request, false),
                PendingObject::Target(target) => {
                    let context = order.route(&self.gateway, &target)?;
                    let request = context.request().clone();
                    // A key is often for viewers only, or not to be cached.
                    let is_optional = matches!(context.role(), Some(ObjectRole::Extra(_)));
                    (catalog.title_of(request.key.id), request, is_optional)
                }
            };
            guards
                .entry(title)
                .or_insert_with(|| WarmingGuard::begin(cache, title));
            let object = match open(cache, &request).await {
                Err(error) if is_optional && !error.is_transient() => {
                    warn_once(
                        request.key.path(),
                        format_args!("skipped while warming: {error}"),
                    );
                    skipped += 1;
                    continue;
                }
                object => object?,
            };
            let (_pin, mut chunks) = (object.pin(), object.read(0..u64::MAX));
            objects += 1;
            let so_far = object.length().map(|length| read + length);
            let total = so_far.map(|so_far| so_far + so_far / objects * pending.len() as u64);
            let room = order
                .pin
                .then(|| self.pins.room_for(&Vec::from_iter(guards.keys().copied())));
            while let Some(chunk) = chunks.try_next().await? {
                read += chunk.len() as u64;
                if let Some(room) = room.filter(|room| so_far.unwrap_or(read) > *room) {
                    return Err(WarmError::NoRoomToPin(room));
                }
                check_quota(cache, &request).await?;
                report(WarmProgress {
                    read,
                    total,
                    cached: None,
                    skipped,
                });
            }
            for target in self.inspect(&request, &object).await? {
                if seen.insert(target.clone()) {
                    pending.push_back(PendingObject::Target(target));
                }
            }
            cache.eviction().flush().await?;
            cached += object.stored_bytes();
        }
        if order.pin && cached >= read {
            let (url, titles) = (order.url(), Vec::from_iter(guards.keys().copied()));
            let room = self.pins.room_for(&titles);
            if !self.pins.add(Pin { url, titles }) {
                return Err(WarmError::NoRoomToPin(room));
            }
        }
        Ok(WarmProgress {
            read,
            total: Some(read),
            cached: Some(cached),
            skipped,
        })
    }

    /// The layers of a packed title, or else the target itself.
    async fn first_objects(&self, order: &WarmOrder) -> Result<VecDeque<PendingObject>, WarmError> {
        let target = folder_as_stream(&order.target);
        let context = order.route(&self.gateway, &target)?;
        Ok(match self.gateway.packed_files(&context).await? {
            Some(files) => (files.layers.into_iter())
                .map(|layer| PendingObject::Layer(files.title.id(), layer))
                .collect(),
            None => VecDeque::from([PendingObject::Target(target.into())]),
        })
    }

    /// Finds out what a viewer's request would have, and returns the targets that the object names.
    async fn inspect(
        &self,
        request: &CacheRequest,
        object: &ObjectHandle,
    ) -> Result<Vec<Box<str>>, WarmError> {
        if !object.kind().is_manifest() {
            let is_title_by_itself = request.placer.is_none();
            if is_title_by_itself {
                self.services.prober.probe_cached(object).await;
            }
            return Ok(Vec::new());
        }
        let Some(presentation) = self.services.catalog.ingest_cached(request, object).await? else {
            return Ok(Vec::new());
        };
        if presentation.is_live {
            return Err(WarmError::Live);
        }
        object.place(Placement::preamble(presentation.title));
        Ok(presentation
            .members
            .iter()
            .map(|(_, target)| target.clone())
            .collect())
    }
}
