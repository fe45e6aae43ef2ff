//! The task behind a fill: it asks, checks each reply, cuts the body into blocks, and resumes.

mod receive;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use http::{Method, StatusCode, header};

use super::fill::{Fill, FillLease};
use super::object::Object;
use super::query::{note_reuse, range_header, rejects_range};
use super::rules::{Audience, ReplyRange, Validator};
use super::verify::verify_in_background;
use super::{Cache, CacheRequest, Initiator};
use crate::config::Access;
use crate::geometry::{Block, Geometry};
use crate::link::quota::Spending;
use crate::origin::{Claim, OriginRequest, Reply};
use crate::source::Error;
use crate::time::Time;

const FIRST_BACKOFF: Duration = Duration::from_millis(100);

/// The longest wait before a retry, whatever `Retry-After` says, since a viewer is waiting.
const LONGEST_BACKOFF: Duration = Duration::from_secs(5);

/// A reply that is known to carry bytes of the object.
pub struct Transfer {
    pub reply: Reply,
    pub portion: ReplyRange,
}

impl CacheRequest {
    /// Asks the origin for `range` of a known `object`, or for all of it.
    pub(super) async fn ask_for(
        &self,
        object: &Object,
        range: Option<Range<u64>>,
    ) -> Result<Reply, Error> {
        // Strangers may read all that is stored of it, so no credentials may add to that.
        let is_for_strangers = matches!(object.audience(), Audience::Anonymous(_))
            && self.origin.settings.effective_access() == Access::Auto;
        let mut headers = if is_for_strangers {
            self.incoming
                .anonymous(&self.incoming.target)
                .plain_headers()
        } else {
            self.incoming.plain_headers()
        };
        headers.extend(range.map(|range| (header::RANGE, range_header(range.start, range.end))));
        let request = OriginRequest {
            method: &Method::GET,
            target: &self.incoming.target,
            headers: &headers,
            spending: Spending::Content,
        };
        self.origin.read(&request, &object.resolved).await
    }
}

/// Starts a fill of `blocks`. `fills` are those of `object`, locked.
pub fn start_fill(
    cache: &Arc<Cache>,
    object: &Arc<Object>,
    fills: &mut Vec<Arc<Fill>>,
    request: &Arc<CacheRequest>,
    blocks: Range<Block>,
) -> FillLease {
    let demand = blocks.end;
    let blocks = if object.is_seekable() {
        blocks
    } else {
        Block(0)..object.end()
    };
    let fill = Fill::new(blocks, demand, request.clone(), !object.is_seekable());
    spawn(cache, object, fills, &fill, None)
}

/// Makes a fill of a reply that has begun to arrive, unless it brings nothing new.
pub fn adopt_transfer(
    cache: &Arc<Cache>,
    object: &Arc<Object>,
    request: &Arc<CacheRequest>,
    transfer: Transfer,
    is_sole_source: bool,
) -> Option<FillLease> {
    let (geometry, portion) = (object.geometry(), transfer.portion);
    let end = match portion.end {
        Some(end) if portion.end != portion.total => geometry.block(end),
        _ => object.end(),
    };
    let blocks = geometry.block_after(portion.start)..end;
    let mut fills = object.fills.lock();
    let is_known = |block| {
        if is_sole_source {
            object.stored.has(block)
        } else {
            object.has_or_expects(&fills, block)
        }
    };
    if blocks.start.until(blocks.end).all(is_known) {
        transfer.reply.discard();
        return None;
    }
    let demand = blocks.start + cache.window(request, geometry, 0);
    let fill = Fill::new(
        blocks,
        demand,
        request.clone(),
        is_sole_source || !object.is_seekable(),
    );
    Some(spawn(cache, object, &mut fills, &fill, Some(transfer)))
}

fn spawn(
    cache: &Arc<Cache>,
    object: &Arc<Object>,
    fills: &mut Vec<Arc<Fill>>,
    fill: &Arc<Fill>,
    transfer: Option<Transfer>,
) -> FillLease {
    let lease = fill.lease();
    fills.push(fill.clone());
    cache.metrics.fills.inc();
    let task = FillTask {
        cache: cache.clone(),
        object: object.clone(),
        fill: fill.clone(),
        failures: 0,
        retry_after: None,
        prepaid: AtomicU64::new(0),
        names_site: AtomicBool::new(false),
        digest: AtomicU64::new(0),
        began: Time::now(),
    };
    tokio::spawn(task.run(transfer));
    lease
}

struct FillTask {
    cache: Arc<Cache>,
    object: Arc<Object>,
    fill: Arc<Fill>,
    /// Attempts in a row that brought nothing.
    failures: u32,
    retry_after: Option<Duration>,
    /// Bytes whose turns on the link it has taken before asking for them.
    prepaid: AtomicU64,
    /// Whether a block of a document has named the host that it was asked under.
    names_site: AtomicBool,
    /// Of a document's blocks so far.
    digest: AtomicU64,
    began: Time,
}

impl FillTask {
    async fn run(mut self, transfer: Option<Transfer>) {
        let speculating = self.fill.request.begin_speculation();
        let failure = self.fetch(transfer).await.err();
        let (cache, object, request) = (&self.cache, &self.object, &self.fill.request);
        if let Some(error) = &failure {
            // An outage and a spent quota have one line each.
            if !request.origin.is_offline() {
                tracing::warn!(
                    "fetching {:?} into the cache failed: {error}",
                    object.key.path()
                );
            }
            request.note_failure();
        }
        drop(speculating);
        let has_changed = matches!(failure, Some(Error::Changed));
        if has_changed && let Some(entry) = cache.table.get(object.key.id) {
            // Servers that disagree on the validator would cut every retry too.
            entry.unmergeable.set(true);
        }
        if has_changed || object.length().is_none() || object.is_broadcast() {
            cache.table.supersede(object);
        }
        let is_last = {
            let mut fills = object.fills.lock();
            self.close(&mut fills, failure);
            fills.is_empty()
        };
        if is_last {
            verify_in_background(cache, object, request);
        }
        cache.metrics.fills.dec();
    }

    fn close(&self, fills: &mut Vec<Arc<Fill>>, failure: Option<Error>) {
        fills.retain(|fill| !Arc::ptr_eq(fill, &self.fill));
        let mut progress = self.fill.progress.lock();
        if failure.is_none() {
            progress.blocks.end = progress.blocks.start;
            progress.partial = Vec::new();
        }
        progress.latest = Bytes::new();
        progress.failure = failure;
        self.fill.announcer.send_replace(());
    }

    fn geometry(&self) -> Geometry {
        self.object.geometry()
    }

    fn position(&self) -> u64 {
        self.fill.position(&self.object)
    }

    async fn fetch(&mut self, mut first: Option<Transfer>) -> Result<(), Error> {
        if first.is_none() && self.is_link_scarce() {
            tokio::select! {
                () = self.prepay() => {}
                () = self.abandoned() => return Ok(()),
            }
        }
        loop {
            let before = self.position();
            let transfer = match first.take() {
                Some(transfer) => Ok(transfer),
                None => self.ask(before).await,
            };
            let error = match transfer {
                Ok(transfer) => match self.receive(transfer).await {
                    Ok(()) => return Ok(()),
                    Err(error) => error,
                },
                Err(error) => error,
            };
            self.failures = if self.position() > before {
                0
            } else {
                self.failures + 1
            };
            let is_hopeless = !error.is_transient()
                || matches!(error, Error::QuotaSpent(_))
                || self.object.validator.is_none();
            if is_hopeless || self.failures > self.retries() {
                return Err(error);
            }
            match error {
                Error::Exhausted => self.cache.shed_files(),
                Error::Down(..) => self.await_origin().await,
                _ => {}
            }
            if let Some(doublings) = self.failures.checked_sub(1) {
                let backoff = self
                    .retry_after
                    .take()
                    .unwrap_or(FIRST_BACKOFF * (1 << doublings.min(8)));
                tokio::time::sleep(backoff.min(LONGEST_BACKOFF)).await;
            }
            if self.close_if_unwanted() {
                return Ok(());
            }
            self.cache.metrics.origin_retries.inc();
        }
    }

    /// A viewer's buffer may outlast an outage that begins during a fill. One that was known before
    /// is reported at once.
    fn retries(&self) -> u32 {
        let request = &self.fill.request;
        let down_since = request.origin.monitor.down_since();
        if request.initiator == Initiator::Speculation
            || down_since.is_some_and(|since| since < self.began)
        {
            0
        } else {
            request.origin.upstream.retries
        }
    }

    /// Waits for the origin to come back, for as long as an attempt to connect would have taken.
    async fn await_origin(&self) {
        let origin = &self.fill.request.origin;
        let deadline = Time::now() + origin.upstream.connect_timeout;
        while origin.monitor.is_down() && Time::now() < deadline {
            tokio::time::sleep(FIRST_BACKOFF).await;
        }
    }

    /// Waits for the link to have room for read-ahead, or for a reader to come to the fill.
    async fn prepay(&self) {
        let (pacer, start) = (self.fill.request.origin.pacer(), self.position());
        let end = self.geometry().offset(self.fill.blocks().end);
        let length = end
            .min(self.object.length().unwrap_or(end))
            .saturating_sub(start);
        let demand = || Claim::joint_demand(&self.fill.claims.lock(), start);
        while !self.fill.progress.lock().is_awaited {
            tokio::select! {
                () = pacer.prepay(length, &self.prepaid, demand) => return,
                () = self.fill.demanded.notified() => {}
            }
        }
    }

    /// Asks for the rest of the fill, and checks that the reply is of the object's version.
    async fn ask(&mut self, position: u64) -> Result<Transfer, Error> {
        let (object, request) = (&self.object, &self.fill.request);
        self.fill.end_before(self.fill.expected().end);
        let end = self.geometry().offset(self.fill.blocks().end);
        let rest = position..end.min(object.length().unwrap_or(u64::MAX));
        let range = (object.is_seekable() && !rest.is_empty()).then_some(rest);
        let is_ranged = range.is_some();
        let reply = request.ask_for(object, range).await?;
        let retry_after = reply
            .headers
            .get(header::RETRY_AFTER)
            .and_then(|value| value.to_str().ok()?.parse().ok());
        self.retry_after = retry_after.map(Duration::from_secs);
        match self.check(&reply, position, is_ranged) {
            Ok(portion) => {
                self.note_answered(portion);
                Ok(Transfer { reply, portion })
            }
            Err(error) => {
                reply.discard();
                // The last retry does without a range, if ranges are what the origin gets wrong.
                if matches!(error, Error::BadReply(_))
                    && self.failures + 1 >= request.origin.upstream.retries
                {
                    object.ignores_ranges.set(true);
                }
                Err(error)
            }
        }
    }

    /// The origin has sent `portion` on a second request, so no first transfer need run past its window.
    fn note_answered(&self, portion: ReplyRange) {
        let (object, own) = (&self.object, self.fill.blocks().start);
        let request = &self.fill.request;
        if object.fetched_with.load(Relaxed) == request.credentials() {
            note_reuse(&request.origin, &request.incoming.target);
        }
        for fill in object
            .fills
            .lock()
            .iter()
            .filter(|fill| fill.is_open_ended())
        {
            let expected = fill.expected();
            fill.end_before(if expected.start < own {
                own.min(expected.end)
            } else {
                expected.end
            });
        }
        let mut sharing = object.sharing.write();
        if matches!(sharing.audience, Audience::Anonymous(_))
            && !sharing.is_document
            && portion.end == portion.total
            && self.fill.request.is_anonymous()
        {
            sharing.audience = Audience::Everyone(Time::now());
        }
    }

    /// Goes by what was asked: another fill may have changed what is known of the origin since.
    fn check(&self, reply: &Reply, position: u64, is_ranged: bool) -> Result<ReplyRange, Error> {
        match reply.status.as_u16() {
            200 | 206 => {}
            _ if is_ranged && rejects_range(reply.status) => {
                self.object.ignores_ranges.set(true);
                return Err(Error::BadReply("an error status for a valid range request"));
            }
            300..400 | 404 | 410 | 416 => return Err(Error::Changed),
            _ => return Err(Error::of_reply(reply.status, &reply.headers)),
        }
        let portion =
            ReplyRange::of(reply.status, &reply.headers, reply.length).map_err(Error::BadReply)?;
        let trusts_date = self.fill.request.origin.settings.trust_length_and_date;
        if portion.total > self.object.length()
            && portion.is_range
            && let Some(entry) = self.cache.table.get(self.object.key.id)
        {
            entry.growing.set(true);
        }
        if Validator::of(&reply.headers, trusts_date) != self.object.validator {
            return Err(Error::Changed);
        }
        // Those who are reading may finish, but nothing more is stored or shared.
        let request = &self.fill.request;
        if !reply.is_personal()
            && request
                .may_store(StatusCode::OK, &reply.headers, true)
                .is_err()
        {
            self.cache.table.supersede(&self.object);
        }
        let same_length = portion
            .total
            .zip(self.object.length())
            .is_none_or(|(a, b)| a == b);
        // A 200 of unknown length might be the range that was asked for, mislabelled.
        let is_unproven =
            reply.status == StatusCode::OK && portion.end.is_none() && is_ranged && position > 0;
        if !portion.is_range && is_ranged {
            self.object.ignores_ranges.set(true);
            if !same_length || is_unproven {
                return Err(Error::BadReply(
                    "a partial body labelled as the whole object",
                ));
            }
            self.fill.progress.lock().blocks.end = self.object.end();
        }
        if !same_length {
            Err(Error::Changed)
        } else if portion.start > position
            || portion.end.is_some_and(|end| end <= position && end > 0)
        {
            Err(Error::BadReply("a range other than the one requested"))
        } else {
            Ok(portion)
        }
    }
}
