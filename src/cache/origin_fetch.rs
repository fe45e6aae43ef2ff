//! The first exchange with the origin for a request: what to ask, and what to make of the reply.
//!
//! Origins answer ranges in many odd ways. Each reply is believed only for what it says it is,
//! and one that cannot be used leads to a simpler question, down to a plain GET.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use http::{HeaderMap, HeaderValue, Method, StatusCode, header};

use super::lookup::Lookup;
use super::rules::{ReplyRange, Validator, unsatisfied_length};
use super::{Cache, CacheAnswer, CacheRequest};
use crate::geometry::Geometry;
use crate::origin::{Reply, ResolvedRedirect};
use crate::source::{CacheStatus, Error, Forward, Outcome, RangeSpec, Reason};

/// More than the longest path from one question down to the simplest.
const MAX_QUERIES: usize = 7;

/// Objects are cached up to this length, which bounds the work of loading one.
const MAX_LENGTH: u64 = 1 << 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum OriginQuery {
    /// These bytes; an `end` of `u64::MAX` is left open.
    Range {
        start: u64,
        end: u64,
    },
    Whole,
    /// The viewer's own request.
    Verbatim,
}

/// Asks for next to nothing, to learn the headers and the length.
const FIRST_BYTE: OriginQuery = OriginQuery::Range { start: 0, end: 1 };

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
    /// Whether to ask only for what has changed.
    conditional: bool,
}

pub(super) fn range_header(start: u64, end: u64) -> HeaderValue {
    let last = if end == u64::MAX {
        String::new()
    } else {
        (end - 1).to_string()
    };
    HeaderValue::try_from(format!("bytes={start}-{last}")).expect("digits are ASCII")
}

impl<'a> OriginFetch<'a> {
    pub fn new(cache: &'a Arc<Cache>, request: &'a Arc<CacheRequest>, lookup: &'a Lookup) -> Self {
        let is_ok = lookup
            .object
            .as_ref()
            .is_some_and(|object| object.status == StatusCode::OK);
        Self {
            cache,
            request,
            lookup,
            purges: lookup.entry.purges.load(Relaxed),
            resolved: ResolvedRedirect::default(),
            conditional: is_ok && lookup.head.is_some(),
        }
    }

    pub async fn run(mut self) -> Result<CacheAnswer, Error> {
        let mut query = if self.lookup.is_uncacheable(self.request) {
            OriginQuery::Verbatim
        } else {
            self.first_query()
        };
        for _ in 0..MAX_QUERIES {
            let reply = self.send(query).await?;
            match self.interpret(query, reply).await? {
                FetchStep::Answer(answer) => return Ok(answer),
                FetchStep::Ask(next) => query = next,
            }
        }
        Err(Error::BadReply("no reply matched what was asked"))
    }

    /// That of the object which is known, and so that of its successor.
    pub fn geometry(&self) -> Geometry {
        let known = self.lookup.object.as_ref().map(|object| object.geometry());
        known
            .or(self
                .request
                .fetch_sizes
                .map(|fetch_sizes| fetch_sizes.geometry))
            .unwrap_or(self.cache.geometry())
    }

    /// Asks for the first window of what the viewer wants, so that a miss costs one round trip.
    fn first_query(&self) -> OriginQuery {
        let known = self.lookup.object.as_ref();
        let length = known.and_then(|object| object.length());
        if self.lookup.entry.rangeless.holds() {
            return OriginQuery::Whole;
        } else if self.lookup.entry.unmergeable.holds() {
            return self.span_query(length);
        }
        let geometry = self.geometry();
        // Only the headers are in doubt; the object probably has its blocks, or knows how to.
        let is_large = length.is_some_and(|length| length > geometry.block_size());
        if is_large && known.is_some_and(|object| object.is_seekable()) {
            return FIRST_BYTE;
        }
        match self.request.specs()[0] {
            RangeSpec::Span { start, end } if self.request.wants_body() && start < MAX_LENGTH => {
                let blocks = geometry.blocks(&(start..end));
                let end = blocks
                    .end
                    .min(blocks.start + self.cache.window(self.request, geometry, 0));
                OriginQuery::Range {
                    start: geometry.offset(blocks.start),
                    end: geometry.offset(end),
                }
            }
            _ => FIRST_BYTE,
        }
    }

    /// Asks for all that the viewer wants at once.
    pub fn span_query(&self, length: Option<u64>) -> OriginQuery {
        let geometry = self.geometry();
        let span = self.request.span(length);
        if span.is_empty() || span.start >= MAX_LENGTH {
            return FIRST_BYTE;
        }
        let blocks = geometry.blocks(&span);
        let end =
            Some(geometry.offset(blocks.end)).filter(|end| *end < length.unwrap_or(MAX_LENGTH));
        OriginQuery::Range {
            start: geometry.offset(blocks.start),
            end: end.unwrap_or(u64::MAX),
        }
    }

    async fn send(&self, query: OriginQuery) -> Result<Reply, Error> {
        let incoming = &self.request.incoming;
        let (method, mut headers) = match query {
            OriginQuery::Verbatim => (&incoming.method, incoming.verbatim_headers()),
            _ => (&Method::GET, incoming.plain_headers()),
        };
        if let OriginQuery::Range { start, end } = query {
            headers.insert(header::RANGE, range_header(start, end));
        }
        if query != OriginQuery::Verbatim {
            headers.extend(self.conditions());
        }
        self.read(method, &headers).await
    }

    async fn read(&self, method: &Method, headers: &HeaderMap) -> Result<Reply, Error> {
        self.request
            .origin
            .read(
                method,
                &self.request.incoming.target,
                headers,
                &self.resolved,
            )
            .await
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
                if let Some(stale) = self
                    .cache
                    .serve_stale(self.request, self.lookup, Some(status))
                {
                    reply.discard();
                    return Ok(FetchStep::Answer(stale));
                }
            }
            _ => {}
        }
        if !is_own && !self.request.wants_body() {
            return Ok(self.pass(reply, None));
        }

        let portion = match ReplyRange::of(reply.status, &reply.headers, reply.length) {
            Ok(portion) if portion.is_whole() || portion.total.is_some() => portion,
            _ if query != OriginQuery::Whole => return Ok(ask_again(reply, OriginQuery::Whole)),
            other => {
                return Err(Error::BadReply(
                    other.err().unwrap_or("a part instead of the whole"),
                ));
            }
        };
        let claims_all = reply.status == StatusCode::OK && !portion.is_range;
        if claims_all && self.may_be_part(query, &mut reply).await {
            return Ok(ask_again(reply, OriginQuery::Whole));
        }
        let status = if portion.is_range {
            StatusCode::OK
        } else {
            reply.status
        };
        let head = self.head(status, reply.headers.clone(), &reply);
        let refusal = match self.refusal(&reply, status, &reply.headers, &head) {
            _ if portion.total.is_some_and(|total| total > MAX_LENGTH) => Some(Reason::TooLarge),
            None if !reply.is_framed && !portion.is_range => Some(Reason::NoLength),
            refusal => refusal,
        };
        Ok(match refusal {
            Some(reason) => self.refuse(query, reply, portion, reason),
            // The same doubt, where the range was the viewer's own.
            None if claims_all && !is_own && !self.request.ranges.is_empty() => {
                ask_again(reply, OriginQuery::Whole)
            }
            None => self.adopt(query, reply, portion, status, head),
        })
    }

    fn not_modified(&mut self, query: OriginQuery, reply: &Reply) -> Result<FetchStep, Error> {
        let stored = self.lookup.object.as_ref().zip(self.lookup.head.as_ref());
        let Some((object, head)) = stored.filter(|_| self.conditional) else {
            return Err(Error::BadReply("a 304 to a request without conditions"));
        };
        // RFC 9111, section 4.3.4: it must speak of the stored version.
        let trusts_date = self.request.origin.settings.trust_length_and_date;
        let name = if head.headers.contains_key(header::ETAG) && !trusts_date {
            header::ETAG
        } else {
            header::LAST_MODIFIED
        };
        let opaque = |value: &HeaderValue| {
            value
                .as_bytes()
                .trim_ascii()
                .strip_prefix(b"W/")
                .unwrap_or(value.as_bytes())
                .to_vec()
        };
        let named = reply.headers.get(&name).map(opaque);
        let is_other = named.is_some() && named != head.headers.get(name).map(opaque);
        match (!is_other)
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

    /// Handles a reply that is not to be stored. A part of one is not what the viewer asked for.
    fn refuse(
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
        let required = [header::IF_MATCH, header::IF_UNMODIFIED_SINCE];
        let has_precondition = required
            .iter()
            .any(|name| self.request.incoming.headers.contains_key(name));
        if query != OriginQuery::Verbatim && has_precondition && reply.status.is_success() {
            return ask_again(reply, OriginQuery::Verbatim);
        } else if query != OriginQuery::Verbatim && portion.is_range {
            if !portion.is_whole() || !self.request.ranges.is_empty() {
                return ask_again(reply, OriginQuery::Verbatim);
            }
            reply.status = StatusCode::OK;
            reply.headers.remove(header::CONTENT_RANGE);
        }
        self.pass(reply, Some(reason))
    }

    /// Whether a reply shows that the stored object is out of date, and not just that this
    /// request or this moment is unlucky.
    fn disproves_stored(&self, status: StatusCode) -> bool {
        let is_gone = matches!(status.as_u16(), 301..=303 | 307 | 308 | 404 | 410);
        self.lookup.why == Forward::Stale && status.is_success()
            || is_gone && !self.request.needs_authorization
    }

    fn pass(&self, reply: Reply, reason: Option<Reason>) -> FetchStep {
        let status = CacheStatus::forwarded(Outcome::Pass, self.lookup.why, Some(reply.status));
        FetchStep::Answer(CacheAnswer::Relayed(
            Box::new(reply),
            status.because(reason),
        ))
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

/// The question after a 416. Some servers give one for a range that merely ends too late.
fn after_unsatisfiable(start: u64, end: u64, length: Option<u64>) -> OriginQuery {
    match length {
        Some(length) if start < length && length < end => OriginQuery::Range { start, end: length },
        None if end != u64::MAX && end != 1 => OriginQuery::Range {
            start,
            end: u64::MAX,
        },
        _ if start > 0 => FIRST_BYTE,
        _ => OriginQuery::Whole,
    }
}
