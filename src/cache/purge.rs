//! Removes objects on request.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::object::{Object, ObjectRecord, RetireReason};
use super::{Cache, CacheKey};
use crate::geometry::Block;
use crate::ids::{ObjectId, TitleId};
use crate::source::Error;
use crate::time::Time;

/// What a purge removed.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Purged {
    pub objects: u64,
    /// Their stored bytes, to within a block each.
    pub bytes: u64,
}

impl std::ops::AddAssign for Purged {
    fn add_assign(&mut self, other: Self) {
        self.objects += other.objects;
        self.bytes += other.bytes;
    }
}

impl Cache {
    /// Removes the object under `key`, which puts its other variants out of reach too.
    pub(super) async fn purge_key(&self, key: &CacheKey) -> Result<Purged, Error> {
        let entry = self.table.entry(key).await?;
        let mut current = entry.object.write();
        entry.purges.fetch_add(1, Relaxed);
        entry.unmergeable.set(false);
        let Some(object) = current.take() else {
            return Ok(Purged::default());
        };
        let bytes = self
            .buffer
            .count_with_store(&object.stored, Block(0)..object.end())
            * object.geometry().block_size();
        self.table.retire(&entry, &object, RetireReason::Purged);
        Ok(Purged {
            objects: 1,
            bytes: bytes.min(object.length().unwrap_or(u64::MAX)),
        })
    }

    /// Drops the object under `key` once its readers have finished.
    pub async fn discard(&self, key: &CacheKey) {
        if let Ok(Some(object)) = self.table.entry(key).await.map(|entry| entry.current()) {
            self.table.supersede(&object);
        }
    }

    /// The same for objects that are known only by their ids.
    pub async fn discard_all(self: Arc<Self>, objects: Vec<ObjectId>) {
        let cache = self.clone();
        let keys = tokio::task::spawn_blocking(move || {
            let key = |id| {
                let in_use = cache.table.get(id).map(|entry| entry.key.clone());
                in_use.or_else(|| Some(cache.inventory().stored_head(id)?.0))
            };
            objects.into_iter().filter_map(key).collect::<Vec<_>>()
        });
        for key in keys.await.unwrap_or_default() {
            self.discard(&key).await;
        }
    }

    /// As [`Self::discard`], unless the origin sent or confirmed it within `age`. Tells whether it is gone.
    pub async fn discard_if_older(&self, key: &CacheKey, age: Duration) -> bool {
        let object = self
            .table
            .entry(key)
            .await
            .ok()
            .and_then(|entry| entry.current());
        let is_old = |object: &Arc<Object>| {
            object
                .latest_head()
                .is_some_and(|head| Time::now() - head.freshness.born > age)
        };
        object
            .filter(is_old)
            .map(|object| self.table.supersede(&object))
            .is_some()
    }

    /// The title that the object under `key` is stored with.
    pub async fn title_of(&self, key: &CacheKey) -> Option<TitleId> {
        Some(
            self.table
                .entry(key)
                .await
                .ok()?
                .current()?
                .placement()
                .title,
        )
    }

    /// Removes the object under `key` and all its variants, for good.
    pub async fn purge(self: &Arc<Self>, key: CacheKey) -> io::Result<Purged> {
        let object = self
            .table
            .entry(&key)
            .await
            .map_err(io::Error::other)?
            .current();
        if object.is_some_and(|object| !object.selector.is_empty()) {
            let is_variant = move |other: &CacheKey, _| {
                (other.scope(), other.target()) == (key.scope(), key.target())
            };
            return self.purge_where(is_variant).await;
        }
        let purged = self.purge_key(&key).await.map_err(io::Error::other)?;
        self.eviction.flush().await?;
        Ok(purged)
    }

    /// Removes every object whose key and title `is_selected` picks. It reads every stored head.
    pub async fn purge_where(
        self: &Arc<Self>,
        is_selected: impl Fn(&CacheKey, TitleId) -> bool + Send + 'static,
    ) -> io::Result<Purged> {
        let mut purged = Purged::default();
        let mut in_memory = Vec::new();
        for entry in self.table.all() {
            let title = entry
                .current()
                .map_or(entry.key.id.into(), |object| object.placement().title);
            in_memory.extend(is_selected(&entry.key, title).then(|| entry.key.clone()));
        }
        for key in in_memory {
            purged += self.purge_key(&key).await.map_err(io::Error::other)?;
        }
        self.eviction.flush().await?;

        let (sender, mut on_disk) = mpsc::channel(256);
        let cache = self.clone();
        let scan = tokio::task::spawn_blocking(move || {
            cache.store.for_each_description(|description| {
                if let Ok(record) = serde_json::from_slice::<ObjectRecord>(description) {
                    let key = CacheKey::from_text(&cache.store, record.key);
                    if is_selected(&key, record.placement.title) {
                        let _cancelled = sender.blocking_send(key);
                    }
                }
            })
        });
        while let Some(key) = on_disk.recv().await {
            purged += self.purge_key(&key).await.map_err(io::Error::other)?;
        }
        scan.await??;
        self.eviction.flush().await?;
        Ok(purged)
    }
}
