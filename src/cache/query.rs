//! What the origin is asked first on a request's behalf.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use http::{HeaderValue, StatusCode};

use super::FIRST_METERED_WINDOW;
use super::object::Object;
use super::origin_fetch::OriginFetch;
use super::permission::Permission;
use super::request::Initiator;
use crate::geometry::Geometry;
use crate::origin::{MOST_IN_FLIGHT, Origin};
use crate::source::RangeSpec;

/// Objects are cached up to this length, which bounds the work of loading one.
pub(super) const MAX_LENGTH: u64 = 1 << 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum OriginQuery {
    /// These bytes; an `end` of `u64::MAX` is left open.
    Range { start: u64, end: u64 },
    /// All of it, compressed if it may be text.
    Whole,
    /// The viewer's own request.
    Verbatim,
}

/// Asks for next to nothing, to learn the headers and the length.
pub(super) const FIRST_BYTE: OriginQuery = OriginQuery::Range { start: 0, end: 1 };

pub(super) fn range_header(start: u64, end: u64) -> HeaderValue {
    let last = if end == u64::MAX {
        String::new()
    } else {
        (end - 1).to_string()
    };
    HeaderValue::try_from(format!("bytes={start}-{last}")).expect("digits are ASCII")
}

/// Whether `target` has a query, or a name that is long enough to be a token.
fn may_hold_token(target: &str) -> bool {
    const SHORTEST_TOKEN: usize = 16;
    let mut words = target.split(|c: char| !c.is_ascii_alphanumeric() && c != '-' && c != '_');
    target.contains('?') || words.any(|word| word.len() >= SHORTEST_TOKEN)
}

fn reuse_flag<'a>(origin: &'a Origin, target: &str) -> &'a AtomicBool {
    &origin.reuses_links[usize::from(target.contains('?'))]
}

/// `origin` has answered a second request for `target`.
pub(super) fn note_reuse(origin: &Origin, target: &str) {
    if may_hold_token(target) {
        reuse_flag(origin, target).store(true, Relaxed);
    }
}

/// Whether a server that knows no ranges may answer one with this `status`.
pub(super) fn rejects_range(status: StatusCode) -> bool {
    matches!(status.as_u16(), 400 | 405 | 406 | 501)
}

/// The question after a 416. Some servers give one for a range that merely ends too late.
pub(super) fn after_unsatisfiable(start: u64, end: u64, length: Option<u64>) -> OriginQuery {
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

impl OriginFetch<'_> {
    /// That of the object which is known, and so that of its successor.
    pub fn geometry(&self) -> Geometry {
        let known = self.lookup.object.as_ref().map(|object| object.geometry());
        known
            .or(self.request.fetch_sizes.map(|sizes| sizes.geometry))
            .unwrap_or(self.cache.geometry())
    }

    pub(super) fn first_query(&self) -> OriginQuery {
        let (request, entry) = (self.request, &self.lookup.entry);
        let known = self.lookup.object.as_deref();
        let length = known.and_then(Object::length);
        let is_viewer = request.initiator == Initiator::Viewer;
        let seekable = known.filter(|own| own.is_seekable() && !own.sharing.read().is_document);

        // A link may be good for one GET, and a signature or a digest for one method.
        let is_bound_head = is_viewer
            && !request.wants_body()
            && (may_hold_token(&request.incoming.target) || !request.is_anonymous());
        if is_bound_head || self.lookup.is_uncacheable(request) {
            OriginQuery::Verbatim
        } else if entry.rangeless.holds() || seekable.is_none() && self.offers_gzip {
            OriginQuery::Whole
        } else if entry.is_indivisible() {
            self.span_query(length)
        } else if let Some((object, length @ 1..)) = seekable.zip(length)
            && self.lookup.permission == Permission::NeedsCheck
        {
            self.check_query(object, length)
        } else if seekable.is_some() && length > Some(self.geometry().block_size()) {
            // Only the headers are in doubt. The object probably has its blocks, or knows how to.
            FIRST_BYTE
        } else if is_viewer && request.specs().len() == 1 && self.may_ask_for_all() {
            // The link may work only once. The body is still read no more than a window ahead.
            self.span_query(None)
        } else {
            self.window_query()
        }
    }

    /// An origin sends far more of a long range than is read. Under a quota, only a link that may work
    /// just once is worth that, and only while much is left.
    fn may_ask_for_all(&self) -> bool {
        let (origin, target) = (&self.request.origin, &self.request.incoming.target);
        let quota = &origin.pacer().quota;
        !quota.is_set()
            || may_hold_token(target)
                && !reuse_flag(origin, target).load(Relaxed)
                && quota.largest_request() >= MOST_IN_FLIGHT
    }

    /// Shows the origin a viewer of a cached file. It asks up to the last byte, which somebody who may
    /// see only a preview does not get, and for what is missing before that, as a link may work once.
    fn check_query(&self, object: &Object, length: u64) -> OriginQuery {
        let span = self.request.span(Some(length));
        let start = match &self.cache.gaps_in(object)[..] {
            [.., before, last] if before.end > span.start && last.end == length => length - 1,
            [.., last]
                if last.end == length
                    && span.end == length
                    && object.fills.lock().is_empty()
                    && self.may_ask_for_all() =>
            {
                let geometry = object.geometry();
                last.start.max(geometry.offset(geometry.block(span.start)))
            }
            _ => length - 1,
        };
        OriginQuery::Range { start, end: length }
    }

    /// Asks for the first window of what is wanted, so that a miss costs one round trip.
    fn window_query(&self) -> OriginQuery {
        let geometry = self.geometry();
        match self.request.specs()[0] {
            RangeSpec::Span { start, end } if self.request.wants_body() && start < MAX_LENGTH => {
                let blocks = geometry.blocks(&(start..end));
                let window = self.cache.window(self.request, geometry, 0);
                let window = self
                    .cache
                    .ramp(self.request, window, 0, blocks.end - blocks.start);
                let window = window.min(self.most_of_a_part());
                OriginQuery::Range {
                    start: geometry.offset(blocks.start),
                    end: geometry.offset(blocks.end.min(blocks.start + window)),
                }
            }
            _ => FIRST_BYTE,
        }
    }

    /// How many blocks a first request for a part may span. A quota is charged for all of them until
    /// the reply tells the length, and for good if the request is dropped before that.
    fn most_of_a_part(&self) -> u64 {
        let request = self.request;
        let part = request.placer.as_ref().filter(|own| own.is_short_part());
        let Some(part) = part.filter(|_| request.origin.pacer().quota.is_set()) else {
            return u64::MAX;
        };
        // Parts vary around their track's bitrate, and the rest of a longer one costs a round trip.
        let length = part
            .expected_length()
            .map_or(FIRST_METERED_WINDOW, |length| {
                length.saturating_add(length / 2)
            });
        length.div_ceil(self.geometry().block_size()).max(1)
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

    /// What to ask instead, if `status` may be the fault of a range that the viewer did not ask for.
    pub(super) fn after_error(
        &self,
        query: OriginQuery,
        status: StatusCode,
    ) -> Option<OriginQuery> {
        let OriginQuery::Range { start, end } = query else {
            return None;
        };
        let span = self.request.span(None);
        match status.as_u16() {
            _ if rejects_range(status) && self.request.specs() == [RangeSpec::WHOLE] => {
                Some(OriginQuery::Whole)
            }
            402 | 403
                if !self.request.ranges.is_empty() && (start < span.start || span.end < end) =>
            {
                Some(OriginQuery::Verbatim)
            }
            _ => None,
        }
    }
}
