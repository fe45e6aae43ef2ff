//! A reply from an origin, whose body arrives at the link's pace.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::{Buf, Bytes};
use futures_util::FutureExt;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use http_body::{Body as _, Frame};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use tokio::time::{Instant, timeout, timeout_at};

use super::charge::Charge;
use super::connector::root_cause;
use super::gunzip::Gunzip;
use super::health::Health;
use super::monitor::OriginMonitor;
use super::{Claim, Pacer, RedirectTerms, incoming};
use crate::link::TransferDemand;
use crate::media::text::is_gzipped;
use crate::source::Error;
use crate::time::Time;

/// An unwanted body up to this size is read anyway, which keeps its connection for reuse.
const DRAIN_LIMIT: u64 = 16 * 1024;

/// Even a slow link brings some transfer something within this time.
const LONGEST_LINK_WAIT: Duration = Duration::from_secs(1);

/// Bytes that took this long to come were not lying in a buffer, and so show that the origin is up.
const SIGN_OF_LIFE: Duration = Duration::from_millis(5);

pub struct Reply {
    pub status: StatusCode,
    /// End-to-end headers only, and always with a `Date`.
    pub headers: HeaderMap,
    pub asked_at: Time,
    pub received_at: Time,
    /// The length that the body's framing promises.
    pub length: Option<u64>,
    /// Whether a dropped connection can be told from the body's end.
    pub is_framed: bool,
    /// What the redirects that led to it have said, if any did.
    pub redirect: Option<RedirectTerms>,
    /// The connection, once a 101 has taken it over.
    pub(super) upgrade: Option<OnUpgrade>,
    pub body: ReplyBody,
}

impl Reply {
    pub(super) fn new(
        response: Response<Incoming>,
        asked_at: Time,
        pacer: Arc<Pacer>,
        read_timeout: Duration,
    ) -> Self {
        pacer.with_link(|link| link.monitor.note_round_trip(Time::now() - asked_at));
        let (mut parts, incoming) = response.into_parts();
        // The values are slices of the connection's read buffer, and would keep all of it alive.
        let copy = |value: &HeaderValue| HeaderValue::from_bytes(value.as_bytes()).ok();
        let copies = parts
            .headers
            .iter()
            .filter_map(|(name, value)| Some((name.clone(), copy(value)?)));
        let mut headers: HeaderMap = copies.collect();

        let length = incoming.size_hint().exact();
        let coding = headers.get(header::TRANSFER_ENCODING);
        let chunked =
            coding.is_some_and(|coding| coding.as_bytes().eq_ignore_ascii_case(b"chunked"));
        if coding.is_some() {
            headers.remove(header::CONTENT_LENGTH);
        }
        incoming::remove_hop_by_hop(&mut headers);
        incoming::append(&mut headers, "via", "1.1 strata");
        headers.entry(header::DATE).or_insert_with(|| {
            let now = httpdate::fmt_http_date(SystemTime::now());
            HeaderValue::try_from(now).expect("a date is ASCII")
        });
        Self {
            status: parts.status,
            headers,
            asked_at,
            received_at: Time::now(),
            length,
            is_framed: length.is_some() || chunked,
            redirect: None,
            upgrade: parts.extensions.remove(),
            body: ReplyBody {
                incoming,
                unpaced: Bytes::new(),
                claim: None,
                prepaid: 0,
                offset: 0,
                distrusted_end: None,
                filter: None,
                waited: Duration::ZERO,
                silent_since: None,
                sender: None,
                monitor: None,
                charge: None,
                pacer,
                read_timeout,
            },
        }
    }

    /// Whether a redirect for this viewer alone led to it, which says nothing of what others may share.
    pub fn is_personal(&self) -> bool {
        self.redirect.is_some_and(|terms| terms.is_personal)
    }

    /// Decompresses the body as it is read, if it is in gzip.
    pub fn decompress(&mut self) {
        if !is_gzipped(&self.headers) {
            return;
        }
        let of_compressed_form = [
            "content-encoding",
            "content-length",
            "content-md5",
            "content-digest",
            "repr-digest",
        ];
        for name in of_compressed_form {
            self.headers.remove(name);
        }
        self.length = None;
        self.body.filter = Some(BodyFilter::Gunzip(Box::new(Gunzip::new())));
    }

    pub fn is_decompressed(&self) -> bool {
        matches!(self.body.filter, Some(BodyFilter::Gunzip(_)))
    }

    /// Makes it a 206 with only the `wanted` bytes, of a body that begins at `start` of `total`.
    pub fn narrow(&mut self, wanted: &Range<u64>, start: u64, total: u64) {
        let length = wanted.end - wanted.start;
        let label = format!("bytes {}-{}/{total}", wanted.start, wanted.end - 1);
        let label = HeaderValue::try_from(label).expect("digits are ASCII");
        self.headers.insert(header::CONTENT_RANGE, label);
        self.headers.insert(header::CONTENT_LENGTH, length.into());
        self.headers.remove("content-digest");
        (self.status, self.length) = (StatusCode::PARTIAL_CONTENT, Some(length));
        self.body.filter = Some(BodyFilter::Slice(wanted.start - start..wanted.end - start));
    }

    /// Drops the reply, keeping its connection if that costs next to nothing.
    pub fn discard(self) {
        let mut body = self.body;
        body.filter = None;
        if self
            .length
            .is_some_and(|length| (1..=DRAIN_LIMIT).contains(&length))
        {
            tokio::spawn(async move { while let Ok(Some(_)) = body.next().await {} });
        }
    }
}

/// What is done to a body's bytes after they have crossed the link.
enum BodyFilter {
    Gunzip(Box<Gunzip>),
    Slice(Range<u64>),
}

/// The only way to read bytes from an origin, so none escapes the link's budget.
pub struct ReplyBody {
    incoming: Incoming,
    unpaced: Bytes,
    /// Whose bytes they are, unless the reader says so each time.
    pub claim: Option<Arc<Claim>>,
    /// How many of its bytes have had their turns. They are its last: until then, each byte that is
    /// read makes room for another to cross the link.
    pub prepaid: u64,
    offset: u64,
    distrusted_end: Option<u64>,
    filter: Option<BodyFilter>,
    /// How long it has waited for the origin to send, and not for its reader or the scheduler.
    pub waited: Duration,
    /// When the wait for the next frame began. A wait that is abandoned and resumed is the same one.
    silent_since: Option<Instant>,
    /// The address that is to blame if it breaks off.
    pub(super) sender: Option<Arc<Health>>,
    pub(super) monitor: Option<Arc<OriginMonitor>>,
    pub(super) charge: Option<Charge>,
    pub(super) pacer: Arc<Pacer>,
    read_timeout: Duration,
}

impl ReplyBody {
    /// Makes it an error for the body to end after exactly `length` bytes.
    pub fn distrust_end_at(&mut self, length: u64) {
        self.distrusted_end = Some(length);
    }

    /// The next bytes, never empty, or `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        let (claim, offset) = (self.claim.clone(), self.offset);
        self.next_on(|| Claim::joint_demand(claim.as_slice(), offset))
            .await
    }

    /// All the bytes, unless there are more than `limit`.
    pub async fn collect(&mut self, limit: usize) -> Result<Option<Bytes>, Error> {
        let mut all = Vec::new();
        while all.len() <= limit {
            match self.next().await? {
                Some(bytes) => all.extend_from_slice(&bytes),
                None => return Ok(Some(all.into())),
            }
        }
        Ok(None)
    }

    /// Tells the monitor of the wait only as far as the link may be to blame for it. A body without
    /// a length may be made as it is sent, and a long silence is an origin that hangs.
    async fn await_frame(
        &mut self,
        since: Instant,
        demand: impl Fn() -> TransferDemand,
    ) -> Option<hyper::Result<Frame<Bytes>>> {
        if self.pacer.is_limited() && self.incoming.size_hint().exact().is_some() {
            let _waiting = self.pacer.wait_for_socket(&demand());
            if let Ok(frame) = timeout_at(since + LONGEST_LINK_WAIT, self.incoming.frame()).await {
                return frame;
            }
        }
        self.incoming.frame().await
    }

    async fn next_frame(
        &mut self,
        demand: impl Fn() -> TransferDemand,
    ) -> Result<Option<Frame<Bytes>>, Error> {
        let frame = match self.incoming.frame().now_or_never() {
            Some(frame) => frame,
            None => {
                let since = *self.silent_since.get_or_insert_with(Instant::now);
                let time_limit = self.read_timeout.saturating_sub(since.elapsed());
                timeout(time_limit, self.await_frame(since, demand))
                    .await
                    .map_err(|_| Error::Timeout)?
            }
        };
        if let Some(since) = self.silent_since.take() {
            self.waited += since.elapsed();
            if let (Some(Ok(_)), Some(monitor)) = (&frame, &self.monitor)
                && since.elapsed() >= SIGN_OF_LIFE
            {
                monitor.note_bytes();
            }
        }
        frame
            .transpose()
            .map_err(|error| Error::Broken(root_cause(&error).to_string().into()))
    }

    /// As [`Self::next`], on the given `demand`. Nothing is lost if the wait is abandoned.
    pub async fn next_on(
        &mut self,
        demand: impl Fn() -> TransferDemand,
    ) -> Result<Option<Bytes>, Error> {
        loop {
            match &mut self.filter {
                Some(BodyFilter::Gunzip(gunzip)) => {
                    if let Some(bytes) = gunzip.pull()? {
                        return Ok(Some(bytes));
                    }
                }
                Some(BodyFilter::Slice(wanted)) if self.offset >= wanted.end => return Ok(None),
                _ => {}
            }
            let start = self.offset;
            match (self.next_paced(&demand).await?, &mut self.filter) {
                (Some(bytes), Some(BodyFilter::Gunzip(gunzip))) => gunzip.push(bytes),
                (None, Some(BodyFilter::Gunzip(gunzip))) => return gunzip.finish(),
                (Some(mut bytes), Some(BodyFilter::Slice(wanted))) => {
                    if self.offset > wanted.start {
                        bytes.truncate((wanted.end.min(self.offset) - start) as usize);
                        bytes.advance(wanted.start.saturating_sub(start) as usize);
                        return Ok(Some(bytes));
                    }
                }
                (next, _) => return Ok(next),
            }
        }
    }

    /// The next bytes as they crossed the link.
    async fn next_paced(
        &mut self,
        demand: impl Fn() -> TransferDemand,
    ) -> Result<Option<Bytes>, Error> {
        while self.unpaced.is_empty() {
            if let Some(charge) = &mut self.charge
                && !self.incoming.is_end_stream()
            {
                let remaining = self.incoming.size_hint().exact();
                charge.keep_ahead(self.offset, remaining).await?;
            }
            let frame = self.next_frame(&demand).await;
            if let Some(charge) = &mut self.charge {
                match &frame {
                    Ok(Some(frame)) => {
                        charge.on_read(frame.data_ref().map_or(0, Bytes::len) as u64)
                    }
                    Ok(None) | Err(_) => charge.on_end(),
                }
            }
            if let (Err(_), Some(sender)) = (&frame, &self.sender) {
                sender.note_failure();
            }
            let Some(frame) = frame? else {
                return if self.distrusted_end == Some(self.offset) {
                    Err(Error::BadReply(
                        "a 200 that may contain only the requested range",
                    ))
                } else {
                    Ok(None)
                };
            };
            self.unpaced = frame.into_data().unwrap_or_default();
            self.pacer
                .metrics
                .origin_bytes
                .inc_by(self.unpaced.len() as u64);
        }
        let (here, to_come) = (self.unpaced.len(), self.incoming.size_hint().lower());
        let granted = match (here as u64)
            .saturating_add(to_come)
            .saturating_sub(self.prepaid)
        {
            0 => {
                self.prepaid -= here as u64;
                here
            }
            unpaid => {
                self.pacer
                    .take(unpaid.min(here as u64) as usize, demand)
                    .await
            }
        };
        self.offset += granted as u64;
        Ok(Some(self.unpaced.split_to(granted)))
    }
}
