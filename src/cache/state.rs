//! Small files in the cache folder, in which the cache's callers keep state of their own.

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
}
