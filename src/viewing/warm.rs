//! Fills the cache at an operator's request, with what the link has to spare.

use std::collections::{HashSet, VecDeque};
use std::net::Ipv4Addr;
use std::sync::Arc;

use futures_util::TryStreamExt;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use serde::{Deserialize, Serialize};

use super::hints::Hints;
use super::{Denial, Viewings, Visit, access, survey};
use crate::cache::{CacheAnswer, EvictionManager, ObjectHandle, Placement};
use crate::ids::TitleId;
use crate::media::manifest::MAX_MANIFEST_SIZE;
use crate::media::packed::folder_as_stream;
use crate::named::Named;
use crate::origin::{ClientRequest, Priority};
use crate::policy::Purpose;
use crate::source::{Error, Source};

/// How far warming has come, in bytes.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Warmed {
    pub read: u64,
    /// An estimate, until the last of a title's objects has been opened.
    pub total: Option<u64>,
    /// What the cache holds of it. Set at the end.
    pub cached: Option<u64>,
}

#[derive(Debug, thiserror::Error)]
pub enum WarmError {
    #[error(transparent)]
    Denied(#[from] Denial),
    #[error(transparent)]
    Source(#[from] Error),
    #[error("the origin's reply may not be cached ({0})")]
    Uncacheable(&'static str),
    #[error("a live stream cannot be warmed")]
    Live,
    #[error("the cache folder cannot be written: {0}")]
    Disk(#[from] std::io::Error),
}

/// Keeps a title in play, with the highest value that the policy knows.
pub(super) struct Warming<'a>(&'a EvictionManager, TitleId);

impl<'a> Warming<'a> {
    pub fn begin(eviction: &'a EvictionManager, title: TitleId) -> Self {
        eviction.begin(title, Purpose::Warming);
        Self(eviction, title)
    }
}

impl Drop for Warming<'_> {
    fn drop(&mut self) {
        self.0.end(self.1);
    }
}

impl Viewings {
    /// Reads `target` through the cache, and for a manifest all that it names, and reports along
    /// the way. The operator needs no link.
    pub async fn warm(
        self: &Arc<Self>,
        host: Option<&str>,
        target: &str,
        mut report: impl FnMut(Warmed),
    ) -> Result<Warmed, WarmError> {
        let eviction = &self.cache.eviction;
        let first = self.own_visit(host, &folder_as_stream(target))?;
        let (packed, layers) = self.layer_visits(&first).await?.unzip();
        let mut visits = VecDeque::from(layers.unwrap_or_else(|| vec![first]));
        let (mut warmings, mut seen) = (Vec::<Warming<'_>>::new(), HashSet::new());
        let (mut read, mut cached, mut objects) = (0, 0, 0);
        let mut named = VecDeque::<Box<str>>::new();
        // A target is routed when its turn comes, since the manifests before it give it its role.
        while let Some(visit) = visits
            .pop_front()
            .map(Ok)
            .or_else(|| Some(self.own_visit(host, &named.pop_front()?)))
            .transpose()?
        {
            let title = packed.as_ref().map_or_else(
                || self.catalog.title_of(visit.request.key.id),
                |packed| packed.id(),
            );
            if warmings.iter().all(|warming| warming.1 != title) {
                warmings.push(Warming::begin(eviction, title));
            }
            let found = self.open_for_warming(&visit).await?;
            let (_hold, mut chunks) = (found.pin(), found.read(0..u64::MAX));
            objects += 1;
            let so_far = found.length().map(|length| read + length);
            let total = so_far
                .map(|so_far| so_far + so_far / objects * (visits.len() + named.len()) as u64);
            while let Some(chunk) = chunks.try_next().await? {
                read += chunk.len() as u64;
                report(Warmed {
                    read,
                    total,
                    cached: None,
                });
            }
            named.extend(
                self.study(&visit, &found)
                    .await?
                    .into_iter()
                    .filter(|target| seen.insert(target.clone())),
            );
            eviction.flush().await?;
            cached += found.stored_bytes();
        }
        Ok(Warmed {
            read,
            total: Some(read),
            cached: Some(cached),
        })
    }

    pub(super) async fn open_for_warming(&self, visit: &Visit) -> Result<ObjectHandle, WarmError> {
        match self.cache.open(&visit.request).await? {
            CacheAnswer::Found(found) if found.status() == StatusCode::OK => Ok(found),
            CacheAnswer::Found(found) => Err(Error::Status(found.status()).into()),
            CacheAnswer::Relayed(reply, status) if reply.status.is_success() => Err(
                WarmError::Uncacheable(status.detail.map_or("", |reason| reason.name())),
            ),
            CacheAnswer::Relayed(reply, _) => Err(Error::Status(reply.status).into()),
            CacheAnswer::NotCached => Err(Denial::NotCached.into()),
        }
    }

    /// Learns what a viewer's request would have, and returns the targets that the object names.
    async fn study(
        self: &Arc<Self>,
        visit: &Visit,
        found: &ObjectHandle,
    ) -> Result<Vec<Box<str>>, WarmError> {
        let length = found.length().unwrap_or(u64::MAX);
        if !found.kind().is_manifest() || length > MAX_MANIFEST_SIZE as u64 {
            if visit.role.is_none() && found.is_survey_open() && survey::is_worthwhile(found) {
                survey::survey(found, false, self.settings.loss.0).await;
            }
            return Ok(Vec::new());
        }
        match self
            .understand(visit, found.kind(), &found.bytes(0..length).await?, true)
            .await
        {
            Some(document) if document.is_live => Err(WarmError::Live),
            Some(document) => {
                found.place(Placement::preamble(document.title));
                Ok(document
                    .members
                    .iter()
                    .map(|(_, target)| target.clone())
                    .collect())
            }
            None => Ok(Vec::new()),
        }
    }

    pub(super) fn own_visit(&self, host: Option<&str>, target: &str) -> Result<Visit, Denial> {
        let mut target = target.to_owned();
        access::clean_target(&mut target)?;
        let agent = HeaderValue::from_static(concat!("strata/", env!("CARGO_PKG_VERSION")));
        let mut headers = HeaderMap::from_iter([(header::USER_AGENT, agent)]);
        headers.extend(host.and_then(|host| Some((header::HOST, host.parse().ok()?))));
        let peer = Ipv4Addr::LOCALHOST.into();
        let incoming = ClientRequest {
            method: Method::GET,
            target,
            headers,
            peer,
            secure: false,
        };
        self.route(
            incoming,
            peer,
            Vec::new(),
            Hints::default(),
            Some(Priority::Warming),
        )
    }
}
