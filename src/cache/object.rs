//! One origin resource in one version.

use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use super::fill::Fill;
use super::head::Head;
use super::lately::Lately;
use super::rules::{Selector, Validator};
use super::{Keeper, Key, Placement};
use crate::geometry::{Block, Geometry};
use crate::media::Timing;
use crate::origin::Resolved;
use crate::store::Stored;

/// How many web origins an object keeps headers for.
const MAX_HEADS: usize = 8;

/// What is stored beside an object's blocks, as JSON.
#[derive(Serialize, Deserialize)]
pub struct Record {
    pub key: String,
    pub status: u16,
    pub validator: Option<Validator>,
    pub selector: Selector,
    pub placement: Placement,
    pub timing: Option<Timing>,
    pub heads: Vec<Head>,
}

/// Why an object is no longer the one that its key leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retirement {
    /// Its readers may finish. Its blocks go when the last of them does.
    Superseded,
    /// Its blocks go at once.
    Purged,
}

pub struct Object {
    pub key: Key,
    pub stored: Arc<Stored>,
    pub status: StatusCode,
    /// Without one, all its bytes have to come from the reply that made it.
    pub validator: Option<Validator>,
    pub selector: Selector,
    /// Changed only by the keeper.
    pub placement: Mutex<Placement>,
    pub timing: Mutex<Option<Timing>>,
    /// When it may next be looked into for its timing.
    pub survey_after: AtomicU64,
    /// Most recently confirmed last.
    heads: RwLock<Vec<Arc<Head>>>,
    pub fills: Mutex<Vec<Arc<Fill>>>,
    pub resolved: Resolved,
    /// The origin sends all of it, whatever range is asked for. Some do so only on their own miss.
    pub ignores_ranges: Lately,
    /// How many viewings and readers want its buffered blocks kept.
    pub holds: AtomicUsize,
    pub retirement: OnceLock<Retirement>,
    keeper: Arc<Keeper>,
}

impl Object {
    pub fn new(key: Key, stored: Arc<Stored>, record: Record, keeper: Arc<Keeper>) -> Self {
        Self {
            key,
            stored,
            status: StatusCode::from_u16(record.status).unwrap_or(StatusCode::BAD_GATEWAY),
            validator: record.validator,
            selector: record.selector,
            placement: Mutex::new(record.placement),
            timing: Mutex::new(record.timing),
            survey_after: AtomicU64::new(if record.timing.is_some_and(|timing| timing.is_exact) {
                u64::MAX
            } else {
                0
            }),
            heads: RwLock::new(record.heads.into_iter().map(Arc::new).collect()),
            fills: Mutex::default(),
            resolved: Resolved::default(),
            ignores_ranges: Lately::default(),
            holds: AtomicUsize::new(0),
            retirement: OnceLock::new(),
            keeper,
        }
    }

    pub fn description(&self) -> Bytes {
        let record = Record {
            key: self.key.text().into(),
            status: self.status.as_u16(),
            validator: self.validator.clone(),
            selector: self.selector.clone(),
            placement: self.placement(),
            timing: *self.timing.lock(),
            heads: self
                .heads
                .read()
                .iter()
                .map(|head| Head::clone(head))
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

    pub fn geometry(&self) -> Geometry {
        self.stored.geometry()
    }

    pub fn length(&self) -> Option<u64> {
        self.stored.length()
    }

    /// The block after its last.
    pub fn end(&self) -> Block {
        self.geometry().end(self.length())
    }

    /// Whether a part of it can be fetched alone.
    pub fn is_seekable(&self) -> bool {
        self.validator.is_some() && !self.ignores_ranges.holds()
    }

    pub fn is_retired(&self) -> bool {
        self.retirement.get().is_some()
    }

    pub fn head_for(&self, request: &HeaderMap) -> Option<Arc<Head>> {
        self.heads
            .read()
            .iter()
            .rev()
            .find(|head| head.suits(request))
            .cloned()
    }

    pub fn latest_head(&self) -> Option<Arc<Head>> {
        self.heads.read().last().cloned()
    }

    pub fn add_head(&self, head: Arc<Head>) {
        let mut heads = self.heads.write();
        heads.retain(|old| !old.is_for_same_origin(&head));
        if heads.len() == MAX_HEADS {
            heads.remove(0);
        }
        heads.push(head);
    }

    pub fn update_heads(&self, update: impl Fn(&mut Head)) {
        self.heads
            .write()
            .iter_mut()
            .for_each(|head| update(Arc::make_mut(head)));
    }
}

impl Drop for Object {
    fn drop(&mut self) {
        self.keeper.release(self);
    }
}
