//! Decides whether a request can be answered from the cache, and lets one request at a time ask
//! the origin when it cannot.

use std::sync::Arc;

use http::{HeaderMap, Method, header};

use super::decision::{Candidate, Decision, Lookup, reason_to_ask, standing};
use super::fill::lease_sources;
use super::head::ResponseHead;
use super::object::Object;
use super::origin_fetch::OriginFetch;
use super::permission::Permission;
use super::query::range_header;
use super::rules::{Directives, Usability};
use super::stale::StaleCopy;
use super::stream::{self, StreamEntry};
use super::table::FinishedFetch;
use super::verify::Verification;
use super::{Cache, CacheAnswer, CacheKey, CacheRequest, Initiator, ObjectHandle};
use crate::link::quota::Spending;
use crate::origin::{OriginRequest, ResolvedRedirect};
use crate::source::{CacheStatus, Error, Forward, Outcome, Reason};
use crate::time::Time;

impl Cache {
    /// Answers a GET or a HEAD.
    pub async fn open(self: &Arc<Self>, request: &Arc<CacheRequest>) -> Result<CacheAnswer, Error> {
        if request.origin.settings.bypasses(request.incoming.path()) {
            return Box::pin(self.relay(request, Forward::Bypass, None)).await;
        }
        let directives = Directives::of(&request.incoming.headers);
        match self.decide(request, &directives).await? {
            Decision::Serve(handle) if directives.only_if_cached && !handle.has_all() => {
                Ok(CacheAnswer::NotCached)
            }
            Decision::Serve(handle) => Ok(CacheAnswer::Found(handle)),
            // Boxed, so that hits do not carry these large futures around.
            Decision::Refresh(found) => {
                let (handle, lookup) = *found;
                if directives.only_if_cached && !handle.has_all() {
                    return Ok(CacheAnswer::NotCached);
                }
                Box::pin(StaleCopy::new(self, request, &lookup).serve_and_refresh(handle)).await
            }
            Decision::Ask(lookup) => Box::pin(self.ask(request, &directives, lookup)).await,
        }
    }

    async fn ask(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        directives: &Directives,
        lookup: Lookup,
    ) -> Result<CacheAnswer, Error> {
        let stale = StaleCopy::new(self, request, &lookup);
        if let Some(handle) = stale.while_offline()
            && (!directives.only_if_cached || handle.has_all())
        {
            return stale.serve_and_refresh(handle).await;
        }
        let has_expired =
            (lookup.head.as_ref()).is_some_and(|own| own.freshness.expires <= Time::now());
        let lacks_cors = lookup.why == Forward::VaryMiss && lookup.object.is_some();
        if has_expired && !request.names_manifest || lacks_cors {
            request.session.get().map(|session| session.note_stale());
        }
        if directives.only_if_cached {
            Ok(CacheAnswer::NotCached)
        } else if directives.no_store {
            self.relay(request, Forward::Bypass, None).await
        } else {
            self.fetch_collapsed(request, directives, lookup).await
        }
    }

    /// The headers that a GET would be answered with: the stored ones, or else those of the first
    /// byte. A HEAD would not do, since an origin's CORS rules may tell the methods apart.
    pub async fn headers_for(self: &Arc<Self>, request: &CacheRequest) -> Result<HeaderMap, Error> {
        let mut bodiless = request.clone();
        bodiless.incoming.method = Method::HEAD;
        let directives = Directives::of(&HeaderMap::new());
        let head = match self.decide(&Arc::new(bodiless), &directives).await? {
            Decision::Serve(handle) => Some(handle.head),
            Decision::Refresh(found) => Some(found.0.head),
            Decision::Ask(lookup) => lookup.head.filter(|_| request.origin.is_offline()),
        };
        if let Some(head) = head {
            return Ok(head.headers.to_map());
        }
        let (target, mut headers) = (&request.incoming.target, request.incoming.plain_headers());
        headers.insert(header::RANGE, range_header(0, 1));
        let resolved = ResolvedRedirect::default();
        let first_byte = OriginRequest {
            method: &Method::GET,
            target,
            headers: &headers,
            spending: Spending::Content,
        };
        let mut reply = request.origin.read(&first_byte, &resolved).await?;
        let headers = std::mem::take(&mut reply.headers);
        reply.discard();
        Ok(headers)
    }

    /// The entry for `request`, with what it has for it.
    async fn find(&self, request: &CacheRequest) -> Result<Candidate, Error> {
        let mut entry = self.table.entry(&request.key).await?;
        let mut object = entry.current().filter(|object| object.key == request.key);
        let mut variant = None;
        let is_selected = |object: &Object| {
            object.selector.is_empty() || object.selector.matches(&request.incoming.plain_headers())
        };
        if let Some(first) = object.take_if(|object| !is_selected(object)) {
            // Other variants hang off the first one's version, so they fall when it does.
            let name = first.selector.variant(&request.incoming.plain_headers());
            let text = format!("{} {:x}{name}", first.key.text(), first.stored.version.0);
            let key = Box::new(CacheKey::from_text(&self.store, text));
            entry = Box::pin(self.table.entry(&key)).await?;
            object = entry
                .current()
                .filter(|own| own.key == *key && is_selected(own));
            variant = Some(key);
        }
        Ok(Candidate {
            entry,
            object,
            variant,
        })
    }

    async fn decide(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        directives: &Directives,
    ) -> Result<Decision, Error> {
        let found = self.find(request).await?;
        let Some(object) = &found.object else {
            let why = if found.variant.is_some() {
                Forward::VaryMiss
            } else {
                Forward::UriMiss
            };
            return Ok(found.ask(request, None, why, Permission::Granted));
        };
        // Only CORS headers depend on the web origin, and the operator may be replacing those.
        let sets_cors = || request.origin.settings.sets_cors(request.incoming.path());
        let head = object.head_for(&request.incoming.headers);
        let Some(head) = head.or_else(|| object.latest_head().filter(|_| sets_cors())) else {
            let permission = object.latest_head().map_or(Permission::Denied, |head| {
                object
                    .permission(&head, request)
                    .without_probe(object, &head)
            });
            return Ok(found.ask(request, None, Forward::VaryMiss, permission));
        };
        let standing = standing(
            &found.entry,
            object,
            &head,
            request,
            (directives, self.lifetimes),
        );
        let permission = object.permission(&head, request);
        if permission == Permission::Granted && !object.is_streaming() {
            return Ok(self.serve_or_ask(
                request,
                found,
                (head, standing),
                CacheStatus::new(Outcome::Hit),
            ));
        }
        // Boxed, so that hits do not carry this large future around.
        let may_ask = !directives.only_if_cached;
        Ok(Box::pin(self.decide_after_waiting(
            request,
            found,
            (head, standing),
            (permission, may_ask),
        ))
        .await)
    }

    /// Goes on from [`Self::decide`] where the origin has to be heard first, or a stream watched.
    async fn decide_after_waiting(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        mut found: Candidate,
        (head, standing): (Arc<ResponseHead>, Usability),
        (mut permission, may_ask): (Permission, bool),
    ) -> Decision {
        let object = &found.object.clone().expect("a head has its object");
        let mut status = CacheStatus::new(Outcome::Hit);
        if standing.is_usable() && may_ask {
            let verification = Verification {
                cache: self,
                object,
                head: &head,
                request,
            };
            permission = verification.seek(permission, &mut status).await;
        }
        if permission != Permission::Granted {
            found.object.take_if(|object| object.is_retired());
            let permission = permission.without_probe(object, &head);
            let head = (found.object.is_some() && permission != Permission::Denied).then_some(head);
            return found.ask(request, head, reason_to_ask(standing), permission);
        }
        if object.is_streaming() && request.wants_body() {
            match stream::enter(self, object, &head, request).await {
                StreamEntry::Live(handle) => return Decision::Serve(handle),
                StreamEntry::Closed => {
                    return found.ask(request, None, Forward::Request, permission);
                }
                StreamEntry::File => {}
            }
        }
        self.serve_or_ask(request, found, (head, standing), status)
    }

    /// Decides on a request that may have what was `found`, by its freshness and its blocks.
    fn serve_or_ask(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        found: Candidate,
        (head, standing): (Arc<ResponseHead>, Usability),
        status: CacheStatus,
    ) -> Decision {
        let object = found.object.as_ref().expect("a head has its object");
        let leases = lease_sources(self, object, request, found.entry.is_indivisible())
            .filter(|_| !self.would_fill_privately(object, &head, request));
        let Some(leases) = leases else {
            return found.ask(request, None, Forward::Miss, Permission::Granted);
        };
        let needs_check =
            standing == Usability::PastGuess && !object.is_permitted_stale(&head, request);
        if needs_check || !standing.is_usable() {
            return found.ask(
                request,
                Some(head),
                reason_to_ask(standing),
                Permission::Granted,
            );
        }
        let mut handle = ObjectHandle::new(self, request, object.clone(), head, leases);
        if standing == Usability::Usable {
            handle.status = status;
            return Decision::Serve(handle);
        }
        let why = if request.origin.is_offline() {
            Reason::StaleIfError
        } else {
            Reason::StaleWhileRevalidate
        };
        handle.status = CacheStatus::new(Outcome::Stale).because(Some(why));
        let head = Some(handle.head.clone());
        let lookup = found.into_lookup(request, head, Forward::Stale, Permission::Granted);
        Decision::Refresh(Box::new((handle, lookup)))
    }

    /// Whether blocks would be fetched with credentials that forbid sharing them (RFC 9111,
    /// section 3.5).
    fn would_fill_privately(
        &self,
        object: &Object,
        head: &ResponseHead,
        request: &CacheRequest,
    ) -> bool {
        request.incoming.headers.contains_key(header::AUTHORIZATION)
            && request
                .may_store(object.status, &head.headers, true)
                .is_err()
            && !object.has_span(request)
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
                Decision::Refresh(found) => Some(found.0),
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
                }) if error.is_transient() => {
                    return StaleCopy::new(self, request, &lookup).after_failure(error.clone());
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
            let failure = result.as_ref().err().cloned();
            // A prefetch may have failed only for being early, so whoever waits tries for themselves.
            *fetch_lock = (request.initiator != Initiator::Speculation).then(|| FinishedFetch {
                began,
                ended: Time::now(),
                failure,
            });
        }
        result.or_else(|error| StaleCopy::new(self, request, &lookup).after_failure(error))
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
        if head.asked_at < arrived || !lookup.can_share(request) {
            return None;
        }
        let leases = lease_sources(self, &object, request, lookup.entry.is_indivisible())?;
        let mut handle = ObjectHandle::new(self, request, object, head, leases);
        handle.status = CacheStatus::forwarded(Outcome::Revalidated, lookup.why, None);
        Some(handle)
    }
}
