//! Replies that go to their viewer past the cache.

use http::{StatusCode, header};
use url::Url;

use super::origin_fetch::{FetchStep, OriginFetch, ask_again};
use super::permission::Permission;
use super::query::OriginQuery;
use super::rules::{Audience, ReplyRange};
use super::{Cache, CacheAnswer, CacheRequest};
use crate::origin::{Reply, Upload};
use crate::source::{CacheStatus, Error, Forward, Outcome, Reason};

impl OriginFetch<'_> {
    /// Handles a reply that is not to be stored. The viewer gets what they asked for of it, and only
    /// if it lacks that is the origin asked again.
    pub(super) fn refuse(
        &self,
        query: OriginQuery,
        mut reply: Reply,
        portion: ReplyRange,
        reason: Reason,
    ) -> FetchStep {
        if reply.status.is_success() {
            self.lookup.set_uncacheable(self.request, true);
        }
        if self.disproves_stored(reply.status)
            && let Some(object) = &self.lookup.object
        {
            self.cache.table.supersede(object);
        }
        if matches!(reply.status.as_u16(), 401 | 403) {
            self.withdraw_from_public();
        }
        if query == OriginQuery::Verbatim || !reply.status.is_success() {
            return FetchStep::Answer(self.pass(reply, Some(reason)));
        }
        let asked = &self.request.incoming.headers;
        let required = [header::IF_MATCH, header::IF_UNMODIFIED_SINCE];
        if required.iter().any(|name| asked.contains_key(name)) {
            return ask_again(reply, OriginQuery::Verbatim);
        }
        match (&self.request.ranges[..], portion.total) {
            ([], _) if portion.is_whole() && portion.is_range => {
                reply.status = StatusCode::OK;
                reply.headers.remove(header::CONTENT_RANGE);
            }
            _ if !portion.is_range => {}
            ([spec], Some(total))
                if let Some(wanted) = spec.resolve(total)
                    && portion.start <= wanted.start
                    && portion.end >= Some(wanted.end)
                    && !asked.contains_key(header::IF_RANGE) =>
            {
                reply.narrow(&wanted, portion.start, total);
            }
            _ => return ask_again(reply, OriginQuery::Verbatim),
        }
        FetchStep::Answer(self.pass(reply, Some(reason)))
    }

    /// The origin has refused a stale object that passed for public. An outage must not serve it as such.
    fn withdraw_from_public(&self) {
        let is_refused =
            self.lookup.why == Forward::Stale && self.lookup.permission == Permission::Granted;
        if let Some(object) = self.lookup.object.as_ref().filter(|_| is_refused)
            && matches!(
                object.audience(),
                Audience::Everyone(_) | Audience::Anonymous(_)
            )
        {
            object.sharing.write().audience = Audience::Untested;
            self.cache.eviction.describe(object);
        }
    }

    /// Whether a reply shows that the stored object is out of date, and not just that this
    /// request or this moment is unlucky.
    fn disproves_stored(&self, status: StatusCode) -> bool {
        let is_gone = matches!(status.as_u16(), 301..=303 | 307 | 308 | 404 | 410);
        self.lookup.permission == Permission::Granted
            && (is_gone || self.lookup.why == Forward::Stale && status.is_success())
    }

    pub(super) fn pass(&self, reply: Reply, reason: Option<Reason>) -> CacheAnswer {
        let status = CacheStatus::forwarded(Outcome::Pass, self.lookup.why, Some(reply.status));
        CacheAnswer::Relayed(Box::new(reply), status.because(reason))
    }
}

impl Cache {
    /// Passes a request on without looking at the cache. A change that succeeds invalidates its
    /// target and the locations that it names (RFC 9111, section 4.4).
    pub async fn relay(
        &self,
        request: &CacheRequest,
        why: Forward,
        upload: Option<Upload>,
    ) -> Result<CacheAnswer, Error> {
        let reply = request.origin.relay(&request.incoming, upload).await?;
        if !request.incoming.method.is_safe()
            && (reply.status.is_success() || reply.status.is_redirection())
        {
            self.purge_key(&request.key).await?;
            for name in [header::LOCATION, header::CONTENT_LOCATION] {
                let location = reply
                    .headers
                    .get(name)
                    .and_then(|location| location.to_str().ok());
                if let Some(target) = location.and_then(|location| local_target(request, location))
                {
                    self.purge_key(&self.key(&request.origin, &target)).await?;
                }
            }
        }
        let status = CacheStatus::forwarded(Outcome::Pass, why, Some(reply.status));
        Ok(CacheAnswer::Relayed(Box::new(reply), status))
    }
}

/// The target that `location` names, if it is on the host that the viewer asked.
fn local_target(request: &CacheRequest, location: &str) -> Option<String> {
    let host = request
        .incoming
        .headers
        .get(header::HOST)
        .and_then(|host| host.to_str().ok());
    let base = Url::parse(&format!(
        "http://{}{}",
        host.unwrap_or("strata"),
        request.incoming.target
    ))
    .ok()?;
    let url = base
        .join(location)
        .ok()
        .filter(|url| url.host() == base.host())?;
    Some(url[url::Position::BeforePath..url::Position::AfterQuery].into())
}
