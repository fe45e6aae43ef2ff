//! Titles and viewings: who is watching what, whether they may, and what to fetch for them next.

mod access;
mod session;
mod viewer;
mod warm;
mod watched;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::{Method, StatusCode, header};

use crate::cache::{self, Cache, Key, Purged, Request};
use crate::config::Settings;
use crate::ids::TitleId;
use crate::metrics::Metrics;
use crate::origin::{Ask, Origins, Reply, Upload};
use crate::source::{self, CacheStatus, Forward, RangeSpec, Source};
use session::Sessions;
use viewer::ViewerId;
use watched::Watched;

pub use access::sign_link;
pub use warm::Warmed;

/// How long a request for a range waits for an origin that names no length. One for everything
/// may be a stream without end, and waits less.
const LENGTH_PATIENCE: Duration = Duration::from_secs(60);
const STREAM_PATIENCE: Duration = Duration::from_secs(2);

/// Why a request gets no content.
#[derive(Debug, thiserror::Error)]
pub enum Denial {
    #[error("no origin is configured for this host and path")]
    NoOrigin,
    #[error("the path has a `.` or `..` segment; resolve it first")]
    DotSegment,
    #[error("this origin serves only reads of single objects")]
    NotAllowed,
    #[error("this link {0}")]
    Link(access::LinkFault),
    #[error("this is not cached, and the request said only-if-cached")]
    NotCached,
    #[error(transparent)]
    Source(#[from] source::Error),
}

impl Denial {
    pub fn status(&self) -> StatusCode {
        match self {
            Self::NoOrigin => StatusCode::NOT_FOUND,
            Self::DotSegment => StatusCode::BAD_REQUEST,
            Self::NotAllowed | Self::Link(_) => StatusCode::FORBIDDEN,
            Self::NotCached => StatusCode::GATEWAY_TIMEOUT,
            Self::Source(error) => error.status(),
        }
    }
}

/// What a request gets.
pub enum Answer {
    Content(Box<dyn Source>),
    /// The origin's own reply, to be passed on.
    Relayed(Box<Reply>, CacheStatus),
}

/// A request that has been routed and may proceed.
#[derive(Clone)]
pub struct Visit {
    request: Arc<Request>,
    viewer: ViewerId,
}

impl Visit {
    /// The same request for the whole content.
    pub fn without_ranges(&self) -> Self {
        let request = Request {
            ranges: Vec::new(),
            ..Request::clone(&self.request)
        };
        Self {
            request: Arc::new(request),
            viewer: self.viewer,
        }
    }

    pub fn ask(&self) -> &Ask {
        &self.request.ask
    }

    pub fn ranges(&self) -> &[RangeSpec] {
        &self.request.ranges
    }
}

/// What a purge applies to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Url,
    Prefix,
    Title,
}

/// The way in for every front door, so that access rules hold at all of them.
pub struct Viewings {
    pub cache: Arc<Cache>,
    origins: Origins,
    sessions: Arc<Sessions>,
}

impl Viewings {
    pub fn new(
        settings: &Settings,
        cache: Arc<Cache>,
        origins: Origins,
        metrics: Arc<Metrics>,
    ) -> Self {
        let sessions = Sessions::new(settings.viewing.silence, cache.keeper.clone(), metrics);
        Self {
            cache,
            origins,
            sessions: Arc::new(sessions),
        }
    }

    /// Routes a request from `client`, and applies its origin's access rule.
    pub fn visit(
        &self,
        mut ask: Ask,
        client: IpAddr,
        ranges: Vec<RangeSpec>,
    ) -> Result<Visit, Denial> {
        let viewer = ViewerId::of(&ask, client);
        let token = access::clean_target(&mut ask.target)?;
        let host = ask
            .headers
            .get(header::HOST)
            .and_then(|host| host.to_str().ok());
        let origin = self
            .origins
            .route(host.unwrap_or_default(), ask.path())
            .ok_or(Denial::NoOrigin)?;
        access::check_link(&origin.settings, &ask.target, token.as_deref())
            .map_err(Denial::Link)?;
        if !origin.allows(&ask.method, ask.path()) {
            return Err(Denial::NotAllowed);
        }
        let key = self.cache.key(origin, &ask.target);
        let request = Request {
            origin: origin.clone(),
            ask,
            key,
            ranges,
            needs_consent: false,
        };
        Ok(Visit {
            request: Arc::new(request),
            viewer,
        })
    }

    /// Answers a GET or a HEAD, as part of its viewer's viewing.
    pub async fn open(&self, visit: &Visit) -> Result<Answer, Denial> {
        let mut request = visit.request.clone();
        let title = TitleId::from(request.key.id);
        let attendance =
            (request.ask.method == Method::GET).then(|| self.sessions.attend(visit.viewer, title));
        let credentials = access::credentials(&request);
        let has_consent = |credentials| {
            attendance
                .as_ref()
                .is_some_and(|own| own.has_consent(credentials))
        };
        if credentials.is_some_and(|credentials| !has_consent(credentials)) {
            Arc::make_mut(&mut request).needs_consent = true;
        }
        let found = match self.cache.open(&request).await? {
            cache::Answer::Found(found) => found,
            other => return relayed(other),
        };
        if found.length().is_none() && !request.ranges.is_empty() {
            let patience = if request.ranges == [RangeSpec::WHOLE] {
                STREAM_PATIENCE
            } else {
                LENGTH_PATIENCE
            };
            let _elapsed = Box::pin(tokio::time::timeout(patience, found.await_length())).await;
        }
        Ok(Answer::Content(
            match attendance.filter(|_| found.status() == StatusCode::OK) {
                Some(attendance) => {
                    credentials
                        .into_iter()
                        .for_each(|credentials| attendance.note_consent(credentials));
                    Box::new(Watched::new(found, attendance, self.cache.geometry()))
                }
                None => Box::new(found),
            },
        ))
    }

    /// Passes on a request with any other method.
    pub async fn relay(&self, visit: &Visit, upload: Option<Upload>) -> Result<Answer, Denial> {
        relayed(
            self.cache
                .relay(&visit.request, Forward::Method, upload)
                .await?,
        )
    }

    /// Removes what `target` names, at the origins for `host`, or at all if there is none.
    pub async fn purge(
        &self,
        scope: Scope,
        host: Option<&str>,
        target: &str,
    ) -> std::io::Result<Purged> {
        let mut target = target.to_owned();
        access::clean_target(&mut target).map_err(std::io::Error::other)?;
        let origins = self
            .origins
            .iter()
            .filter(|origin| host.is_none_or(|host| origin.serves_host(host)));
        let keys: Vec<Key> = origins
            .map(|origin| self.cache.key(origin, &target))
            .collect();
        match scope {
            Scope::Url => {
                let mut purged = Purged::default();
                for key in keys {
                    purged += self.cache.purge(key).await?;
                }
                Ok(purged)
            }
            Scope::Prefix => {
                let prefix = access::decoded(&target);
                let is_under = move |key: &Key, _| {
                    keys.iter().any(|own| own.scope() == key.scope())
                        && access::decoded(key.target()).starts_with(&prefix)
                };
                self.cache.purge_where(is_under).await
            }
            Scope::Title => {
                let titles: Vec<TitleId> = keys.iter().map(|key| key.id.into()).collect();
                self.cache
                    .purge_where(move |_, title| titles.contains(&title))
                    .await
            }
        }
    }

    /// Ends the viewings that have fallen silent. Called now and then.
    pub fn tick(&self) {
        self.sessions.expire();
        self.cache.keeper.tick();
    }
}

fn relayed(answer: cache::Answer) -> Result<Answer, Denial> {
    match answer {
        cache::Answer::Found(found) => Ok(Answer::Content(Box::new(found))),
        cache::Answer::Relayed(reply, status) => Ok(Answer::Relayed(reply, status)),
        cache::Answer::NotCached => Err(Denial::NotCached),
    }
}
