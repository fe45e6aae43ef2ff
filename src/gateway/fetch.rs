//! Asks the cache on a viewer's behalf.

use std::sync::Arc;
use std::time::Duration;

use http::{Method, StatusCode};
use tokio::time::timeout;

use super::context::RequestContext;
use super::error::RequestError;
use crate::cache::{Cache, CacheAnswer, ObjectHandle};
use crate::origin::{Reply, Upload};
use crate::sessions::Viewing;
use crate::source::{CacheStatus, Forward, RangeSpec, Source};

/// How long a request for a range waits for an origin that names no length. One for everything
/// may be a stream without end, and waits less.
const LENGTH_TIMEOUT: Duration = Duration::from_secs(60);
const STREAM_TIMEOUT: Duration = Duration::from_secs(2);

/// What a request gets.
pub enum Answer {
    Content(Box<dyn Source>),
    /// The origin's own reply, to be passed on.
    Relayed(Box<Reply>, CacheStatus),
}

impl Answer {
    pub(super) fn status(&self) -> StatusCode {
        match self {
            Self::Content(source) => source.status(),
            Self::Relayed(reply, _) => reply.status,
        }
    }

    fn of(answer: CacheAnswer, context: &RequestContext) -> Result<Self, RequestError> {
        match answer {
            CacheAnswer::Found(object) => Ok(Self::Content(Box::new(object))),
            CacheAnswer::Relayed(mut reply, status) => {
                reply.body.claim.clone_from(&context.request().claim);
                Ok(Self::Relayed(reply, status))
            }
            CacheAnswer::NotCached => Err(RequestError::NotCached),
        }
    }
}

/// What the cache had for a request.
pub enum Fetched {
    /// The object that was asked for.
    Object(ObjectHandle),
    /// An error, a redirect, or a reply that may not be cached.
    Other(Answer),
}

impl Fetched {
    /// Whether the origin keeps the content out of the cache, if this shows it.
    pub fn is_uncacheable(&self) -> Option<bool> {
        match self {
            Self::Object(_) => Some(false),
            Self::Other(Answer::Relayed(reply, status))
                if reply.status.is_success() && status.detail.is_some() =>
            {
                Some(true)
            }
            Self::Other(_) => None,
        }
    }
}

impl From<Fetched> for Answer {
    fn from(fetched: Fetched) -> Self {
        match fetched {
            Fetched::Object(object) => Self::Content(Box::new(object)),
            Fetched::Other(answer) => answer,
        }
    }
}

/// Asks the cache, and the origin too if it has yet to accept this viewer.
pub async fn fetch(
    cache: &Arc<Cache>,
    context: &RequestContext,
    viewing: Option<&Viewing>,
) -> Result<Fetched, RequestError> {
    let mut request = context.request().clone();
    if context.needs_authorization(viewing) {
        Arc::make_mut(&mut request).needs_authorization = true;
    }
    let object = match cache.open(&request).await? {
        CacheAnswer::Found(object) if object.status() == StatusCode::OK => object,
        other => return Answer::of(other, context).map(Fetched::Other),
    };
    if object.length().is_none() && !request.ranges.is_empty() {
        let limit = if request.ranges == [RangeSpec::WHOLE] {
            STREAM_TIMEOUT
        } else {
            LENGTH_TIMEOUT
        };
        let _elapsed = Box::pin(timeout(limit, object.await_length())).await;
    }
    if let Some(viewing) = viewing {
        context.note_authorized(viewing);
    }
    Ok(Fetched::Object(object))
}

/// Passes on a request without looking at the cache.
pub async fn relay(
    cache: &Cache,
    context: &RequestContext,
    upload: Option<Upload>,
) -> Result<Answer, RequestError> {
    let why = if context.incoming().method == Method::GET {
        Forward::Bypass
    } else {
        Forward::Method
    };
    Answer::of(cache.relay(context.request(), why, upload).await?, context)
}
