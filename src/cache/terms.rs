//! The terms on which a reply may be kept: whether at all, for how long, and for whom.

use http::{HeaderMap, StatusCode, header};

use super::Initiator;
use super::head::ResponseHead;
use super::object::Object;
use super::origin_fetch::OriginFetch;
use super::permission::Permission;
use super::request::without_lifetime;
use super::rules::{
    Audience, Freshness, Lifetimes, ReplyRange, VarySelector, describes_content,
    is_declared_public, is_invited,
};
use crate::config::Access;
use crate::media::live::LiveDetector;
use crate::media::text::is_text;
use crate::media::{ContentKind, Medium};
use crate::origin::Reply;
use crate::source::{Forward, Reason};

impl OriginFetch<'_> {
    /// The origin chose a variant by the headers that it was sent, not by the viewer's own.
    pub fn selector(&self, headers: &HeaderMap) -> VarySelector {
        VarySelector::new(headers, &self.request.incoming.plain_headers())
    }

    pub fn head(&self, status: StatusCode, mut headers: HeaderMap, reply: &Reply) -> ResponseHead {
        let (request, freshness) = (self.request, self.freshness(status, &headers, reply));
        let path = request.incoming.path();
        // Nobody else gets text without an ETag until an anonymous request has shown what to leave out.
        let is_tried_first = is_text(path, &headers)
            && !ContentKind::of(path, &headers).is_played()
            && !headers.contains_key(header::ETAG);
        if request.origin.settings.checks_viewers()
            && !request.is_anonymous()
            && self.leave(&headers, &freshness, reply).is_none()
            && !is_tried_first
        {
            let shared = headers.iter().filter(|(name, _)| describes_content(name));
            headers = shared
                .map(|(name, value)| (name.clone(), value.clone()))
                .collect();
        }
        ResponseHead::new(
            headers,
            &request.incoming.headers,
            freshness,
            reply.asked_at,
        )
    }

    /// What the origin has said of sharing what `reply` brought or confirmed, if anything.
    fn leave(&self, headers: &HeaderMap, freshness: &Freshness, reply: &Reply) -> Option<Audience> {
        let (request, seen) = (self.request, reply.received_at);
        if reply.redirect.is_some_and(|terms| !terms.is_public)
            || request.ignored_parameters().next().is_some()
        {
            return None;
        }
        let is_invited =
            request.placer.is_none() && is_invited(request.incoming.path(), headers, freshness);
        if is_declared_public(headers) || is_invited && request.is_anonymous() {
            Some(Audience::Everyone(seen))
        } else {
            is_invited.then_some(Audience::Invited(seen))
        }
    }

    fn freshness(&self, status: StatusCode, headers: &HeaderMap, reply: &Reply) -> Freshness {
        let kind = ContentKind::of(self.request.incoming.path(), headers);
        let (times, usual) = ((reply.asked_at, reply.received_at), self.cache.lifetimes);
        if let Some(media) = self.request.lifetime_override(status) {
            // It stands in for strata's own guess, so a live manifest still gets less.
            let treated_as = if kind.is_manifest() {
                kind
            } else {
                ContentKind::Media
            };
            let lifetimes = Lifetimes { media, ..usual };
            let mut freshness = Freshness::new(
                status,
                &without_lifetime(headers),
                treated_as,
                times,
                lifetimes,
            );
            freshness.is_settled = Some(kind == ContentKind::Media);
            return freshness;
        }
        let mut freshness = Freshness::new(status, headers, kind, times, usual);
        if let Some(longest) = reply.redirect.and_then(|terms| terms.lifetime) {
            freshness = freshness.with_lifetime(freshness.lifetime().min(longest));
            freshness.is_settled = Some(false);
        }
        freshness
    }

    /// Why what `reply` brought or confirmed, with these `headers` and `head` made from them, is not
    /// to be stored.
    pub fn refusal(
        &self,
        reply: &Reply,
        status: StatusCode,
        headers: &HeaderMap,
        head: &ResponseHead,
    ) -> Option<Reason> {
        let (request, settings) = (self.request, &self.request.origin.settings);
        if reply.is_personal() {
            return Some(Reason::Authorization);
        }
        if let Err(reason) = request.may_store(status, headers, settings.ignore_set_cookie) {
            return Some(reason);
        }
        // A refusal of one request says nothing of the next, if the key lacks its signature, if it
        // is a stranger's request for what members get, or if it came too early.
        let is_unlucky = settings.effective_access() == Access::Origin
            || request.initiator == Initiator::Speculation
            || self.lookup.permission != Permission::Granted
                && self
                    .lookup
                    .object
                    .as_ref()
                    .is_some_and(|own| own.status == StatusCode::OK);
        if is_unlucky && status != StatusCode::OK {
            return Some(Reason::Status);
        }
        let can_revalidate = status == StatusCode::OK
            && [header::ETAG, header::LAST_MODIFIED]
                .iter()
                .any(|name| headers.contains_key(name));
        let freshness = head.freshness;
        (!can_revalidate && !freshness.is_reusable(freshness.born)).then_some(Reason::NoLifetime)
    }

    /// Whether `reply` is what strangers get instead of the members' object, such as a login page or a
    /// trailer. It must not take that one's place.
    pub fn is_for_stranger(&self, status: StatusCode, reply: &Reply, portion: ReplyRange) -> bool {
        let is_other = |object: &Object| {
            object.validator.is_none()
                || object.validator != self.validator(status, &reply.headers)
                || object.length() != portion.total
        };
        self.lookup.why != Forward::Stale
            && self.request.is_anonymous()
            && (self.lookup.object.as_deref())
                .is_some_and(|object| object.audience() == Audience::Members && is_other(object))
    }

    /// What `reply` shows of who may have `object`. `reaches_end` says that it has the last byte.
    pub fn audience(
        &self,
        object: &Object,
        (reply, head): (&Reply, &ResponseHead),
        reaches_end: bool,
    ) -> Audience {
        let (request, seen) = (self.request, reply.received_at);
        if let Some(leave) = self.leave(&head.headers, &head.freshness, reply) {
            leave
        } else if !request.is_anonymous() {
            Audience::Untested
        } else if reaches_end && !object.may_be_for_strangers(head) {
            Audience::Everyone(seen)
        } else {
            Audience::Anonymous(seen)
        }
    }

    /// A detector for a `reply` that may be a broadcast.
    pub fn detector_for(&self, reply: &Reply, head: &ResponseHead) -> Option<LiveDetector> {
        let (request, headers) = (self.request, &reply.headers);
        let path = request.incoming.path();
        let is_file = reply.length.is_some()
            || self.validator(reply.status, headers).is_some()
            || [header::ETAG, header::CONTENT_DISPOSITION]
                .iter()
                .any(|name| headers.contains_key(name))
            || !head.freshness.guessed && !head.freshness.lifetime().is_zero()
            || request.placer.is_some();
        let is_candidate = reply.status == StatusCode::OK
            && request.initiator == Initiator::Viewer
            && Medium::of(path, headers) != Medium::Other;
        (is_candidate && !is_file).then(|| LiveDetector::new(path, headers, reply.received_at))
    }
}
