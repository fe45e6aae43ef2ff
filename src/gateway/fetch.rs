//! Asks the cache on a viewer's behalf.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use tokio::time::timeout;

use super::context::RequestContext;
use super::error::RequestError;
use crate::cache::{Cache, CacheAnswer, ObjectHandle};
use crate::media::text::{accepts_gzip, is_gzipped};
use crate::origin::{Reply, Upload};
use crate::sessions::Viewing;
use crate::source::{CacheStatus, Error, Forward, RangeSpec, Source};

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

    /// An error in its place, for a caller that cannot pass it on.
    pub(super) fn to_error(&self) -> RequestError {
        match self {
            Self::Content(source) => Error::Status(source.status()).into(),
            Self::Relayed(reply, _) => Error::of_reply(reply.status, &reply.headers).into(),
        }
    }

    fn of(answer: CacheAnswer, context: &RequestContext) -> Result<Self, RequestError> {
        match answer {
            CacheAnswer::Found(object) => Ok(Self::Content(Box::new(object))),
            CacheAnswer::Relayed(mut reply, status) => {
                reply.body.claim.clone_from(&context.request().claim);
                let incoming = context.incoming();
                let takes_gzip = accepts_gzip(&incoming.headers) && context.ranges().is_empty();
                // strata has offered gzip in the viewer's name.
                if incoming.may_be_for_text() && !takes_gzip {
                    decompress(&mut reply);
                }
                Ok(Self::Relayed(reply, status))
            }
            CacheAnswer::NotCached => Err(RequestError::NotCached),
        }
    }
}

/// Decompresses a relayed reply. Other viewers may get its compressed form under the same ETag.
pub fn decompress(reply: &mut Reply) {
    if is_gzipped(&reply.headers) {
        reply.decompress();
        weaken_etag(&mut reply.headers);
    }
}

/// For bytes that mean the same as those that the origin has tagged, but are not the same.
pub fn weaken_etag(headers: &mut HeaderMap) {
    let strong = headers
        .get(header::ETAG)
        .filter(|tag| !tag.as_bytes().starts_with(b"W/"));
    if let Some(Ok(weak)) =
        strong.map(|tag| HeaderValue::from_bytes(&[b"W/", tag.as_bytes()].concat()))
    {
        headers.insert(header::ETAG, weak);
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
                if reply.status.is_success()
                    && (status.detail.is_some() || status.forward == Some(Forward::Bypass)) =>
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
    if let Some(viewing) = viewing {
        context.attach_to(viewing);
    }
    let request = context.request();
    let object = match cache.open(request).await? {
        CacheAnswer::Found(object) if object.status() == StatusCode::OK => object,
        other => return Answer::of(other, context).map(Fetched::Other),
    };
    if object.length().is_none() && !request.ranges.is_empty() && !object.may_be_live() {
        let limit = if request.ranges == [RangeSpec::WHOLE] {
            STREAM_TIMEOUT
        } else {
            LENGTH_TIMEOUT
        };
        let _elapsed = Box::pin(timeout(limit, object.await_length())).await;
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
