//! The keys that are in use, each with its current object. All others are known only to the disk.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use dashmap::DashMap;
use parking_lot::{Mutex, RwLock};
use tokio::sync::OnceCell;

use super::expiring_flag::ExpiringFlag;
use super::object::{Object, ObjectRecord, RetireReason};
use super::{CacheKey, EvictionManager};
use crate::ids::ObjectId;
use crate::source::Error;
use crate::store::Store;
use crate::time::Time;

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
    entries: DashMap<ObjectId, Arc<TableEntry>>,
    /// The order in which entries are considered for removal.
    clock: Mutex<VecDeque<ObjectId>>,
    limit: usize,
    store: Arc<Store>,
    eviction: Arc<EvictionManager>,
}

impl ObjectTable {
    pub fn new(limit: usize, store: Arc<Store>, eviction: Arc<EvictionManager>) -> Self {
        Self {
            entries: DashMap::new(),
            clock: Mutex::default(),
            limit,
            store,
            eviction,
        }
    }

    pub fn get(&self, id: ObjectId) -> Option<Arc<TableEntry>> {
        self.entries.get(&id).map(|entry| entry.clone())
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
        let mut clock = self.clock.lock();
        self.shrink(&mut clock);
        let entry = self.entries.entry(key.id).or_insert_with(|| {
            clock.push_back(key.id);
            Arc::new(TableEntry::new(key.clone()))
        });
        entry.clone()
    }

    /// Removes the entries that purges have left. Scattered over the heap, they keep far more of it
    /// from being handed back than they take.
    pub fn sweep(&self) {
        let is_spare = |_: &_, entry: &Arc<TableEntry>| entry.is_idle() && entry.is_blank();
        self.clock
            .lock()
            .retain(|id| self.entries.remove_if(id, is_spare).is_none());
    }

    /// Removes idle entries by the second-chance rule, doing a bounded amount of work.
    fn shrink(&self, clock: &mut VecDeque<ObjectId>) {
        for _ in 0..16 {
            let Some(id) = (clock.len() >= self.limit)
                .then(|| clock.pop_front())
                .flatten()
            else {
                return;
            };
            let is_spare = |_: &_, entry: &Arc<TableEntry>| {
                !entry.used.swap(false, Relaxed) && entry.is_idle()
            };
            if self.entries.remove_if(&id, is_spare).is_none() {
                clock.push_back(id);
            }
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
        let (store, id) = (self.store.clone(), entry.key.id);
        let loading = tokio::task::spawn_blocking(move || {
            store.load(id).or_else(|_| {
                store.shed_files();
                store.load(id)
            })
        });
        let Ok(Ok(loaded)) = loading.await else {
            return Err(Error::Exhausted);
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
        // Until the head is deleted, only the entry keeps it from being loaded again.
        let entry = entry.clone();
        self.store.after(move || drop(entry));
    }
}
