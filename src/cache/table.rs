//! The keys that are in use, each with its current object. All others are known only to the disk.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use crossbeam_queue::SegQueue;
use parking_lot::RwLock;
use tokio::sync::OnceCell;

use super::expiring_flag::ExpiringFlag;
use super::object::{Object, ObjectRecord, RetireReason};
use super::{CacheKey, EvictionManager};
use crate::id_map::{IdMap, shrink_if_sparse};
use crate::ids::ObjectId;
use crate::source::Error;
use crate::store::{Access, Store, StoredObject};
use crate::time::Time;

/// Each sweep looks at so many entries, besides those that have lost their objects.
const SWEPT: usize = 1024;

/// A request to the origin that has ended.
pub struct FinishedFetch {
    pub began: Time,
    pub ended: Time,
    pub failure: Option<Error>,
}

pub struct TableEntry {
    pub key: CacheKey,
    loaded: OnceCell<()>,
    pub object: RwLock<Option<Arc<Object>>>,
    /// Held by the one request that is asking the origin, so that the others can use its answer.
    /// It has the last fetch that was made under this lock.
    pub fetch_lock: Arc<tokio::sync::Mutex<Option<FinishedFetch>>>,
    /// Replies could not be stored: to anonymous requests, and to those with credentials.
    pub uncacheable: [ExpiringFlag; 2],
    /// Replies could not be combined, so each request needs all its bytes from one.
    pub unmergeable: ExpiringFlag,
    /// The file is still being written, so a guessed lifetime does not hold.
    pub growing: ExpiringFlag,
    /// A range got a 200 without a length, which is safe to believe only if none is asked for.
    pub rangeless: ExpiringFlag,
    /// Counts purges, so that a reply asked for before one is not stored after it.
    pub purges: AtomicU64,
    used: AtomicBool,
}

impl TableEntry {
    fn new(key: CacheKey) -> Self {
        Self {
            key,
            loaded: OnceCell::new(),
            object: RwLock::default(),
            fetch_lock: Arc::default(),
            uncacheable: Default::default(),
            unmergeable: ExpiringFlag::default(),
            growing: ExpiringFlag::default(),
            rangeless: ExpiringFlag::default(),
            purges: AtomicU64::new(0),
            used: AtomicBool::new(false),
        }
    }

    pub fn current(&self) -> Option<Arc<Object>> {
        self.object.read().clone()
    }

    /// Whether each request needs all its bytes from one reply.
    pub fn is_indivisible(&self) -> bool {
        self.unmergeable.holds() || self.growing.holds()
    }

    /// Whether a new entry would say the same.
    fn is_blank(&self) -> bool {
        let mut flags =
            self.uncacheable
                .iter()
                .chain([&self.unmergeable, &self.growing, &self.rangeless]);
        self.object.read().is_none() && !flags.any(ExpiringFlag::holds)
    }

    /// Whether nothing but the table refers to this entry or its object.
    fn is_idle(self: &Arc<Self>) -> bool {
        Arc::strong_count(self) == 1
            && self
                .object
                .read()
                .as_ref()
                .is_none_or(|object| Arc::strong_count(object) == 1)
    }
}

pub struct ObjectTable {
    entries: IdMap<ObjectId, Arc<TableEntry>>,
    /// The order in which entries are considered for removal.
    clock: SegQueue<ObjectId>,
    /// How many objects have been retired since the last sweep.
    retired: AtomicUsize,
    limit: usize,
    store: Arc<Store>,
    eviction: Arc<EvictionManager>,
}

impl ObjectTable {
    pub fn new(limit: usize, store: Arc<Store>, eviction: Arc<EvictionManager>) -> Self {
        Self {
            entries: IdMap::default(),
            clock: SegQueue::new(),
            retired: AtomicUsize::new(0),
            limit,
            store,
            eviction,
        }
    }

    pub fn get(&self, id: ObjectId) -> Option<Arc<TableEntry>> {
        self.entries.get(&id).map(|entry| entry.clone())
    }

    /// The entry for `id`, if it says what the disk has.
    pub fn loaded(&self, id: ObjectId) -> Option<Arc<TableEntry>> {
        self.get(id).filter(|entry| entry.loaded.initialized())
    }

    pub fn all(&self) -> Vec<Arc<TableEntry>> {
        self.entries.iter().map(|entry| entry.clone()).collect()
    }

    fn get_or_insert(&self, key: &CacheKey) -> Arc<TableEntry> {
        if let Some(entry) = self.get(key.id) {
            if !entry.used.load(Relaxed) {
                entry.used.store(true, Relaxed);
            }
            return entry;
        }
        self.make_room();
        let entry = self.entries.entry(key.id).or_insert_with(|| {
            self.clock.push(key.id);
            Arc::new(TableEntry::new(key.clone()))
        });
        entry.clone()
    }

    /// Removes entries that lead to nothing: some, or all after a large purge. Scattered over the
    /// heap, they keep far more of it from being handed back than they take.
    pub fn sweep(&self) {
        let count = SWEPT + 16 * self.retired.swap(0, Relaxed);
        for _ in 0..count.min(self.clock.len()) {
            self.look_at_next(|entry| entry.is_blank());
        }
        shrink_if_sparse(&self.entries);
    }

    /// Removes idle entries by the second-chance rule, doing a bounded amount of work.
    fn make_room(&self) {
        for _ in 0..16 {
            if self.clock.len() < self.limit {
                return;
            }
            self.look_at_next(|entry| !entry.used.swap(false, Relaxed));
        }
    }

    /// Removes the entry under the clock's hand if it is idle and `is_spare`, and moves the hand on.
    fn look_at_next(&self, is_spare: impl FnOnce(&TableEntry) -> bool) {
        let goes = |_: &_, entry: &Arc<TableEntry>| is_spare(entry) && entry.is_idle();
        if let Some(id) = self.clock.pop()
            && self.entries.remove_if(&id, goes).is_none()
        {
            self.clock.push(id);
        }
    }

    /// The entry for `key`, with whatever the disk has for it. In the rare case that two keys
    /// share an id, its object may belong to the other.
    pub async fn entry(&self, key: &CacheKey) -> Result<Arc<TableEntry>, Error> {
        let entry = self.get_or_insert(key);
        if !entry.loaded.initialized() {
            Box::pin(entry.loaded.get_or_try_init(|| self.load(&entry))).await?;
        }
        Ok(entry)
    }

    async fn load(&self, entry: &TableEntry) -> Result<(), Error> {
        let loaded = match self.store.load(entry.key.id, Access::Cached) {
            Ok(loaded) => loaded,
            Err(_) => self.load_from_disk(entry.key.id).await?,
        };
        *entry.object.write() = loaded.and_then(|(stored, description)| {
            let record: ObjectRecord = serde_json::from_slice(&description).ok()?;
            let key = CacheKey::from_text(&self.store, record.key.clone());
            Some(Arc::new(Object::new(
                key,
                stored,
                record,
                self.eviction.clone(),
            )))
        });
        Ok(())
    }

    async fn load_from_disk(
        &self,
        id: ObjectId,
    ) -> Result<Option<(Arc<StoredObject>, Bytes)>, Error> {
        let store = self.store.clone();
        let loading = tokio::task::spawn_blocking(move || {
            store.load(id, Access::Blocking).or_else(|_| {
                store.shed_files();
                store.load(id, Access::Blocking)
            })
        });
        loading
            .await
            .ok()
            .and_then(Result::ok)
            .ok_or(Error::Exhausted)
    }

    /// Makes the key of `object` lead to nothing, if it still leads there.
    pub fn supersede(&self, object: &Arc<Object>) {
        if let Some(entry) = self.get(object.key.id) {
            let mut current = entry.object.write();
            if let Some(old) = current.take_if(|current| Arc::ptr_eq(current, object)) {
                self.retire(&entry, &old, RetireReason::Superseded);
            }
        }
    }

    /// Call this with the entry's object locked, so that no successor is stored before it.
    pub fn retire(&self, entry: &Arc<TableEntry>, object: &Object, why: RetireReason) {
        self.eviction.retire(object, why);
        self.retired.fetch_add(1, Relaxed);
        // Until the head is deleted, only the entry keeps it from being loaded again.
        let entry = entry.clone();
        self.store.after(move || drop(entry));
    }
}
