//! Takes a reply into the cache: as a new object, or as news of the one that is there.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use http::{HeaderMap, StatusCode, header};

use super::fill::lease_sources;
use super::head::ResponseHead;
use super::object::{Object, ObjectRecord, RetireReason};
use super::origin_fetch::{FetchStep, OriginFetch, OriginQuery, ask_again};
use super::rules::{Freshness, ReplyRange, Validator, VarySelector, storable};
use super::transfer::{Transfer, adopt_transfer};
use super::{CacheAnswer, ObjectHandle};
use crate::config::Access;
use crate::ids::TrackId;
use crate::media::{ContentKind, Medium};
use crate::origin::Reply;
use crate::source::{CacheStatus, Outcome, Reason};
use crate::title::Placement;

impl OriginFetch<'_> {
    fn kind(&self, headers: &HeaderMap) -> ContentKind {
        ContentKind::of(self.request.incoming.path(), headers)
    }

    /// The origin chose a variant by the headers that it was sent, not by the viewer's own.
    fn selector(&self, headers: &HeaderMap) -> VarySelector {
        VarySelector::new(headers, &self.request.incoming.plain_headers())
    }

    pub fn head(&self, status: StatusCode, headers: HeaderMap, reply: &Reply) -> ResponseHead {
        let times = (reply.asked_at, reply.received_at);
        let freshness = Freshness::new(
            status,
            &headers,
            self.kind(&headers),
            times,
            self.cache.lifetimes,
        );
        ResponseHead::new(
            headers,
            &self.request.incoming.headers,
            freshness,
            reply.asked_at,
        )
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
        if reply.is_personal {
            return Some(Reason::Authorization);
        }
        let ignore_set_cookie = self.request.origin.settings.ignore_set_cookie;
        if let Err(reason) = storable(
            &self.request.incoming.headers,
            status,
            headers,
            ignore_set_cookie,
        ) {
            return Some(reason);
        }
        // Where the key lacks the signature, a refusal of one request says nothing of the next.
        if self.request.origin.settings.effective_access() == Access::Origin
            && status != StatusCode::OK
        {
            return Some(Reason::Status);
        }
        let can_revalidate = status == StatusCode::OK
            && [header::ETAG, header::LAST_MODIFIED]
                .iter()
                .any(|name| headers.contains_key(name));
        let freshness = head.freshness;
        (!can_revalidate && !freshness.is_reusable(freshness.born)).then_some(Reason::NoLifetime)
    }

    /// Applies a 304. `None` if the object's bytes have gone meanwhile.
    pub fn refresh(
        &self,
        object: &Arc<Object>,
        old: &ResponseHead,
        reply: &Reply,
    ) -> Option<CacheAnswer> {
        let leases = lease_sources(
            self.cache,
            object,
            self.request,
            self.lookup.entry.unmergeable.holds(),
        )?;
        let headers = old.updated(&reply.headers);
        let head = self.inherit(self.head(object.status, headers.clone(), reply), object);
        let varies_anew = self.selector(&headers) != object.selector;
        let refusal = self.refusal(reply, object.status, &headers, &head);
        match refusal {
            None if !varies_anew => {
                object.add_head(head.clone());
                self.cache.eviction.describe(object);
            }
            // This answer was for one viewer, and takes nothing from the others.
            Some(Reason::Authorization) => {}
            _ => self.cache.table.supersede(object),
        }
        let mut handle = self.handle_for(object.clone(), head, reply, Outcome::Revalidated);
        handle.status.detail = refusal;
        handle.leases = leases;
        Some(CacheAnswer::Found(handle))
    }

    /// A manifest that is unchanged keeps the lifetime that its body showed.
    fn inherit(&self, mut head: ResponseHead, object: &Object) -> Arc<ResponseHead> {
        if let Some(old) = object.latest_head()
            && head.freshness.guessed
            && old.freshness.guessed
            && self.kind(&head.headers).is_manifest()
        {
            head.freshness = head.freshness.with_lifetime(old.freshness.lifetime());
        }
        Arc::new(head)
    }

    /// Stores a reply that may be stored, and reads its body as a fill.
    pub fn adopt(
        &mut self,
        query: OriginQuery,
        reply: Reply,
        portion: ReplyRange,
        status: StatusCode,
        head: ResponseHead,
    ) -> FetchStep {
        self.lookup.set_uncacheable(self.request, false);
        let validator = self.validator(status, &reply.headers);
        if validator.is_none() && !self.suffices(portion) {
            self.lookup.entry.unmergeable.set(true);
            let span = self.span_query(portion.total);
            return ask_again(
                reply,
                if query == span {
                    OriginQuery::Whole
                } else {
                    span
                },
            );
        }

        let mut current = self.lookup.entry.object.write();
        let selector = self.selector(&reply.headers);
        let same = current.clone().filter(|object| {
            object.key == self.lookup.key
                && object.selector == selector
                && validator.is_some()
                && object.validator == validator
                && object
                    .length()
                    .is_some_and(|length| portion.total.is_none_or(|total| total == length))
        });
        let outcome = if same.is_some() {
            Outcome::Revalidated
        } else {
            Outcome::Miss
        };
        let object = same.unwrap_or_else(|| {
            let object = self.new_object(status, &reply.headers, validator, selector, portion);
            if self.lookup.entry.purges.load(Relaxed) != self.purges {
                object
                    .retire_reason
                    .get_or_init(|| RetireReason::Superseded);
            } else if let Some(old) = current.replace(object.clone()) {
                self.cache
                    .table
                    .retire(&self.lookup.entry, &old, RetireReason::Superseded);
            }
            object
        });
        let head = self.inherit(head, &object);
        object.add_head(head.clone());
        let ignores_ranges = !portion.is_range && query != OriginQuery::Verbatim;
        object.ignores_ranges.set(ignores_ranges);
        object.resolved.take_from(&self.resolved);
        self.cache.eviction.describe(&object);

        let mut handle = self.handle_for(object, head, &reply, outcome);
        let is_sole_source = self.lookup.entry.unmergeable.holds();
        let transfer = Transfer { reply, portion };
        handle.leases.extend(adopt_transfer(
            self.cache,
            &handle.object,
            self.request,
            transfer,
            is_sole_source,
        ));
        FetchStep::Answer(CacheAnswer::Found(handle))
    }

    /// Whether the whole blocks of `portion` hold all that the viewer wants.
    fn suffices(&self, portion: ReplyRange) -> bool {
        let geometry = self.geometry();
        let span = self.request.span(portion.total);
        let wanted = geometry.blocks(&span);
        let reaches_end =
            portion.end == portion.total || portion.end >= Some(geometry.offset(wanted.end));
        span.is_empty() || portion.start <= geometry.offset(wanted.start) && reaches_end
    }

    fn new_object(
        &self,
        status: StatusCode,
        headers: &HeaderMap,
        validator: Option<Validator>,
        selector: VarySelector,
        portion: ReplyRange,
    ) -> Arc<Object> {
        let key = self.lookup.key.clone();
        // What can only be fetched whole is of use only whole, and so is all opening.
        let is_unit = portion.is_whole()
            && (validator.is_none() || !portion.is_range)
            && portion
                .total
                .is_none_or(|total| total <= self.cache.eviction.largest_whole());
        let mut placement = match &self.request.placer {
            Some(placer) if status == StatusCode::OK => placer.place(portion.total),
            _ => Placement::whole(
                self.request.key.id.into(),
                TrackId::default(),
                Medium::of(key.path(), headers),
            ),
        };
        if is_unit {
            placement.opening_from = Some(0);
        }
        let record = ObjectRecord {
            key: key.text().into(),
            status: status.as_u16(),
            validator,
            selector,
            placement,
            timing: None,
            heads: Vec::new(),
        };
        let stored = self
            .cache
            .store
            .create(key.id, self.geometry(), portion.total);
        Arc::new(Object::new(
            key,
            stored,
            record,
            self.cache.eviction.clone(),
        ))
    }

    fn handle_for(
        &self,
        object: Arc<Object>,
        head: Arc<ResponseHead>,
        reply: &Reply,
        outcome: Outcome,
    ) -> ObjectHandle {
        let mut handle = ObjectHandle::new(self.cache, self.request, object, head, Vec::new());
        handle.status = CacheStatus::forwarded(outcome, self.lookup.why, Some(reply.status));
        handle.cookies = reply
            .headers
            .get_all(header::SET_COOKIE)
            .iter()
            .cloned()
            .collect();
        handle
    }
}
