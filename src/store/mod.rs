//! Segment files on disk, read through maps and guarded by checksums.
//!
//! The store keeps what it is told to keep and decides nothing. There is no index file: names are
//! derived from ids, so an object can be served before the folder has been scanned.
//! `docs/formats.md` describes the files and why a crash cannot corrupt them.

mod folder;
pub mod head;
mod losses;
mod object;
mod open;
mod recovery;
mod segment;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak, mpsc};

use bytes::Bytes;
use dashmap::DashMap;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::geometry::{Block, Geometry};
use crate::ids::{ObjectId, SegmentId, Version};
use crate::metrics::Metrics;
use folder::Folder;
use losses::LossCounters;
use open::OpenFiles;
use writer::WriteJob;

pub use folder::{FIXED_OVERHEAD, OpenError};
pub use head::StateFile;
pub use object::{ReadResult, StoredObject};
pub use recovery::Recovered;

/// What the store, its objects and its writer share.
struct Disk {
    folder: Folder,
    metrics: Arc<Metrics>,
    /// The segment files that exist.
    index: Mutex<BTreeSet<SegmentId>>,
    /// The objects in memory, which have to hear of changes to their files.
    live: DashMap<(ObjectId, Version), Weak<StoredObject>>,
    open_files: OpenFiles,
    losses: LossCounters,
    /// Files that could not be deleted. They are not loaded, and since their space is not free,
    /// nothing is written meanwhile.
    undeleted: Mutex<BTreeSet<PathBuf>>,
    /// Held while a block that failed its checksum is read again and dropped.
    condemning: Mutex<()>,
    /// Changes to the folder have been failing.
    failing: AtomicBool,
}

impl Disk {
    fn live(&self, object: ObjectId, version: Version) -> Option<Arc<StoredObject>> {
        let stored = self.live.get(&(object, version))?.clone();
        stored.upgrade()
    }
}

/// The cache folder. Changes are queued, and one thread makes them in order, so space is always
/// freed before it is used again.
pub struct Store {
    disk: Arc<Disk>,
    jobs: mpsc::Sender<WriteJob>,
}

impl Store {
    /// Opens or creates the folder, and locks it against other processes.
    pub fn open(
        path: &Path,
        geometry: Geometry,
        max_open_files: usize,
        metrics: Arc<Metrics>,
    ) -> Result<Self, OpenError> {
        let disk = Arc::new(Disk {
            folder: Folder::open(path, geometry)?,
            metrics,
            index: Mutex::default(),
            live: DashMap::new(),
            open_files: OpenFiles::new(max_open_files),
            losses: LossCounters::default(),
            undeleted: Mutex::default(),
            condemning: Mutex::default(),
            failing: AtomicBool::new(false),
        });
        let jobs = writer::spawn(disk.clone());
        Ok(Self { disk, jobs })
    }

    /// That of objects which ask for no other.
    pub fn geometry(&self) -> Geometry {
        self.disk.folder.geometry
    }

    /// The id under which `key` is stored. The folder's salt keeps clients from forcing collisions.
    pub fn id(&self, key: &str) -> ObjectId {
        ObjectId(xxhash_rust::xxh3::xxh3_64_with_seed(
            key.as_bytes(),
            self.disk.folder.salt,
        ))
    }

    pub fn losses(&self) -> &LossCounters {
        &self.disk.losses
    }

    /// False for a while after a change to the folder has failed.
    pub fn is_writable(&self) -> bool {
        !self.disk.failing.load(Relaxed)
    }

    /// A new version of an object. Nothing reaches the disk before its first block does.
    pub fn create(
        &self,
        id: ObjectId,
        geometry: Geometry,
        length: Option<u64>,
    ) -> Arc<StoredObject> {
        StoredObject::create(&self.disk, id, geometry, length)
    }

    /// The stored version of an object, and its description. Blocks.
    pub fn load(&self, id: ObjectId) -> io::Result<Option<(Arc<StoredObject>, Bytes)>> {
        StoredObject::load(&self.disk, id)
    }

    /// Scans the folder, deletes what a crash left incomplete, and reports the rest. It must
    /// return before any block is written. Blocks.
    pub fn recover(&self, found: impl FnMut(Recovered)) {
        recovery::recover(&self.disk, found);
    }

    /// Calls `found` with the description of each stored object. Blocks.
    pub fn for_each_description(&self, found: impl FnMut(&[u8])) -> io::Result<()> {
        recovery::for_each_description(&self.disk, found)
    }

    /// A stored object's description and length. Blocks.
    pub fn description(&self, id: ObjectId) -> Option<(Bytes, u64)> {
        head::HeadFile::read(&self.disk.folder, id)
            .ok()?
            .map(|head| (head.description, head.length))
    }

    /// The bytes last given to [`Self::write_state`], or none if they are damaged. Blocks.
    pub fn read_state(&self, file: StateFile) -> Vec<u8> {
        file.read(&self.disk.folder).unwrap_or_default()
    }

    pub fn write_state(&self, file: StateFile, bytes: Vec<u8>) {
        self.queue(WriteJob::State(file, bytes));
    }

    /// Stores a block, then tells `done` whether that worked.
    pub fn write(
        &self,
        stored: Arc<StoredObject>,
        block: Block,
        data: Bytes,
        done: impl FnOnce(bool) + Send + 'static,
    ) {
        self.queue(WriteJob::Write(stored, block, data, Box::new(done)));
    }

    /// Sets what is stored beside an object's blocks: its key, headers and the like.
    pub fn describe(&self, stored: &Arc<StoredObject>, description: Bytes) {
        if stored.set_description(description) {
            self.queue(WriteJob::Describe(stored.clone()));
        }
    }

    pub fn evict(&self, segment: SegmentId) {
        self.queue(WriteJob::Evict(segment));
    }

    /// Hides a version from [`Self::load`]. Whoever has it can still read its blocks.
    pub fn unlist(&self, object: ObjectId, version: Version) {
        self.queue(WriteJob::Unlist(object, version));
    }

    /// Deletes one version of an object, or all of them.
    pub fn remove(&self, object: ObjectId, version: Option<Version>) {
        self.queue(WriteJob::Remove(object, version));
    }

    /// Calls `done` once all changes queued so far are made.
    pub fn after(&self, done: impl FnOnce() + Send + 'static) {
        self.queue(WriteJob::Call(Box::new(done)));
    }

    /// Waits until all changes queued so far are made and every deletion is durable.
    pub async fn sync(&self) -> io::Result<()> {
        let (done, result) = oneshot::channel();
        self.queue(WriteJob::Sync(done));
        result.await.map_err(io::Error::other)?
    }

    /// Closes half of the open segment files, for when the process is out of descriptors.
    pub fn shed_files(&self) {
        self.disk.open_files.shed();
    }

    pub fn limit_files(&self, limit: usize) {
        self.disk.open_files.set_limit(limit);
    }

    fn queue(&self, job: WriteJob) {
        self.disk.metrics.pending_writes.inc();
        self.jobs.send(job).expect("the writer outlives the store");
    }
}
