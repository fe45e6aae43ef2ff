//! Fills the cache at an operator's request.

use std::net::Ipv4Addr;
use std::sync::Arc;

use futures_util::TryStreamExt;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use serde::{Deserialize, Serialize};

use super::{Denial, Viewings, access};
use crate::cache::{Answer, Keeper, Request};
use crate::ids::TitleId;
use crate::origin::Ask;
use crate::policy::Purpose;
use crate::source::{Error, Source};

/// How far warming has come, in bytes.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Warmed {
    pub read: u64,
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
    #[error("the cache folder cannot be written: {0}")]
    Disk(#[from] std::io::Error),
}

/// Keeps a title in play, with the highest value that the policy knows.
struct Warming<'a>(&'a Keeper, TitleId);

impl Drop for Warming<'_> {
    fn drop(&mut self) {
        self.0.end(self.1);
    }
}

impl Viewings {
    /// Reads `target` through the cache, and reports along the way. The operator needs no link.
    pub async fn warm(
        &self,
        host: Option<&str>,
        target: &str,
        mut report: impl FnMut(Warmed),
    ) -> Result<Warmed, WarmError> {
        let request = self.own_request(host, target)?;
        let keeper = &self.cache.keeper;
        let warming = Warming(keeper, request.key.id.into());
        keeper.begin(warming.1, Purpose::Warming);
        let found = match self.cache.open(&request).await? {
            Answer::Found(found) if found.status() == StatusCode::OK => found,
            Answer::Found(found) => return Err(Error::Status(found.status()).into()),
            Answer::Relayed(reply, status) if reply.status.is_success() => {
                return Err(WarmError::Uncacheable(
                    status.detail.map_or("", |reason| reason.name()),
                ));
            }
            Answer::Relayed(reply, _) => return Err(Error::Status(reply.status).into()),
            Answer::NotCached => return Err(Denial::NotCached.into()),
        };
        let _hold = found.hold();
        let mut chunks = found.read(0..u64::MAX);
        let mut read = 0;
        while let Some(chunk) = chunks.try_next().await? {
            read += chunk.len() as u64;
            report(Warmed {
                read,
                total: found.length(),
                cached: None,
            });
        }
        keeper.flush().await?;
        Ok(Warmed {
            read,
            total: Some(read),
            cached: Some(found.stored_bytes()),
        })
    }

    fn own_request(&self, host: Option<&str>, target: &str) -> Result<Arc<Request>, Denial> {
        let mut target = target.to_owned();
        access::clean_target(&mut target)?;
        let agent = HeaderValue::from_static(concat!("strata/", env!("CARGO_PKG_VERSION")));
        let headers = HeaderMap::from_iter([(header::USER_AGENT, agent)]);
        let ask = Ask {
            method: Method::GET,
            target,
            headers,
            peer: Ipv4Addr::LOCALHOST.into(),
            secure: false,
        };
        let origin = self
            .origins
            .route(host.unwrap_or_default(), ask.path())
            .ok_or(Denial::NoOrigin)?;
        if !origin.allows(&ask.method, ask.path()) {
            return Err(Denial::NotAllowed);
        }
        let key = self.cache.key(origin, &ask.target);
        Ok(Arc::new(Request {
            origin: origin.clone(),
            ask,
            key,
            ranges: Vec::new(),
            needs_consent: false,
        }))
    }
}
