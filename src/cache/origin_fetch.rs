//! The first exchange with the origin for a request, and what to make of the reply.
//!
//! Origins answer ranges in many odd ways. Each reply is believed only for what it says it is,
//! and one that cannot be used leads to a simpler question, down to a plain GET.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::{HeaderMap, Method, StatusCode, header};
use tokio::time::{sleep, timeout};

use super::decision::Lookup;
use super::permission::Permission;
use super::query::{MAX_LENGTH, OriginQuery, after_unsatisfiable, range_header};
use super::rules::{Audience, ReplyRange, Validator, unsatisfied_length};
use super::stale::StaleCopy;
use super::{Cache, CacheAnswer, CacheRequest, Initiator};
use crate::config::Access;
use crate::link::quota::Spending;
use crate::media::Medium;
use crate::media::text::{is_gzipped, is_text};
use crate::origin::{OriginRequest, Reply, ResolvedRedirect, offer_gzip};
use crate::source::{Error, Reason};
use crate::time::Time;

/// More than the longest path from one question down to the simplest.
const MAX_QUERIES: usize = 8;

/// An origin may take this long to notice that a request has ended.
pub(super) const WIND_DOWN: Duration = Duration::from_millis(250);

/// How often, and how far apart at most, a viewer's request is repeated while strata's own are in its way.
const MAX_COLLISIONS: usize = 30;
const COLLISION_PAUSE: Duration = Duration::from_secs(1);

pub(super) enum FetchStep {
    Answer(CacheAnswer),
    Ask(OriginQuery),
}

pub(super) struct OriginFetch<'a> {
    pub cache: &'a Arc<Cache>,
    pub request: &'a Arc<CacheRequest>,
    pub lookup: &'a Lookup,
    /// The entry's count of purges before the origin was asked.
    pub purges: u64,
    pub resolved: ResolvedRedirect,
    /// Whether a request for the whole may be answered compressed.
    pub offers_gzip: bool,
    /// Whether a range has been asked for, so that a 200 shows that the origin ignores them.
    pub has_tried_range: bool,
    /// Whether to ask only for what has changed.
    conditional: bool,
}

impl<'a> OriginFetch<'a> {
    pub fn new(cache: &'a Arc<Cache>, request: &'a Arc<CacheRequest>, lookup: &'a Lookup) -> Self {
        let is_comparable = lookup.object.as_ref().is_some_and(|object| {
            // A 304 would not show that the viewer may have more than a preview.
            let needs_bytes = lookup.permission == Permission::NeedsCheck
                && request.origin.settings.effective_access() == Access::Auto
                && !matches!(object.audience(), Audience::Everyone(_))
                && object.is_seekable();
            object.status == StatusCode::OK && !needs_bytes
        });
        Self {
            cache,
            request,
            lookup,
            purges: lookup.entry.purges.load(Relaxed),
            resolved: ResolvedRedirect::default(),
            offers_gzip: request.may_want_text(),
            has_tried_range: false,
            conditional: is_comparable && lookup.head.is_some(),
        }
    }

    pub async fn run(self) -> Result<CacheAnswer, Error> {
        let request = self.request;
        let _speculating = request.begin_speculation();
        let answer = self.ask_until_answered().await;
        match &answer {
            Ok(CacheAnswer::Relayed(reply, _)) if reply.status.as_u16() >= 400 => {
                request.note_failure()
            }
            Ok(_) => {}
            Err(_) => request.note_failure(),
        }
        answer
    }

    async fn ask_until_answered(mut self) -> Result<CacheAnswer, Error> {
        let mut query = self.first_query();
        for _ in 0..MAX_QUERIES {
            self.has_tried_range |= matches!(query, OriginQuery::Range { .. });
            let reply = self.send_past_speculation(query).await?;
            query = match self.after_error(query, reply.status) {
                // What the viewer gets then shows no right to the rest of the object.
                Some(OriginQuery::Verbatim) => {
                    reply.discard();
                    let reply = self.send(OriginQuery::Verbatim).await?;
                    return Ok(self.pass(reply, Some(Reason::Status)));
                }
                Some(next) => {
                    reply.discard();
                    next
                }
                None => match self.interpret(query, reply).await? {
                    FetchStep::Answer(answer) => return Ok(answer),
                    FetchStep::Ask(next) => next,
                },
            };
        }
        Err(Error::BadReply("no response matched the request"))
    }

    /// A transcoder may refuse a request while it works on another of the same viewer. If that other
    /// may have been strata's own, strata makes no more such, and asks again when they have ended.
    async fn send_past_speculation(&self, query: OriginQuery) -> Result<Reply, Error> {
        let session = self.request.session.get();
        let Some(session) = session.filter(|_| self.request.initiator != Initiator::Speculation)
        else {
            return self.send(query).await;
        };
        for _ in 0..MAX_COLLISIONS {
            let began = Time::now();
            let result = self.send(query).await;
            let may_have_collided = match &result {
                Ok(reply) => matches!(
                    reply.status.as_u16(),
                    409 | 423 | 429 | 500 | 502 | 503 | 509
                ),
                Err(error) => matches!(error, Error::Broken(_)),
            };
            if !may_have_collided || !session.has_speculated_since(began - WIND_DOWN) {
                return result;
            }
            result.into_iter().for_each(Reply::discard);
            session.back_off();
            let _tries_anyway = timeout(COLLISION_PAUSE, session.await_quiet()).await;
            sleep(WIND_DOWN / 2).await;
            self.cache.metrics.origin_retries.inc();
        }
        self.send(query).await
    }

    async fn send(&self, query: OriginQuery) -> Result<Reply, Error> {
        let incoming = &self.request.incoming;
        let (method, mut headers) = match query {
            OriginQuery::Verbatim => (&incoming.method, incoming.verbatim_headers()),
            _ => (&Method::GET, incoming.plain_headers()),
        };
        match query {
            OriginQuery::Range { start, end } => {
                headers.insert(header::RANGE, range_header(start, end));
            }
            OriginQuery::Whole => offer_gzip(&mut headers, self.offers_gzip),
            OriginQuery::Verbatim => {}
        }
        let is_check_that_fills = self.lookup.permission == Permission::NeedsCheck
            && self
                .lookup
                .object
                .as_ref()
                .is_some_and(|own| own.is_seekable())
            && matches!(query, OriginQuery::Range { start, end } if end - start > 1);
        if query != OriginQuery::Verbatim && !is_check_that_fills {
            headers.extend(self.conditions());
        }
        self.read(method, &headers).await
    }

    async fn read(&self, method: &Method, headers: &HeaderMap) -> Result<Reply, Error> {
        let is_cached = (self.lookup.object.as_ref()).is_some_and(|own| own.has_span(self.request));
        let request = OriginRequest {
            method,
            target: &self.request.incoming.target,
            headers,
            spending: if is_cached {
                Spending::Check
            } else {
                Spending::Content
            },
        };
        self.request.origin.read(&request, &self.resolved).await
    }

    /// RFC 9111, section 4.3.1.
    fn conditions(&self) -> HeaderMap {
        let Some(head) = self.lookup.head.as_ref().filter(|_| self.conditional) else {
            return HeaderMap::new();
        };
        let modified = head.headers.get(header::LAST_MODIFIED);
        let trusts_date = self.request.origin.settings.trust_length_and_date && modified.is_some();
        let etag = head.headers.get(header::ETAG).filter(|_| !trusts_date);
        // A date as young as its reply cannot show a second change within that second.
        let is_young = modified == head.headers.get(header::DATE);
        let modified = modified.filter(|_| !is_young || !head.freshness.guessed);
        let conditions = [
            (header::IF_NONE_MATCH, etag),
            (header::IF_MODIFIED_SINCE, modified),
        ];
        conditions
            .into_iter()
            .filter_map(|(name, value)| Some((name, value?.clone())))
            .collect()
    }

    async fn interpret(
        &mut self,
        query: OriginQuery,
        mut reply: Reply,
    ) -> Result<FetchStep, Error> {
        let is_own = query != OriginQuery::Verbatim;
        match (reply.status, query) {
            (StatusCode::NOT_MODIFIED, _) if is_own => return self.not_modified(query, &reply),
            (StatusCode::RANGE_NOT_SATISFIABLE, OriginQuery::Range { start, end }) => {
                let next = after_unsatisfiable(start, end, unsatisfied_length(&reply.headers));
                return Ok(ask_again(reply, next));
            }
            (status, _) if Error::Status(status).is_transient() => {
                let stale = StaleCopy::new(self.cache, self.request, self.lookup);
                if let Ok(stale) = stale.after_failure(Error::Status(status)) {
                    reply.discard();
                    return Ok(FetchStep::Answer(stale));
                }
            }
            _ => {}
        }
        if !is_own && !self.request.wants_body() {
            return Ok(FetchStep::Answer(self.pass(reply, None)));
        }

        let portion = match ReplyRange::of(reply.status, &reply.headers, reply.length) {
            Ok(portion) if portion.is_whole() || portion.total.is_some() => portion,
            _ if query != OriginQuery::Whole => return Ok(ask_again(reply, OriginQuery::Whole)),
            other => {
                return Err(Error::BadReply(
                    other
                        .err()
                        .unwrap_or("a partial response to a request for the whole object"),
                ));
            }
        };
        let claims_all = reply.status == StatusCode::OK && !portion.is_range;
        if claims_all && self.may_be_part(query, &mut reply).await {
            return Ok(ask_again(reply, OriginQuery::Whole));
        }
        let status = portion.status_of_whole(reply.status);
        let head = self.head(status, reply.headers.clone(), &reply);
        let refusal = match self.refusal(&reply, status, &reply.headers, &head) {
            _ if portion.total.is_some_and(|total| total > MAX_LENGTH) => Some(Reason::TooLarge),
            None if self.is_for_stranger(status, &reply, portion) => Some(Reason::Authorization),
            None if !reply.is_framed && !portion.is_range => Some(Reason::NoLength),
            refusal => refusal,
        };
        let may_be_live = || {
            self.detector_for(&reply, &head)
                .is_some_and(|own| own.is_joinable())
        };
        Ok(match refusal {
            // It is not stored, but those who come while it runs may be able to join it.
            Some(Reason::NoStore | Reason::NoLifetime | Reason::NoLength)
                if self.request.may_share_live(&reply.headers) && may_be_live() =>
            {
                self.adopt(query, reply, portion, head, refusal)
            }
            Some(reason) => self.refuse(query, reply, portion, reason),
            // The same doubt, where the range was the viewer's own.
            None if claims_all && !is_own && !self.request.ranges.is_empty() => {
                ask_again(reply, OriginQuery::Whole)
            }
            None if self.offers_gzip && is_gzipped(&reply.headers) => {
                self.adopt_compressed(query, reply, portion)
            }
            None => self.adopt(query, reply, portion, head, None),
        })
    }

    /// Text is stored decompressed, so that it can be read and served to any client.
    fn adopt_compressed(
        &mut self,
        query: OriginQuery,
        mut reply: Reply,
        portion: ReplyRange,
    ) -> FetchStep {
        let path = self.request.incoming.path();
        if !is_text(path, &reply.headers) && Medium::of(path, &reply.headers) != Medium::Other {
            // Media under a name that did not show it. It needs its ranges.
            self.offers_gzip = false;
            return ask_again(reply, OriginQuery::Whole);
        }
        reply.decompress();
        let head = self.head(reply.status, reply.headers.clone(), &reply);
        let portion = ReplyRange {
            end: None,
            total: None,
            ..portion
        };
        self.adopt(query, reply, portion, head, None)
    }

    fn not_modified(&mut self, query: OriginQuery, reply: &Reply) -> Result<FetchStep, Error> {
        let stored = self.lookup.object.as_ref().zip(self.lookup.head.as_ref());
        let Some((object, head)) = stored.filter(|_| self.conditional) else {
            return Err(Error::BadReply("a 304 to an unconditional request"));
        };
        let trusts_date = self.request.origin.settings.trust_length_and_date;
        // Any older file is "not modified since", so a date counts only if the same file is meant.
        let may_be_other_file =
            reply.redirect.is_some() || self.lookup.permission != Permission::Granted;
        let is_named = head.headers.contains_key(header::ETAG) && !trusts_date
            || reply.headers.contains_key(header::LAST_MODIFIED);
        let is_confirmed =
            head.is_confirmed_by(&reply.headers, trusts_date) && (is_named || !may_be_other_file);
        match is_confirmed
            .then(|| self.refresh(object, head, reply))
            .flatten()
        {
            Some(answer) => Ok(FetchStep::Answer(answer)),
            None => {
                self.conditional = false;
                Ok(FetchStep::Ask(query))
            }
        }
    }

    /// Some servers send the range that was asked for as a 200. If a 200 is short enough to be
    /// that, a HEAD settles the matter. One without a length is judged by where it ends, provided
    /// that its bytes are right either way.
    async fn may_be_part(&self, query: OriginQuery, reply: &mut Reply) -> bool {
        let OriginQuery::Range { start, end } = query else {
            return false;
        };
        let Some(length) = reply.length else {
            self.lookup.entry.rangeless.set(true);
            reply.body.distrust_end_at(end);
            return start > 0;
        };
        if length > end - start || start == 0 && length < end {
            return false;
        }
        let Ok(head) = self
            .read(&Method::HEAD, &self.request.incoming.plain_headers())
            .await
        else {
            return true;
        };
        let stated = head.headers.get(header::CONTENT_LENGTH);
        head.status != StatusCode::OK || stated != Some(&length.into())
    }

    pub fn validator(&self, status: StatusCode, headers: &HeaderMap) -> Option<Validator> {
        let trusts_date = self.request.origin.settings.trust_length_and_date;
        Validator::of(headers, trusts_date).filter(|_| status == StatusCode::OK)
    }
}

pub(super) fn ask_again(reply: Reply, query: OriginQuery) -> FetchStep {
    reply.discard();
    FetchStep::Ask(query)
}
