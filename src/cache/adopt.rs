//! Takes a reply into the cache: as a new object, or as news of the one that is there.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::{StatusCode, header};
use parking_lot::Mutex;

use super::fill::lease_sources;
use super::head::ResponseHead;
use super::object::{Object, ObjectRecord, RetireReason};
use super::origin_fetch::{FetchStep, OriginFetch, ask_again};
use super::permission::Permission;
use super::query::OriginQuery;
use super::rules::{Audience, ReplyRange, Validator, describes_content, unchanged_for};
use super::sharing::{Sharing, is_document};
use super::transfer::{Transfer, adopt_transfer};
use super::verify::verify_in_background;
use super::{CacheAnswer, ObjectHandle};
use crate::geometry::Geometry;
use crate::ids::TrackId;
use crate::media::{Medium, has_extension};
use crate::origin::Reply;
use crate::source::{CacheStatus, Outcome, Reason};
use crate::time::Time;
use crate::title::Placement;

/// A file that was modified this recently may still be being written.
const JUST_MODIFIED: Duration = Duration::from_secs(3);

/// A file that no manifest has named is stored as a part if it has such a name, and is no longer.
const PART_EXTENSIONS: [&str; 5] = ["aac", "cmfa", "cmfv", "m4s", "ts"];
const LARGEST_UNLISTED_PART: u64 = 8 << 20;

impl OriginFetch<'_> {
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
            self.lookup.entry.is_indivisible(),
        )?;
        let headers = old.updated(&reply.headers);
        let head = self.inherit(self.head(object.status, headers.clone(), reply), object);
        let varies_anew = self.selector(&headers) != object.selector;
        let refusal = self.refusal(reply, object.status, &headers, &head);
        match refusal {
            None if !varies_anew => {
                self.add_head(object, reply, &head, false);
                verify_in_background(self.cache, object, self.request);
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
            && head.kind(&object.key).is_manifest()
        {
            head.freshness = head.freshness.with_lifetime(old.freshness.lifetime());
            head.freshness.is_settled = old.freshness.is_settled;
        }
        Arc::new(head)
    }

    /// The origin has sent or confirmed `object`. `reaches_end` says that it sent the last byte.
    fn add_head(
        &self,
        object: &Object,
        reply: &Reply,
        head: &Arc<ResponseHead>,
        reaches_end: bool,
    ) {
        let news = self.audience(object, (reply, head), reaches_end);
        {
            let audience = &mut object.sharing.write().audience;
            *audience = match (*audience, news) {
                _ if object.latest_head().is_none() => news,
                // Blocks that credentials have fetched are about to join it.
                (Audience::Anonymous(_), Audience::Untested | Audience::Invited(_))
                    if reply.length > Some(1) =>
                {
                    Audience::Untested
                }
                (known, _) => known.after(news),
            };
        }
        object.add_head(head.clone());
        self.cache.eviction.describe(object);
    }

    /// Makes an object of a reply, and reads its body as a fill. With a `refusal` it is not stored.
    pub fn adopt(
        &mut self,
        query: OriginQuery,
        reply: Reply,
        portion: ReplyRange,
        head: ResponseHead,
        refusal: Option<Reason>,
    ) -> FetchStep {
        let (entry, status) = (&self.lookup.entry, portion.status_of_whole(reply.status));
        self.lookup.set_uncacheable(self.request, false);
        let validator = self
            .validator(status, &reply.headers)
            .filter(|_| !reply.is_decompressed());
        if validator.is_none() && !self.suffices(portion) {
            entry.unmergeable.set(true);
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
        let takes_ranges = portion.is_range
            || query == OriginQuery::Verbatim
            || !self.has_tried_range
                && !entry.rangeless.holds()
                && reply
                    .headers
                    .get(header::ACCEPT_RANGES)
                    .is_some_and(|unit| unit == "bytes");

        let mut current = entry.object.write();
        let selector = self.selector(&reply.headers);
        let same = current.clone().filter(|object| {
            object.key == self.lookup.key
                && object.selector == selector
                && validator.is_some()
                && object.validator == validator
                && object
                    .length()
                    .is_some_and(|length| portion.total.is_none_or(|total| total == length))
                && self.may_merge_with(object)
        });
        let outcome = match (&same, refusal) {
            (Some(_), _) => Outcome::Revalidated,
            (None, None) => Outcome::Miss,
            (None, Some(_)) => Outcome::Pass,
        };
        let mut predecessor = None;
        let object = same.unwrap_or_else(|| {
            let mut object = self.new_object((&reply, &head), validator, portion, takes_ranges);
            object.placement.get_mut().is_passing |= refusal.is_some();
            let object = Arc::new(object);
            if entry.purges.load(Relaxed) != self.purges {
                object
                    .retire_reason
                    .get_or_init(|| RetireReason::Superseded);
            } else if let Some(old) = current.replace(object.clone()) {
                predecessor = self.note_replacement(&old, &object);
                self.cache
                    .table
                    .retire(entry, &old, RetireReason::Superseded);
            }
            object
        });
        let head = self.inherit(head, &object);
        self.add_head(&object, &reply, &head, portion.end == portion.total);
        object.ignores_ranges.set(!takes_ranges);
        object.resolved.take_from(&self.resolved);

        let mut handle = self.handle_for(object, head, &reply, outcome);
        handle.status.detail = refusal;
        if let Some((placer, confirmed)) = self.request.placer.as_ref().zip(predecessor) {
            placer.note_replaced(confirmed, handle.head.confirmed_at());
        }
        let transfer = Transfer { reply, portion };
        let (cache, object, request) = (self.cache, &handle.object, self.request);
        match adopt_transfer(cache, object, request, transfer, entry.is_indivisible()) {
            Some(lease) => handle.leases.push(lease),
            None => verify_in_background(cache, object, request),
        }
        FetchStep::Answer(CacheAnswer::Found(handle))
    }

    /// Whether equal validators show that a reply has the bytes of `object`. Those of a document do so
    /// only for a request that could have had it anyway.
    fn may_merge_with(&self, object: &Arc<Object>) -> bool {
        let was_looked_up =
            (self.lookup.object.as_ref()).is_some_and(|own| Arc::ptr_eq(own, object));
        !object.sharing.read().is_document
            || was_looked_up && self.lookup.permission != Permission::Denied
    }

    /// Tells when `old` was last confirmed, if `new` is known to be another version of the same media.
    fn note_replacement(&self, old: &Object, new: &Object) -> Option<Time> {
        let growing = &self.lookup.entry.growing;
        if new.length() > old.length() && (growing.holds() || new.may_grow.load(Relaxed)) {
            growing.set(true);
        }
        let has_changed = old.validator.is_some()
            && new.validator.is_some()
            && self.lookup.permission == Permission::Granted;
        Some(old.latest_head().filter(|_| has_changed)?.confirmed_at())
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
        (reply, head): (&Reply, &ResponseHead),
        validator: Option<Validator>,
        portion: ReplyRange,
        takes_ranges: bool,
    ) -> Object {
        let (key, headers) = (self.lookup.key.clone(), &reply.headers);
        let status = portion.status_of_whole(reply.status);
        // What can only be fetched whole is of use only whole, and so is all opening.
        let is_unit = portion.is_whole()
            && (validator.is_none() || !takes_ranges)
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
        let is_document = is_document(key.path(), status, headers, portion.total);
        let record = ObjectRecord {
            key: key.text().into(),
            status: status.as_u16(),
            validator,
            selector: self.selector(headers),
            placement,
            timing: None,
            heads: Vec::new(),
            sharing: Some(Sharing::new(Audience::Untested, is_document, self.request)),
        };
        let (cache, geometry) = (self.cache, self.layout(portion.total));
        let stored = cache.store.create(key.id, geometry, portion.total);
        let mut object = Object::new(key, stored, record, cache.eviction.clone());
        object.detector = self
            .detector_for(reply, head)
            .map(|own| Box::new(Mutex::new(own)));
        *object.may_grow.get_mut() = head.freshness.guessed
            && self.request.placer.is_none()
            && placement.medium != Medium::Other
            && portion.total > Some(cache.window * cache.geometry().block_size())
            && unchanged_for(headers).is_some_and(|time| time < JUST_MODIFIED);
        object
    }

    /// How a new object of this `length` is cut into segments. Where no manifest has said that it is
    /// a part, its name and its length have to.
    fn layout(&self, length: Option<u64>) -> Geometry {
        let (request, geometry) = (self.request, Geometry::new(self.geometry().block_size()));
        let is_part = match &request.placer {
            Some(placer) => placer.is_short_part(),
            None => {
                has_extension(request.key.path(), &PART_EXTENSIONS)
                    && length.is_some_and(|length| length <= LARGEST_UNLISTED_PART)
            }
        };
        if is_part { geometry.flat() } else { geometry }
    }

    fn handle_for(
        &self,
        object: Arc<Object>,
        head: Arc<ResponseHead>,
        reply: &Reply,
        outcome: Outcome,
    ) -> ObjectHandle {
        self.request.note_granted(&object);
        self.cache.admitted.note(self.request, &object);
        let mut handle = ObjectHandle::new(self.cache, self.request, object, head, Vec::new());
        handle.status = CacheStatus::forwarded(outcome, self.lookup.why, Some(reply.status));
        for (name, value) in &reply.headers {
            if !describes_content(name) && !handle.head.headers.contains_key(name) {
                handle.own_headers.push((name.clone(), value.clone()));
            }
        }
        handle
    }
}
