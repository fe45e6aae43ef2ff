//! Small files in the cache folder, in which the cache's callers keep state of their own.

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;

use crate::store::{StateFile, Store};

/// The cache knows nothing of its content, and only counts its room against the folder's size.
pub struct SavedState<'a> {
    store: &'a Store,
    file: StateFile,
    capacity: u64,
}

impl<'a> SavedState<'a> {
    pub(super) fn new(store: &'a Store, file: StateFile, capacity: u64) -> Self {
        Self {
            store,
            file,
            capacity,
        }
    }

    /// The most bytes that [`Self::write`] may be given.
    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    /// What was last written, or nothing if that is damaged. Blocks.
    pub fn read(&self) -> Vec<u8> {
        self.store.read_state(self.file)
    }

    /// Queues the file's new content for the disk.
    pub fn write(&self, bytes: Vec<u8>) {
        self.store.write_state(self.file, bytes);
    }

    /// `None` if the file is absent or damaged. Blocks.
    pub fn read_json<T: DeserializeOwned>(&self) -> Option<T> {
        serde_json::from_slice(&self.read()).ok()
    }

    /// Tells whether `value` fits. If not, the file stays as it was.
    pub fn write_json(&self, value: &impl Serialize) -> bool {
        let json = serde_json::to_vec(value).expect("state has only strings as keys");
        let fits = json.len() as u64 <= self.capacity;
        if fits {
            self.write(json);
        }
        fits
    }

    /// Waits until what has been queued is on disk, or has failed to get there.
    pub async fn written(&self) {
        let (done, written) = oneshot::channel();
        self.store.after(move || _ = done.send(()));
        let _writer_has_ended = written.await;
    }
}
