//! Ranged reads of objects: freshness, versions, shared fills, and carrying out the policy's verdicts.
//!
//! [`Cache::open`] finds or fetches the head of an object (`lookup`, `origin_fetch`), if the request may
//! have it (`permission`, `verify`). The [`ObjectHandle`] that it returns reads ranges (`reader`).
//! Missing blocks arrive by fills (`fill`, `transfer`),
//! wait in memory (`buffer`), and reach the disk if the policy agrees (`eviction`).

mod admitted;
mod adopt;
mod buffer;
mod decision;
mod eviction;
mod expiring_flag;
mod fill;
mod handle;
mod head;
mod inventory;
mod lookup;
mod object;
mod origin_fetch;
mod pass;
mod peek;
mod permission;
mod presence;
mod purge;
mod query;
mod reader;
mod request;
pub mod rules;
mod session;
mod sharing;
mod stale;
mod state;
mod stored_headers;
mod stream;
mod table;
mod terms;
mod transfer;
mod verify;
mod watch_progress;
mod whole;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::config::Settings;
use crate::geometry::{Block, Geometry};
use crate::media::ContentKind;
use crate::metrics::Metrics;
use crate::origin::{Origin, Reply};
use crate::source::CacheStatus;
use crate::store::{OpenError, Store};
use admitted::AdmittedViewers;
use buffer::Buffer;
use inventory::Inventory;
use rules::Lifetimes;
use state::SavedState;
use table::ObjectTable;

pub use crate::store::StateFile;
pub use eviction::EvictionManager;
#[cfg(feature = "workbench")]
pub use eviction::snapshot::Snapshot;
pub use handle::{BufferPin, ObjectHandle};
pub use inventory::{CachedTitle, CachedTrack};

pub use presence::Coverage;
pub use purge::Purged;
pub use reader::ReadMode;
pub use request::{CacheKey, CacheRequest, FetchSizes, Initiator};
pub use session::OriginSession;
pub use stored_headers::StoredHeaders;
pub use watch_progress::WatchProgress;
pub use whole::{WholeObject, WholeQuery};

/// While the data quota is low, so many blocks are read ahead: just enough to hide a round trip.
const THRIFTY_WINDOW: u64 = 2;

/// In bytes, under a quota.
const FIRST_METERED_WINDOW: u64 = 512 << 10;

/// What a request gets.
pub enum CacheAnswer {
    /// An object in the cache, or on its way there.
    Found(ObjectHandle),
    /// The origin's own reply, to be passed on.
    Relayed(Box<Reply>, CacheStatus),
    /// Nothing, since the request forbade asking the origin.
    NotCached,
}

/// Reads a lifetime from one block of content of some kind, for a reply whose headers state none.
/// The flag says that the block is all of the content.
pub type BodyLifetime = fn(ContentKind, &[u8], bool) -> Option<Duration>;

pub struct Cache {
    store: Arc<Store>,
    eviction: Arc<EvictionManager>,
    table: ObjectTable,
    buffer: Arc<Buffer>,
    metrics: Arc<Metrics>,
    pub admitted: AdmittedViewers,
    lifetimes: Lifetimes,
    body_lifetime: BodyLifetime,
    /// The read-ahead window, in blocks.
    window: u64,
    /// How many readers are waiting for the origin or being read ahead for.
    cold_readers: AtomicU64,
}

impl Cache {
    /// Opens the cache folder. Nothing is stored until [`EvictionManager::recover_usage`] has run.
    pub fn new(
        settings: &Settings,
        max_open_files: usize,
        body_lifetime: BodyLifetime,
        metrics: Arc<Metrics>,
    ) -> Result<Self, OpenError> {
        let own = &settings.cache;
        let geometry = Geometry::new(own.block_size.0);
        let store = Arc::new(Store::open(
            &own.dir,
            geometry,
            max_open_files,
            metrics.clone(),
        )?);
        let buffer = Arc::new(Buffer::new(own.memory.0, metrics.clone()));
        let eviction = Arc::new(EvictionManager::new(
            settings,
            store.clone(),
            buffer.clone(),
            metrics.clone(),
        ));
        Ok(Self {
            table: ObjectTable::new(own.max_loaded_objects, store.clone(), eviction.clone()),
            admitted: AdmittedViewers::new(store.clone()),
            lifetimes: Lifetimes {
                media: own.default_lifetime,
                error: own.error_lifetime,
                stale_if_error: own.stale_if_error,
            },
            window: own.read_ahead.0.div_ceil(own.block_size.0),
            cold_readers: AtomicU64::new(0),
            body_lifetime,
            eviction,
            store,
            buffer,
            metrics,
        })
    }

    pub fn key(&self, origin: &Origin, target: &str) -> CacheKey {
        CacheKey::new(&self.store, origin, target)
    }

    pub fn eviction(&self) -> &EvictionManager {
        &self.eviction
    }

    pub fn inventory(&self) -> Inventory<'_> {
        Inventory::new(&self.store, &self.eviction)
    }

    /// One of the files in which the cache's callers keep their own state across restarts.
    pub fn state(&self, file: StateFile) -> SavedState<'_> {
        SavedState::new(&self.store, file, self.eviction.room_for(file))
    }

    pub fn geometry(&self) -> Geometry {
        self.store.geometry()
    }

    /// Tells this cache folder from all others but its copies.
    pub fn name(&self) -> String {
        self.store.id("").to_string()
    }

    /// Differs for a copy too, unless that is of the whole disk, and for each `variant`. Blocks.
    pub fn name_in_place(&self, variant: &str) -> String {
        self.store
            .id(&format!("{} {variant}", self.store.place()))
            .to_string()
    }

    /// Gives file descriptors back, for when the process has run out.
    pub fn shed_files(&self) {
        self.store.shed_files();
    }

    /// Forgets the keys that lead to nothing. Called now and then.
    pub fn sweep(&self) {
        self.table.sweep();
        self.store.sweep();
    }

    /// Keeps at most so many segment files open from now on. Called every second.
    pub fn limit_files(&self, limit: usize) {
        self.store.limit_files(limit);
    }

    /// How many blocks to fetch ahead of a reader, who wants `at_least` so many bytes.
    /// In a crowd the window narrows, since blocks
    /// that the buffer drops before they are read would cross the link twice.
    fn window(&self, request: &CacheRequest, geometry: Geometry, at_least: u64) -> u64 {
        let usual = self.geometry().offset(Block(self.window));
        let wanted = geometry
            .block_after(
                request
                    .fetch_sizes
                    .map_or(usual, |fetch_sizes| fetch_sizes.window)
                    .max(at_least),
            )
            .0;
        let affordable = self.buffer.capacity()
            / geometry.block_size()
            / 2
            / self.cold_readers.load(Relaxed).max(1);
        // With less than two, a reader would wait a round trip for each block.
        affordable
            .min(wanted.max(if request.fetch_sizes.is_some() { 2 } else { 1 }))
            .min(self.within_quota(request, geometry))
            .max(1)
    }

    /// Narrows a `window` for a viewer who has `read` so many of the blocks that they `want` of a file.
    /// They may leave at any moment, and a quota is charged for all that has been asked for by then.
    /// What is fetched for a range that is read to its end is kept, so only a long one is a risk.
    fn ramp(&self, request: &CacheRequest, window: u64, read: u64, want: u64) -> u64 {
        let may_leave = request.initiator == Initiator::Viewer && request.placer.is_none();
        if may_leave && want > window && request.origin.pacer().quota.is_set() {
            let first = FIRST_METERED_WINDOW.div_ceil(self.geometry().block_size());
            window.min(read.max(first).max(2))
        } else {
            window
        }
    }

    /// The longest window that the quota allows, in blocks.
    fn within_quota(&self, request: &CacheRequest, geometry: Geometry) -> u64 {
        let quota = &request.origin.pacer().quota;
        let blocks = quota.largest_request() / geometry.block_size();
        if quota.is_short() {
            blocks.min(THRIFTY_WINDOW)
        } else {
            blocks
        }
    }
}
