//! Decides whether a request can be answered from the cache, and lets one request at a time ask
//! the origin when it cannot.

use std::sync::Arc;

use http::{HeaderMap, Method, header};
use url::Url;

use super::fill::lease_sources;
use super::head::ResponseHead;
use super::object::Object;
use super::origin_fetch::{OriginFetch, range_header};
use super::rules::{Directives, Usability, storable};
use super::table::{FinishedFetch, TableEntry};
use super::{Cache, CacheAnswer, CacheKey, CacheRequest, ObjectHandle};
use crate::origin::{ResolvedRedirect, Upload};
use crate::source::{CacheStatus, Error, Forward, Outcome, Reason};
use crate::time::Time;

/// What the cache has for a request.
pub(super) struct Lookup {
    pub key: CacheKey,
    pub entry: Arc<TableEntry>,
    pub object: Option<Arc<Object>>,
    /// The object's headers, if it has some for this request and its bytes can be had.
    pub head: Option<Arc<ResponseHead>>,
    /// Why the origin has to be asked.
    pub why: Forward,
}

enum Decision {
    Serve(ObjectHandle),
    Ask(Lookup),
}

impl Cache {
    /// Answers a GET or a HEAD.
    pub async fn open(self: &Arc<Self>, request: &Arc<CacheRequest>) -> Result<CacheAnswer, Error> {
        let directives = Directives::of(&request.incoming.headers);
        match self.decide(request, &directives).await? {
            Decision::Serve(handle) if directives.only_if_cached && !handle.has_all() => {
                Ok(CacheAnswer::NotCached)
            }
            Decision::Serve(handle) => Ok(CacheAnswer::Found(handle)),
            Decision::Ask(_) if directives.only_if_cached => Ok(CacheAnswer::NotCached),
            Decision::Ask(_) if directives.no_store => {
                Box::pin(self.relay(request, Forward::Bypass, None)).await
            }
            // Boxed, so that hits do not carry this large future around.
            Decision::Ask(lookup) => {
                Box::pin(self.fetch_collapsed(request, &directives, lookup)).await
            }
        }
    }

    /// The headers that a GET would be answered with: the stored ones, or else those of the first
    /// byte. A HEAD would not do, since an origin's CORS rules may tell the methods apart.
    pub async fn headers_for(self: &Arc<Self>, request: &CacheRequest) -> Result<HeaderMap, Error> {
        let mut bodiless = request.clone();
        bodiless.incoming.method = Method::HEAD;
        let directives = Directives::of(&HeaderMap::new());
        if let Decision::Serve(handle) = self.decide(&Arc::new(bodiless), &directives).await? {
            return Ok(handle.head.headers.clone());
        }
        let (target, mut headers) = (&request.incoming.target, request.incoming.plain_headers());
        headers.insert(header::RANGE, range_header(0, 1));
        let resolved = ResolvedRedirect::default();
        let reading = request
            .origin
            .read(&Method::GET, target, &headers, &resolved);
        let mut reply = reading.await?;
        let headers = std::mem::take(&mut reply.headers);
        reply.discard();
        Ok(headers)
    }

    async fn decide(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        directives: &Directives,
    ) -> Result<Decision, Error> {
        let headers = &request.incoming.headers;
        let mut entry = self.table.entry(&request.key).await?;
        let mut object = entry.current().filter(|object| object.key == request.key);
        let mut variant = None;
        let is_selected = |object: &Object| {
            object.selector.is_empty() || object.selector.matches(&request.incoming.plain_headers())
        };
        if let Some(first) = object.take_if(|object| !is_selected(object)) {
            // Other variants hang off the first one's version, so they fall when it does.
            let name = first.selector.variant(&request.incoming.plain_headers());
            let key = CacheKey::from_text(
                &self.store,
                format!("{} {:x}{name}", first.key.text(), first.stored.version.0),
            );
            entry = self.table.entry(&key).await?;
            object = entry
                .current()
                .filter(|object| object.key == key && is_selected(object));
            variant = Some(key);
        }

        let head = object.as_ref().and_then(|object| object.head_for(headers));
        let leases = object
            .as_ref()
            .and_then(|object| lease_sources(self, object, request, entry.unmergeable.holds()));
        let (why, head) = match (&object, head, leases) {
            (None, ..) if variant.is_none() => (Forward::UriMiss, None),
            (None, ..) | (_, None, _) => (Forward::VaryMiss, None),
            (_, _, None) => (Forward::Miss, None),
            (Some(object), Some(head), _) if self.would_fill_privately(object, &head, request) => {
                (Forward::Miss, None)
            }
            (Some(object), Some(head), Some(leases)) => {
                let standing = head.freshness.standing(directives, Time::now());
                match standing {
                    Usability::Stale => (Forward::Stale, Some(head)),
                    Usability::Declined => (Forward::Request, Some(head)),
                    _ if request.needs_authorization => (Forward::Request, Some(head)),
                    Usability::Usable | Usability::Grace => {
                        let mut handle =
                            ObjectHandle::new(self, request, object.clone(), head, leases);
                        if standing == Usability::Grace {
                            handle.status = CacheStatus::new(Outcome::Stale)
                                .because(Some(Reason::StaleWhileRevalidate));
                            self.revalidate_in_background(&handle, entry);
                        }
                        return Ok(Decision::Serve(handle));
                    }
                }
            }
        };
        let key = variant.unwrap_or_else(|| request.key.clone());
        Ok(Decision::Ask(Lookup {
            key,
            entry,
            object,
            head,
            why,
        }))
    }

    /// Whether blocks would be fetched with credentials that forbid sharing them (RFC 9111,
    /// section 3.5).
    fn would_fill_privately(
        &self,
        object: &Object,
        head: &ResponseHead,
        request: &CacheRequest,
    ) -> bool {
        let is_incomplete = || {
            let wanted = object.geometry().blocks(&request.span(object.length()));
            self.buffer.count_with_store(&object.stored, wanted.clone()) < wanted.end - wanted.start
        };
        has_credentials(request)
            && storable(
                &request.incoming.headers,
                object.status,
                &head.headers,
                true,
            )
            .is_err()
            && is_incomplete()
    }

    /// Waits for whoever is asking the origin already, and asks only if that did not help. Once a
    /// whole fetch has been made in vain, there is no more waiting.
    async fn fetch_collapsed(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        directives: &Directives,
        mut lookup: Lookup,
    ) -> Result<CacheAnswer, Error> {
        let arrived = Time::now();
        let mut fetch_lock = None;
        while fetch_lock.is_none() && lookup.can_share(request) {
            let entry = lookup.entry.clone();
            let guard = entry.fetch_lock.clone().lock_owned().await;
            let handle = match self.decide(request, directives).await? {
                Decision::Serve(handle) => Some(handle),
                Decision::Ask(again) => {
                    lookup = again;
                    self.confirmed_since(arrived, request, &lookup)
                }
            };
            if let Some(mut handle) = handle {
                handle.status.collapsed = true;
                return Ok(CacheAnswer::Found(handle));
            }
            match guard.as_ref().filter(|fetch| fetch.ended >= arrived) {
                Some(FinishedFetch {
                    failure: Some(error),
                    ..
                }) => {
                    return self
                        .serve_stale(request, &lookup, None)
                        .ok_or_else(|| error.clone());
                }
                Some(fetch) if fetch.began >= arrived => break,
                _ => {}
            }
            fetch_lock =
                (Arc::ptr_eq(&entry, &lookup.entry) && lookup.can_share(request)).then_some(guard);
        }
        let began = Time::now();
        let result = OriginFetch::new(self, request, &lookup).run().await;
        if let Some(mut fetch_lock) = fetch_lock {
            *fetch_lock = Some(FinishedFetch {
                began,
                ended: Time::now(),
                failure: result.as_ref().err().cloned(),
            });
        }
        result.or_else(|error| self.serve_stale(request, &lookup, None).ok_or(error))
    }

    /// The stale object, if the origin was asked for it after the request `arrived`. Behind a slow
    /// link a short lifetime is over on arrival, and a fetch of its own would bring nothing newer.
    fn confirmed_since(
        self: &Arc<Self>,
        arrived: Time,
        request: &Arc<CacheRequest>,
        lookup: &Lookup,
    ) -> Option<ObjectHandle> {
        let (object, head) = (lookup.object.clone()?, lookup.head.clone()?);
        if head.asked_at < arrived || request.needs_authorization || !lookup.can_share(request) {
            return None;
        }
        let leases = lease_sources(self, &object, request, lookup.entry.unmergeable.holds())?;
        let mut handle = ObjectHandle::new(self, request, object, head, leases);
        handle.status = CacheStatus::forwarded(Outcome::Revalidated, lookup.why, None);
        Some(handle)
    }

    fn revalidate_in_background(self: &Arc<Self>, handle: &ObjectHandle, entry: Arc<TableEntry>) {
        let Ok(fetch_lock) = entry.fetch_lock.clone().try_lock_owned() else {
            return;
        };
        let (cache, request) = (self.clone(), handle.request.clone());
        let (object, head) = (Some(handle.object.clone()), Some(handle.head.clone()));
        let lookup = Lookup {
            key: handle.object.key.clone(),
            entry,
            object,
            head,
            why: Forward::Stale,
        };
        tokio::spawn(async move {
            if let Err(error) = OriginFetch::new(&cache, &request, &lookup).run().await {
                tracing::debug!("cannot revalidate {:?}: {error}", request.key.target());
            }
            drop(fetch_lock);
        });
    }

    /// The stale object, if it may be served now that the origin has failed, with `status` if any.
    pub(super) fn serve_stale(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        lookup: &Lookup,
        status: Option<http::StatusCode>,
    ) -> Option<CacheAnswer> {
        let (object, head) = (lookup.object.clone()?, lookup.head.clone()?);
        let directives = Directives::of(&request.incoming.headers);
        if request.needs_authorization
            || !head
                .freshness
                .covers_error(&directives, self.lifetimes, Time::now())
        {
            return None;
        }
        let mut handle = ObjectHandle::new(self, request, object, head, Vec::new());
        handle.status = CacheStatus::forwarded(Outcome::Stale, lookup.why, status)
            .because(Some(Reason::StaleIfError));
        Some(CacheAnswer::Found(handle))
    }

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

impl Lookup {
    /// Whether the answer to another request could serve this one too.
    fn can_share(&self, request: &CacheRequest) -> bool {
        let is_personal = self
            .head
            .as_ref()
            .is_some_and(|head| head.freshness.lifetime().is_zero());
        let is_own_demand = self.why == Forward::Request;
        !is_personal && !is_own_demand && !self.is_uncacheable(request)
    }

    pub fn is_uncacheable(&self, request: &CacheRequest) -> bool {
        self.entry.uncacheable[usize::from(has_credentials(request))].holds()
    }

    pub fn set_uncacheable(&self, request: &CacheRequest, holds: bool) {
        self.entry.uncacheable[usize::from(has_credentials(request))].set(holds);
    }
}

fn has_credentials(request: &CacheRequest) -> bool {
    request.incoming.headers.contains_key(header::AUTHORIZATION)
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
