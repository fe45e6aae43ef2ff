//! The way in for every listener: routing, access rules, and a handler for each kind of content.
//!
//! [`Gateway::route`] turns a request into a [`RequestContext`]. [`Gateway::open`] answers that as
//! a manifest (`manifests`), a part (`parts`), a plain file (`files`), or a stream of a packed title
//! (`packed`). [`Gateway::open_frames`] answers it as frames, for RTSP (`frames`).
//! [`Gateway::find_steady`] is a short way past all that, for most hits (`steady`).

mod access;
mod bitrate;
mod cmsd;
mod context;
mod cors;
mod demand;
mod error;
mod fetch;
mod files;
mod frames;
mod manifests;
mod metered;
mod notices;
mod offline;
mod packed;
mod parts;
mod plan;
mod refile;
mod router;
mod services;
mod steady;

use std::net::IpAddr;
use std::sync::Arc;

use http::{HeaderMap, Method};

use crate::failures::Failure;
use crate::media::ContentKind;
use crate::media::cmsd::{Cmsd, LinkHeadroom};
use crate::media::packed::split_target;
use crate::origin::{ClientRequest, Upload};
use crate::sessions::SessionGuard;
use crate::source::RangeSpec;
use crate::time::Time;
use crate::title::ObjectRole;
use fetch::{Fetched, fetch};

#[cfg(feature = "workbench")]
pub use access::check_link;
pub use access::sign_link;
pub use context::RequestContext;
pub use error::RequestError;
pub use fetch::Answer;
pub use frames::FrameSource;
pub use packed::PackedFiles;
pub use services::Services;
pub use steady::{PlainRequest, SteadyHit};

pub struct Gateway {
    services: Arc<Services>,
}

impl Gateway {
    pub fn new(services: Arc<Services>) -> Self {
        Self { services }
    }

    /// Routes a request from `client`, and applies its origin's access rule.
    pub fn route(
        &self,
        incoming: ClientRequest,
        client: IpAddr,
        ranges: Vec<RangeSpec>,
    ) -> Result<RequestContext, RequestError> {
        router::route_viewer(&self.services, incoming, client, ranges)
    }

    /// Routes a request that strata makes for its operator. It needs no signed link, and gets only
    /// what the link has to spare.
    pub fn route_for_operator(
        &self,
        host: Option<&str>,
        target: &str,
        headers: HeaderMap,
    ) -> Result<RequestContext, RequestError> {
        router::route_operator(&self.services, host, target, headers)
    }

    /// Answers a GET or a HEAD, as part of its viewer's viewing.
    ///
    /// The rarer paths are boxed, so that a hit on a file does not carry their futures around.
    pub async fn open(&self, context: &RequestContext) -> Result<Answer, RequestError> {
        let (services, incoming) = (&*self.services, context.incoming());
        if let Some(target) = split_target(&incoming.target) {
            return Box::pin(packed::serve(services, context, target)).await;
        }
        if incoming.method == Method::HEAD {
            return Ok(fetch(&services.cache, context, None).await?.into());
        }
        if let Some(ObjectRole::Part(part)) = context.role() {
            return Box::pin(parts::serve(services, context, part)).await;
        }

        let session = self.join_viewing(context);
        match fetch(&services.cache, context, session.as_deref()).await? {
            Fetched::Object(object) if object.kind().is_manifest() => {
                Box::pin(manifests::serve_cached(services, context, object)).await
            }
            Fetched::Object(object) => match session {
                Some(session) if context.role().is_none() => Ok(Answer::Content(
                    files::serve(services, context, object, session).await?,
                )),
                _ => Ok(Answer::Content(Box::new(object))),
            },
            Fetched::Other(Answer::Relayed(reply, status))
                if ContentKind::of(incoming.path(), &reply.headers).is_manifest() =>
            {
                Box::pin(manifests::serve_relayed(services, context, reply, status)).await
            }
            Fetched::Other(answer) => {
                if services.pacer.is_limited() {
                    notices::note_uncacheable(incoming.path(), &answer);
                }
                Ok(answer)
            }
        }
    }

    /// The answer to `request`, if it is a steady hit. Nothing has been counted yet.
    pub fn find_steady(
        &self,
        request: &PlainRequest<'_>,
        now: Time,
    ) -> impl Future<Output = Option<SteadyHit>> {
        steady::find(&self.services, request, now)
    }

    /// Counts a `hit` that is about to be sent. Returns what its player is to be told, if anything.
    pub fn count_steady(&self, hit: &mut SteadyHit, now: Time) -> Option<(Cmsd, LinkHeadroom)> {
        hit.count(&self.services, now)
    }

    /// The CORS headers by which the origin would let this request's web page read its reply. They
    /// cost the link at most a request for one byte.
    pub async fn cors_grant(&self, context: &RequestContext) -> HeaderMap {
        cors::grant(&self.services, context).await
    }

    /// Passes on a request without looking at the cache.
    pub async fn relay(
        &self,
        context: &RequestContext,
        upload: Option<Upload>,
    ) -> Result<Answer, RequestError> {
        fetch::relay(&self.services.cache, context, upload).await
    }

    /// Reads a title's index. Nothing is reserved until [`FrameSource::admit`]. Only with
    /// `bitplanes` does an FGS title have more than its base layer.
    pub async fn open_frames(
        &self,
        context: RequestContext,
        bitplanes: bool,
    ) -> Result<FrameSource, RequestError> {
        FrameSource::open(self.services.clone(), context, bitplanes).await
    }

    /// The files behind a request, if it is for a packed title.
    pub async fn packed_files(
        &self,
        context: &RequestContext,
    ) -> Result<Option<PackedFiles>, RequestError> {
        packed::files(&self.services, context).await
    }

    /// Counts a request that got no content, or not all of it, and shows it on the dashboard.
    pub fn note_failure(&self, client: IpAddr, target: &str, failure: &Failure) {
        self.services.metrics.failures.of(failure.cause).inc();
        self.services.failures.add(client, target, failure);
    }

    /// Gives file descriptors back, for a listener that has run out.
    pub fn shed_files(&self) {
        self.services.cache.shed_files();
    }

    /// `None` for a manifest that has not been seen before: its title is known only once it is read.
    fn join_viewing(&self, context: &RequestContext) -> Option<SessionGuard> {
        let id = context.request().key.id;
        let title = match context.role() {
            Some(role) => role.track().title,
            None if context.request().names_manifest => {
                self.services.catalog.title_of_manifest(id)?
            }
            None => id.into(),
        };
        Some(context.join(&self.services.sessions, title))
    }
}
