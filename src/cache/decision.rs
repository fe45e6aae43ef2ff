//! What a lookup finds, and what it leaves for a fetch from the origin to go by.

use std::sync::Arc;
use std::time::Duration;

use super::head::ResponseHead;
use super::object::Object;
use super::permission::Permission;
use super::rules::{Directives, Lifetimes, Usability};
use super::table::TableEntry;
use super::{CacheKey, CacheRequest, Initiator, ObjectHandle};
use crate::source::{Forward, RangeSpec};
use crate::time::Time;

/// The entry for a request, before anything is decided.
pub(super) struct Candidate {
    pub entry: Arc<TableEntry>,
    pub object: Option<Arc<Object>>,
    /// Its key, if it is a variant other than the first.
    pub variant: Option<Box<CacheKey>>,
}

impl Candidate {
    pub fn ask(
        self,
        request: &CacheRequest,
        head: Option<Arc<ResponseHead>>,
        why: Forward,
        permission: Permission,
    ) -> Decision {
        Decision::Ask(self.into_lookup(request, head, why, permission))
    }

    pub fn into_lookup(
        self,
        request: &CacheRequest,
        head: Option<Arc<ResponseHead>>,
        why: Forward,
        permission: Permission,
    ) -> Lookup {
        Lookup {
            key: self.variant.map_or_else(|| request.key.clone(), |key| *key),
            entry: self.entry,
            object: self.object,
            head,
            why,
            permission,
        }
    }
}

pub(super) enum Decision {
    Serve(ObjectHandle),
    /// Serve it although it is stale, and ask the origin meanwhile.
    Refresh(Box<(ObjectHandle, Lookup)>),
    Ask(Lookup),
}

/// What the cache has for a request that goes to the origin.
#[derive(Clone)]
pub(super) struct Lookup {
    pub key: CacheKey,
    pub entry: Arc<TableEntry>,
    pub object: Option<Arc<Object>>,
    /// The object's headers, if it has some for this request and its bytes can be had.
    pub head: Option<Arc<ResponseHead>>,
    /// Why the origin has to be asked.
    pub why: Forward,
    /// Whether the request may have the object. A probe is never left to be made.
    pub permission: Permission,
}

impl Lookup {
    /// Whether the answer to another request could serve this one too.
    pub fn can_share(&self, request: &CacheRequest) -> bool {
        let is_personal = self
            .head
            .as_ref()
            .is_some_and(|head| head.freshness.lifetime().is_zero());
        let is_own_demand = self.why == Forward::Request || self.permission != Permission::Granted;
        !is_personal && !is_own_demand && !self.is_uncacheable(request)
    }

    pub fn is_uncacheable(&self, request: &CacheRequest) -> bool {
        self.entry.uncacheable[usize::from(!request.is_anonymous())].holds()
    }

    pub fn set_uncacheable(&self, request: &CacheRequest, holds: bool) {
        self.entry.uncacheable[usize::from(!request.is_anonymous())].set(holds);
    }
}

/// What the `head` of `object` is good for. No lifetime outlasts a sign that the object has changed.
pub(super) fn standing(
    entry: &TableEntry,
    object: &Object,
    head: &ResponseHead,
    request: &CacheRequest,
    (directives, lifetimes): (&Directives, Lifetimes),
) -> Usability {
    // A player that follows a recording asks for what has been added to it.
    let is_past_end = || {
        let first = request.ranges.first().filter(|_| !request.names_manifest);
        matches!((first, object.length()), (Some(RangeSpec::Span { start, .. }), Some(length)) if *start >= length)
    };
    let has_grown = head.freshness.guessed && (entry.growing.holds() || is_past_end());
    if has_grown && object.status.is_success() || head.is_outdated(request.change_signs) {
        return Usability::Stale;
    }
    let (freshness, now) = (&head.freshness, Time::now());
    let may_go_ahead = || {
        matches!(request.initiator, Initiator::Viewer | Initiator::Strata)
            && !directives.only_if_cached
            && !object.is_disputed.holds()
            && object.has_start_of(request)
            && freshness.covers_error(directives, lifetimes, Duration::MAX, now)
    };
    match freshness.standing(directives, now) {
        Usability::PastGuess if !may_go_ahead() => Usability::Stale,
        standing => standing,
    }
}

pub(super) fn reason_to_ask(standing: Usability) -> Forward {
    if matches!(standing, Usability::Stale | Usability::PastGuess) {
        Forward::Stale
    } else {
        Forward::Request
    }
}
