//! Small requests that find out whether the origin sends what is cached: to an anonymous request, to
//! another viewer, or a moment later.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode, header};
use tokio::time::sleep;

use super::fill::lease_sources;
use super::head::ResponseHead;
use super::object::Object;
use super::origin_fetch::WIND_DOWN;
use super::permission::{Permission, SHORT_LIFETIME};
use super::query::range_header;
use super::rules::{Audience, ReplyRange, Validator};
use super::{Cache, CacheRequest, ObjectHandle};
use crate::config::Access;
use crate::link::quota::Spending;
use crate::media::manifest::MAX_MANIFEST_SIZE;
use crate::origin::{ClientRequest, OriginRequest, Reply, ResolvedRedirect, offer_gzip};
use crate::source::{CacheStatus, Error, Forward, Outcome};
use crate::time::Time;

/// Media without a validator is the same if its length and so many of its first bytes are.
const SAMPLE_SIZE: u64 = 4096;

/// The longest document that is compared.
const LONGEST_DOCUMENT: u64 = MAX_MANIFEST_SIZE as u64;

/// One comparison of a cached object with what the origin sends.
pub(super) struct Verification<'a> {
    pub cache: &'a Arc<Cache>,
    pub object: &'a Arc<Object>,
    pub head: &'a Arc<ResponseHead>,
    /// The request that it is made for.
    pub request: &'a Arc<CacheRequest>,
}

impl Verification<'_> {
    /// Does what can be done for a request that `lacks` permission without fetching the object for it.
    /// If that takes a request in its own name, `status` says so.
    pub async fn seek(&self, mut lacks: Permission, status: &mut CacheStatus) -> Permission {
        let (object, head) = (self.object, self.head);
        if lacks == Permission::NeedsProbe {
            self.probe_audience().await;
            lacks = object
                .permission(head, self.request)
                .without_probe(object, head);
        }
        // Media that has no validator cannot be checked by a conditional request.
        if lacks == Permission::NeedsCheck
            && object.validator.is_none()
            && !head.headers.contains_key(header::ETAG)
            && matches!(
                self.compare(&self.request.incoming, true).await,
                Ok(Some(_))
            )
        {
            self.request.note_granted(object);
            self.cache.admitted.note(self.request, object);
            *status = CacheStatus::forwarded(Outcome::Revalidated, Forward::Request, None);
            return Permission::Granted;
        }
        lacks
    }

    /// Learns whether an anonymous request gets the object, unless somebody just has.
    async fn probe_audience(&self) {
        let object = self.object;
        let _only_one = object.probing.lock().await;
        let before = object.audience().at(Time::now(), &self.head.freshness);
        if matches!(before, Audience::Everyone(_) | Audience::Members) || object.is_unclear.holds()
        {
            return;
        }
        let stranger = self.request.incoming.anonymous(object.key.target());
        // An origin that gives strangers only a preview would answer a condition with 304.
        match self.compare(&stranger, !object.is_seekable()).await {
            Ok(Some(headers)) => {
                object.update_heads(|head| head.complete_from(&headers));
                object.sharing.write().audience = Audience::Everyone(Time::now());
            }
            Ok(None) => {
                object.sharing.write().audience = Audience::Members;
                self.request.note_guarded(object);
                if matches!(before, Audience::Anonymous(_)) {
                    // Strangers may be reading it, so members start a copy of their own.
                    self.cache.table.supersede(object);
                }
            }
            Err(_) => return object.is_unclear.set(!self.request.origin.is_offline()),
        }
        self.cache.eviction.describe(object);
    }

    /// Probes after the viewing's earlier probes, unless one of those has shown its title to be guarded.
    async fn probe_in_turn(&self) {
        let _turn = match self.request.session.get() {
            Some(session) => Some(session.probing.lock().await),
            None => None,
        };
        if !self.request.is_in_guarded_title() {
            self.probe_audience().await;
        }
    }

    /// Ends the guessed lifetime of a file that is still being written.
    async fn check_growth(&self) {
        if matches!(self.compare(&self.request.incoming, true).await, Ok(None))
            && let Some(entry) = self.cache.table.get(self.object.key.id)
        {
            entry.growing.set(true);
        }
    }

    /// The headers of the origin's reply, if it answers `asker` with the object. An error means that
    /// this is unknown.
    async fn compare(
        &self,
        asker: &ClientRequest,
        is_conditional: bool,
    ) -> Result<Option<HeaderMap>, Error> {
        let (object, head) = (self.object, self.head);
        if object.is_compared_whole(head) {
            return self.compare_whole(asker).await;
        }
        let length = object.length().ok_or(Error::Changed)?;
        let mut headers = asker.plain_headers();
        let etag = head.headers.get(header::ETAG);
        if let Some(etag) = etag.filter(|_| is_conditional) {
            headers.insert(header::IF_NONE_MATCH, etag.clone());
        }
        if object.sharing.read().is_document && object.validator.is_none() {
            offer_gzip(&mut headers, true);
        } else if object.validator.is_some() {
            headers.insert(
                header::RANGE,
                range_header(length.max(1) - 1, length.max(1)),
            );
        } else {
            headers.insert(header::RANGE, range_header(0, SAMPLE_SIZE));
        }
        let mut reply = self.send(asker, &headers).await?;
        let portion = ReplyRange::of(reply.status, &reply.headers, reply.length);
        let is_same = match (reply.status.as_u16(), portion) {
            (304, _) => etag.is_some() && head.is_confirmed_by(&reply.headers, false),
            (200 | 206, Ok(portion)) if portion.total.is_none_or(|total| total == length) => {
                let trusts_date = self.request.origin.settings.trust_length_and_date;
                match &object.validator {
                    Some(own) => Validator::of(&reply.headers, trusts_date).as_ref() == Some(own),
                    None if object.sharing.read().is_document => false,
                    None => portion.start == 0 && self.has_same_start(&mut reply, length).await?,
                }
            }
            _ => false,
        };
        let headers = std::mem::take(&mut reply.headers);
        reply.discard();
        Ok(is_same.then_some(headers))
    }

    async fn compare_whole(&self, asker: &ClientRequest) -> Result<Option<HeaderMap>, Error> {
        let own = self.cached_bytes(LONGEST_DOCUMENT + 1).await?;
        let mut headers = asker.plain_headers();
        offer_gzip(&mut headers, true);
        let mut reply = self.send(asker, &headers).await?;
        reply.decompress();
        let location = self.head.headers.get(header::LOCATION);
        if reply.status != self.object.status
            || reply.headers.get(header::LOCATION) != location
            || own.len() as u64 > LONGEST_DOCUMENT
        {
            reply.discard();
            return Ok(None);
        }
        let is_same = reply.body.collect(own.len()).await? == Some(own);
        Ok(is_same.then_some(reply.headers))
    }

    async fn has_same_start(&self, reply: &mut Reply, length: u64) -> Result<bool, Error> {
        let own = self.cached_bytes(SAMPLE_SIZE.min(length)).await?;
        let mut theirs = Vec::new();
        while theirs.len() < own.len()
            && let Some(bytes) = reply.body.next().await?
        {
            theirs.extend_from_slice(&bytes);
        }
        Ok(theirs.starts_with(&own))
    }

    /// Up to `count` bytes from the object's start, if they are here or on their way.
    async fn cached_bytes(&self, count: u64) -> Result<Bytes, Error> {
        let (cache, object) = (self.cache, self.object);
        let leases = lease_sources(cache, object, self.request, false).unwrap_or_default();
        let handle = ObjectHandle::new(
            cache,
            self.request,
            object.clone(),
            self.head.clone(),
            leases,
        );
        match object.length() {
            Some(length) if !handle.is_expected(&(0..count.min(length))) => Err(Error::Changed),
            _ => handle.bytes(0..count).await,
        }
    }

    async fn send(&self, asker: &ClientRequest, headers: &HeaderMap) -> Result<Reply, Error> {
        let _speculating = self
            .request
            .session
            .get()
            .map(|own| own.begin_speculation());
        let (origin, resolved) = (&self.request.origin, ResolvedRedirect::default());
        let request = OriginRequest {
            method: &Method::GET,
            target: &asker.target,
            headers,
            spending: Spending::Check,
        };
        let reply = origin.read(&request, &resolved).await?;
        let failure = Error::Status(reply.status);
        if failure.is_transient() && reply.status != self.object.status {
            reply.discard();
            return Err(failure);
        }
        Ok(reply)
    }
}

/// Finds out what later viewers of `object` would have to wait for. Called when `request` has had
/// its reply, since some origins allow a client only one connection.
pub(super) fn verify_in_background(
    cache: &Arc<Cache>,
    object: &Arc<Object>,
    request: &Arc<CacheRequest>,
) {
    let Some(head) = object.latest_head() else {
        return;
    };
    let settings = &request.origin.settings;
    // Only media that is known to be guarded shows that its viewer was let in.
    let may_admit = settings.access_grace.is_some()
        && !object.sharing.read().is_document
        && object.fetched_with.load(Relaxed) == request.credentials();
    let needs_probe = settings.effective_access() == Access::Auto
        && object.audience().at(Time::now(), &head.freshness) == Audience::Untested
        && head.kind(&object.key).is_played()
        && (head.freshness.lifetime() > SHORT_LIFETIME
            || head.freshness.is_only_a_guess()
            || may_admit)
        && request.may_ask_ahead()
        && !request.is_in_guarded_title();
    let may_grow = object.may_grow.swap(false, Relaxed);
    if !(needs_probe || may_grow) || object.is_retired() || object.status != StatusCode::OK {
        return;
    }
    let (cache, object, request) = (cache.clone(), object.clone(), request.clone());
    cache.metrics.fills.inc();
    tokio::spawn(async move {
        let verification = Verification {
            cache: &cache,
            object: &object,
            head: &head,
            request: &request,
        };
        if may_grow {
            verification.check_growth().await;
        }
        if needs_probe {
            sleep(WIND_DOWN).await;
            verification.probe_in_turn().await;
            if may_admit {
                cache.admitted.note(&request, &object);
            }
        }
        cache.metrics.fills.dec();
    });
}
