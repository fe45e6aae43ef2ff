//! A node's name in its fleet. It is the same after a restart, and another for a copy of the cache folder.
//!
//! The name follows from the folder and its inode. A copy of a whole disk has the same, so each process
//! also marks its name in Redis, and the younger of two that find each other's mark takes a new one.

use std::sync::Arc;

use parking_lot::Mutex;

use super::Redis;
use crate::cache::{Cache, StateFile};
use crate::time::Time;

pub struct Identity {
    cache: Arc<Cache>,
    /// This process's own. It sorts by when the process began.
    pub mark: String,
    /// The name, and whether this process has marked it.
    name: Mutex<(String, bool)>,
}

impl Identity {
    /// Blocks.
    pub fn load(cache: Arc<Cache>) -> Self {
        let variant: String = cache.state(StateFile::Node).read_json().unwrap_or_default();
        Self {
            mark: format!("{:020} {:016x}", Time::now().0, fastrand::u64(..)),
            name: Mutex::new((cache.name_in_place(&variant), false)),
            cache,
        }
    }

    pub fn name(&self) -> String {
        self.name.lock().0.clone()
    }

    /// Marks the name in the hash at `key`, or gives it up to an older process.
    pub async fn assert(&self, redis: &Redis, key: &str) -> anyhow::Result<()> {
        let (name, has_marked) = self.name.lock().clone();
        let found: Option<String> = redis.ask(redis::cmd("HGET").arg(key).arg(&name)).await?;
        if has_marked && found.as_ref().is_some_and(|mark| *mark < self.mark) {
            tracing::warn!(
                "another node has a copy of this cache directory, so this node takes a new name in the fleet"
            );
            self.cache.state(StateFile::Node).write_json(&self.mark);
            *self.name.lock() = (self.cache.name_in_place(&self.mark), false);
        } else if found.as_ref() != Some(&self.mark) {
            redis
                .ask::<()>(redis::cmd("HSET").arg(key).arg(&name).arg(&self.mark))
                .await?;
            self.name.lock().1 = true;
        }
        Ok(())
    }
}
