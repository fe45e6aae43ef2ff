//! Serves an object past its lifetime: while the origin is asked about it, or because it cannot be.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::decision::Lookup;
use super::fill::lease_sources;
use super::head::ResponseHead;
use super::object::Object;
use super::origin_fetch::OriginFetch;
use super::permission::Permission;
use super::rules::Directives;
use super::{Cache, CacheAnswer, CacheRequest, ObjectHandle};
use crate::source::{CacheStatus, Error, Forward, Outcome, Reason, Source};
use crate::time::Time;

/// The start of a title waits this long for its revalidation. Nobody notices that, and behind an origin
/// that is near, a title that has been replaced then never starts in its old version.
const BRIEF_WAIT: Duration = Duration::from_millis(250);

type Answer = Result<CacheAnswer, Error>;

/// What a lookup has found, and may be unable to confirm.
pub(super) struct StaleCopy<'a> {
    cache: &'a Arc<Cache>,
    request: &'a Arc<CacheRequest>,
    lookup: &'a Lookup,
}

impl<'a> StaleCopy<'a> {
    pub fn new(cache: &'a Arc<Cache>, request: &'a Arc<CacheRequest>, lookup: &'a Lookup) -> Self {
        Self {
            cache,
            request,
            lookup,
        }
    }

    /// The copy, if the origin is known to be out of reach and the copy may stand in for it.
    pub fn while_offline(&self) -> Option<ObjectHandle> {
        if !self.request.origin.is_offline() {
            return None;
        }
        self.stand_in(CacheStatus::new(Outcome::Stale), true)
    }

    /// The copy in place of the origin's `error`, if that is allowed.
    pub fn after_failure(&self, error: Error) -> Answer {
        let status = match error {
            Error::Status(status) => Some(status),
            _ => None,
        };
        let status = CacheStatus::forwarded(Outcome::Stale, self.lookup.why, status);
        let handle = self.stand_in(status, error.is_transient());
        handle
            .map(CacheAnswer::Found)
            .ok_or_else(|| self.explain(self.challenge_or(error)))
    }

    /// Tells a viewer whose login is all that is in doubt from one whose title is not cached.
    fn explain(&self, error: Error) -> Error {
        let is_down = matches!(
            error,
            Error::Unreachable(_) | Error::Timeout | Error::Down(..)
        );
        let is_cached = (self.lookup.object.iter()).any(|own| own.has_start_of(self.request));
        if is_down && is_cached && self.lookup.permission == Permission::NeedsCheck {
            return Error::Unchecked(error.into());
        }
        error
    }

    /// Players send a password only when they are asked for it, and the origin cannot ask.
    fn challenge_or(&self, error: Error) -> Error {
        let is_expected =
            |object: &Arc<Object>| self.cache.admitted.expects_password(self.request, object);
        if !error.is_transient() || !self.lookup.object.as_ref().is_some_and(is_expected) {
            return error;
        }
        let challenge = HeaderValue::from_static("Basic realm=\"strata\"");
        Error::Unauthorized([challenge].into())
    }

    /// By default a copy stands in only for an origin that `is_failing`, and not for one that refuses.
    fn stand_in(&self, status: CacheStatus, is_failing: bool) -> Option<ObjectHandle> {
        let (cache, request) = (self.cache, self.request);
        let object = self.lookup.object.as_ref()?;
        let head = self.head_of(object)?;
        let is_granted = self.lookup.permission == Permission::Granted;
        let is_allowed = is_granted && object.is_permitted_stale(&head, request)
            || is_failing
                && (object.is_open_to(&head, request) || cache.admitted.covers(request, object));
        let is_content = object.status.as_u16() < 400;
        let default = if is_failing && is_content {
            Duration::MAX
        } else {
            Duration::ZERO
        };
        let directives = Directives::of(&request.incoming.headers);
        if !is_allowed
            || head.is_outdated(request.change_signs)
            || !object.has_start_of(request)
            || !(head.freshness).covers_error(&directives, cache.lifetimes, default, Time::now())
        {
            return None;
        }
        let leases = lease_sources(cache, object, request, self.lookup.entry.is_indivisible())?;
        let mut handle = ObjectHandle::new(cache, request, object.clone(), head, leases);
        handle.status = status.because(Some(Reason::StaleIfError));
        Some(handle)
    }

    /// Headers for another web origin are better than none: the browser still applies their CORS.
    fn head_of(&self, object: &Object) -> Option<Arc<ResponseHead>> {
        let lookup = self.lookup;
        if lookup.why != Forward::VaryMiss && lookup.permission == Permission::Granted {
            return lookup.head.clone();
        }
        let own = object.head_for(&self.request.incoming.headers);
        own.or_else(|| object.latest_head())
    }

    /// Answers with `handle`, unless the origin's own answer is worth a moment and comes within that.
    pub async fn serve_and_refresh(&self, handle: ObjectHandle) -> Answer {
        let may_spend = !self.request.origin.pacer().quota.has_closed_link();
        let is_worth_waiting = self.is_worth_waiting(&handle.head);
        if may_spend
            && let Some(answer) = self.revalidate_in_background()
            && is_worth_waiting
            && let Ok(Ok(answer)) = timeout(BRIEF_WAIT, answer).await
        {
            return answer.or_else(|error| self.after_failure(error));
        }
        Ok(CacheAnswer::Found(handle))
    }

    fn is_worth_waiting(&self, head: &ResponseHead) -> bool {
        let (request, monitor) = (self.request, &self.request.origin.monitor);
        let is_start = head.kind(&request.key).is_manifest()
            || request
                .session
                .get()
                .is_none_or(|session| session.note_stale());
        // Within `stale-while-revalidate`, the origin has asked for no wait at all.
        is_start
            && !head.freshness.is_reusable(Time::now())
            && !monitor.is_down()
            && monitor.round_trip() < BRIEF_WAIT
    }

    /// `None` if somebody is asking already.
    fn revalidate_in_background(&self) -> Option<oneshot::Receiver<Answer>> {
        let fetch_lock = self.lookup.entry.fetch_lock.clone().try_lock_owned().ok()?;
        let (cache, request, lookup) = (
            self.cache.clone(),
            self.request.clone(),
            self.lookup.clone(),
        );
        let (sender, receiver) = oneshot::channel();
        cache.metrics.fills.inc();
        tokio::spawn(async move {
            let answer = OriginFetch::new(&cache, &request, &lookup).run().await;
            if let Some(object) = lookup.object.as_ref().filter(|_| is_refusal(&answer)) {
                object.is_disputed.set(true);
            }
            drop(fetch_lock);
            // A new manifest has replaced the old one, and a title cannot play without it.
            if let Err(Ok(CacheAnswer::Found(object))) = sender.send(answer)
                && object.object.sharing.read().is_document
                && !object.gaps().is_empty()
            {
                let _fetched_when_wanted = object
                    .prefetch(0..object.length().unwrap_or(u64::MAX))
                    .await;
            }
            cache.metrics.fills.dec();
        });
        Some(receiver)
    }
}

fn is_refusal(answer: &Answer) -> bool {
    match answer {
        Ok(CacheAnswer::Relayed(reply, _)) => {
            reply.status.is_client_error() && !Error::Status(reply.status).is_transient()
        }
        Ok(_) => false,
        Err(error) => !error.is_transient(),
    }
}
