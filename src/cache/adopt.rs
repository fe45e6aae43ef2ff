//! Takes a reply into the cache: as a new object, or as news of the one that is there.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use http::{HeaderMap, StatusCode, header};

use super::consult::{Consultation, Question, Step, ask_again};
use super::head::Head;
use super::object::{Object, Record, Retirement};
use super::rules::{Freshness, Portion, Selector, Validator, storable};
use super::transfer::Transfer;
use super::{Answer, Found, Placement};
use crate::config::Access;
use crate::ids::TrackId;
use crate::media::{Kind, Medium};
use crate::origin::Reply;
use crate::source::{CacheStatus, Outcome, Reason};

impl Consultation<'_> {
    fn kind(&self, headers: &HeaderMap) -> Kind {
        Kind::of(self.request.ask.path(), headers)
    }

    /// The origin chose a variant by the headers that it was sent, not by the viewer's own.
    fn selector(&self, headers: &HeaderMap) -> Selector {
        Selector::new(headers, &self.request.ask.plain_headers())
    }

    pub fn head(&self, status: StatusCode, headers: HeaderMap, reply: &Reply) -> Head {
        let times = (reply.asked_at, reply.received_at);
        let freshness = Freshness::new(
            status,
            &headers,
            self.kind(&headers),
            times,
            self.cache.lifetimes,
        );
        Head::new(
            headers,
            &self.request.ask.headers,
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
        head: &Head,
    ) -> Option<Reason> {
        if reply.is_personal {
            return Some(Reason::Authorization);
        }
        let ignore_set_cookie = self.request.origin.settings.ignore_set_cookie;
        if let Err(reason) = storable(
            &self.request.ask.headers,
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
    pub fn refresh(&self, object: &Arc<Object>, old: &Head, reply: &Reply) -> Option<Answer> {
        let leases =
            self.cache
                .secure(object, self.request, self.lookup.entry.indivisible.holds())?;
        let headers = old.updated(&reply.headers);
        let head = self.inherit(self.head(object.status, headers.clone(), reply), object);
        let varies_anew = self.selector(&headers) != object.selector;
        let refusal = self.refusal(reply, object.status, &headers, &head);
        match refusal {
            None if !varies_anew => {
                object.add_head(head.clone());
                self.cache.keeper.describe(object);
            }
            // This answer was for one viewer, and takes nothing from the others.
            Some(Reason::Authorization) => {}
            _ => self.cache.supersede(object),
        }
        let mut found = self.found(object.clone(), head, reply, Outcome::Revalidated);
        found.status.detail = refusal;
        found.leases = leases;
        Some(Answer::Found(found))
    }

    /// A manifest that is unchanged keeps the lifetime that its body showed.
    fn inherit(&self, mut head: Head, object: &Object) -> Arc<Head> {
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
        question: Question,
        reply: Reply,
        portion: Portion,
        status: StatusCode,
        head: Head,
    ) -> Step {
        self.lookup.set_uncacheable(self.request, false);
        let validator = self.validator(status, &reply.headers);
        if validator.is_none() && !self.suffices(portion) {
            self.lookup.entry.indivisible.set(true);
            let span = self.span_question(portion.total);
            return ask_again(
                reply,
                if question == span {
                    Question::Whole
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
                object.retirement.get_or_init(|| Retirement::Superseded);
            } else if let Some(old) = current.replace(object.clone()) {
                self.cache
                    .retire(&self.lookup.entry, &old, Retirement::Superseded);
            }
            object
        });
        let head = self.inherit(head, &object);
        object.add_head(head.clone());
        let ignores_ranges = !portion.is_range && question != Question::Verbatim;
        object.ignores_ranges.set(ignores_ranges);
        object.resolved.take_from(&self.resolved);
        self.cache.keeper.describe(&object);

        let mut found = self.found(object, head, &reply, outcome);
        let is_sole_source = self.lookup.entry.indivisible.holds();
        let transfer = Transfer { reply, portion };
        found.leases.extend(self.cache.adopt_transfer(
            &found.object,
            self.request,
            transfer,
            is_sole_source,
        ));
        Step::Answer(Answer::Found(found))
    }

    /// Whether the whole blocks of `portion` hold all that the viewer wants.
    fn suffices(&self, portion: Portion) -> bool {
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
        selector: Selector,
        portion: Portion,
    ) -> Arc<Object> {
        let key = self.lookup.key.clone();
        // What can only be fetched whole is of use only whole, and so is all opening.
        let is_unit = portion.is_whole()
            && (validator.is_none() || !portion.is_range)
            && portion
                .total
                .is_none_or(|total| total <= self.cache.keeper.largest_whole());
        let mut placement = match self
            .request
            .placer
            .as_ref()
            .filter(|_| status == StatusCode::OK)
        {
            Some(placer) => placer.place(portion.total),
            None => Placement::whole(
                self.request.key.id.into(),
                TrackId::default(),
                Medium::of(key.path(), headers),
            ),
        };
        placement.opening_from = is_unit.then_some(0).or(placement.opening_from);
        let record = Record {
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
        Arc::new(Object::new(key, stored, record, self.cache.keeper.clone()))
    }

    fn found(
        &self,
        object: Arc<Object>,
        head: Arc<Head>,
        reply: &Reply,
        outcome: Outcome,
    ) -> Found {
        let mut found = Found::new(self.cache, self.request, object, head, Vec::new());
        found.status = CacheStatus::forwarded(outcome, self.lookup.why, Some(reply.status));
        found.cookies = reply
            .headers
            .get_all(header::SET_COOKIE)
            .iter()
            .cloned()
            .collect();
        found
    }
}
