//! One origin resource in one version.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::expiring_flag::ExpiringFlag;
use super::fill::Fill;
use super::head::{ResponseHead, web_origin};
use super::rules::{Audience, Validator, VarySelector};
use super::sharing::{Sharing, is_document};
use super::{CacheKey, CacheRequest, EvictionManager};
use crate::geometry::{Block, Geometry};
use crate::media::Timing;
use crate::media::live::LiveDetector;
use crate::origin::ResolvedRedirect;
use crate::store::StoredObject;
use crate::title::Placement;

/// How many web origins an object keeps headers for.
const MAX_HEADS: usize = 8;

/// What is stored beside an object's blocks, as JSON.
#[derive(Serialize, Deserialize)]
pub struct ObjectRecord {
    pub key: String,
    pub status: u16,
    pub validator: Option<Validator>,
    pub selector: VarySelector,
    pub placement: Placement,
    pub timing: Option<Timing>,
    pub heads: Vec<ResponseHead>,
    #[serde(default)]
    pub sharing: Option<Sharing>,
}

/// Why an object is no longer the one that its key leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RetireReason {
    /// Its readers may finish. Its blocks go when the last of them does.
    Superseded,
    /// Its blocks go at once.
    Purged,
}

pub struct Object {
    pub key: CacheKey,
    pub stored: Arc<StoredObject>,
    pub status: StatusCode,
    /// Without one, all its bytes have to come from the reply that made it.
    pub validator: Option<Validator>,
    pub selector: VarySelector,
    /// Changed only by the eviction manager.
    pub placement: Mutex<Placement>,
    pub timing: Mutex<Option<Timing>>,
    /// Most recently confirmed last.
    heads: RwLock<SmallVec<[Arc<ResponseHead>; 1]>>,
    pub sharing: RwLock<Sharing>,
    /// A digest of the credentials that the origin last gave it to.
    pub fetched_with: AtomicU64,
    /// Held by the one request that is finding out whether an anonymous request gets it.
    pub probing: tokio::sync::Mutex<()>,
    /// That could not be found out.
    pub is_unclear: ExpiringFlag,
    /// The origin has refused to confirm it, so no request goes ahead without its answer.
    pub is_disputed: ExpiringFlag,
    /// It was modified just as it was fetched, and has not been looked at since.
    pub may_grow: AtomicBool,
    /// Set if it may be a broadcast.
    pub detector: Option<Box<Mutex<LiveDetector>>>,
    pub fills: Mutex<Vec<Arc<Fill>>>,
    pub resolved: ResolvedRedirect,
    /// The origin sends all of it, whatever range is asked for. Some do so only on their own miss.
    pub ignores_ranges: ExpiringFlag,
    /// How many viewings and readers want its buffered blocks kept.
    pub pins: AtomicUsize,
    /// Whether the buffer has ever had a block of it. If not, the buffer's lock need not be taken.
    pub was_buffered: AtomicBool,
    pub retire_reason: OnceLock<RetireReason>,
    eviction: Arc<EvictionManager>,
}

impl Object {
    pub fn new(
        key: CacheKey,
        stored: Arc<StoredObject>,
        record: ObjectRecord,
        eviction: Arc<EvictionManager>,
    ) -> Self {
        let status = StatusCode::from_u16(record.status).unwrap_or(StatusCode::BAD_GATEWAY);
        let sharing = record.sharing.unwrap_or_else(|| {
            let is_document = |head: &ResponseHead| {
                is_document(key.path(), status, &head.headers, stored.length())
            };
            Sharing::unrecorded(record.heads.iter().any(is_document), &record.heads)
        });
        Self {
            key,
            stored,
            status,
            sharing: RwLock::new(sharing),
            fetched_with: AtomicU64::new(0),
            probing: tokio::sync::Mutex::default(),
            is_unclear: ExpiringFlag::default(),
            is_disputed: ExpiringFlag::default(),
            may_grow: AtomicBool::new(false),
            detector: None,
            validator: record.validator,
            selector: record.selector,
            placement: Mutex::new(record.placement),
            timing: Mutex::new(record.timing),
            heads: RwLock::new(record.heads.into_iter().map(Arc::new).collect()),
            fills: Mutex::default(),
            resolved: ResolvedRedirect::default(),
            ignores_ranges: ExpiringFlag::default(),
            pins: AtomicUsize::new(0),
            was_buffered: AtomicBool::new(false),
            retire_reason: OnceLock::new(),
            eviction,
        }
    }

    pub fn description(&self) -> Bytes {
        let record = ObjectRecord {
            key: self.key.text().into(),
            status: self.status.as_u16(),
            validator: self.validator.clone(),
            selector: self.selector.clone(),
            placement: self.placement(),
            timing: *self.timing.lock(),
            sharing: Some(self.sharing.read().clone()),
            heads: self
                .heads
                .read()
                .iter()
                .map(|head| ResponseHead::clone(head))
                .collect(),
        };
        serde_json::to_vec(&record)
            .expect("a record has only strings as keys")
            .into_boxed_slice()
            .into()
    }

    pub fn placement(&self) -> Placement {
        *self.placement.lock()
    }

    /// Whether it is a stream that is only passed on, and so is not kept once its transfer ends.
    pub fn is_broadcast(&self) -> bool {
        self.detector.is_some() && self.placement().is_passing
    }

    pub fn audience(&self) -> Audience {
        self.sharing.read().audience
    }

    pub fn geometry(&self) -> Geometry {
        self.stored.geometry()
    }

    pub fn length(&self) -> Option<u64> {
        self.stored.length()
    }

    /// The block after its last.
    pub fn end(&self) -> Block {
        self.stored.end()
    }

    /// Whether a part of it can be fetched alone.
    pub fn is_seekable(&self) -> bool {
        self.validator.is_some() && !self.ignores_ranges.holds()
    }

    /// Whether `block` is in memory or on disk.
    pub fn has(&self, block: Block) -> bool {
        self.eviction.buffer().get(&self.stored, block).is_some() || self.stored.has(block)
    }

    /// Whether all that `request` wants of it is here.
    pub fn has_span(&self, request: &CacheRequest) -> bool {
        let wanted = self.geometry().blocks(&request.span(self.length()));
        let count = wanted.end - wanted.start;
        self.stored.count(wanted.clone()) == count
            || self
                .eviction
                .buffer()
                .count_with_store(&self.stored, wanted)
                == count
    }

    /// Whether the first bytes that `request` wants of it are here.
    pub fn has_start_of(&self, request: &CacheRequest) -> bool {
        let span = request.span(self.length());
        span.is_empty() || self.has(self.geometry().block(span.start))
    }

    /// Whether `block` is here or on its way. `fills` are its own, locked.
    pub fn has_or_expects(&self, fills: &[Arc<Fill>], block: Block) -> bool {
        fills.iter().any(|fill| fill.expected().contains(&block)) || self.has(block)
    }

    pub fn is_retired(&self) -> bool {
        self.retire_reason.get().is_some()
    }

    pub fn head_for(&self, request: &HeaderMap) -> Option<Arc<ResponseHead>> {
        self.head_for_origin(web_origin(request))
    }

    pub fn head_for_origin(&self, web_origin: Option<&str>) -> Option<Arc<ResponseHead>> {
        self.heads
            .read()
            .iter()
            .rev()
            .find(|head| head.suits(web_origin))
            .cloned()
    }

    pub fn latest_head(&self) -> Option<Arc<ResponseHead>> {
        self.heads.read().last().cloned()
    }

    pub fn add_head(&self, head: Arc<ResponseHead>) {
        let mut heads = self.heads.write();
        heads.retain(|old| !old.is_for_same_origin(&head));
        if heads.len() == MAX_HEADS {
            heads.remove(0);
        }
        heads.push(head);
    }

    pub fn update_heads(&self, update: impl Fn(&mut ResponseHead)) {
        for head in self.heads.write().iter_mut().map(Arc::make_mut) {
            update(head);
        }
    }
}

impl Drop for Object {
    fn drop(&mut self) {
        self.eviction.release(self);
    }
}
