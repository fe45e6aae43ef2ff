//! Segment files on disk, sent from the page cache and guarded by checksums.
//!
//! The store keeps what it is told to keep and decides nothing. There is no index file: names are
//! derived from ids, so an object can be served before the folder has been scanned.
//! `docs/formats.md` describes the files and why a crash cannot corrupt them.

mod access;
mod folder;
pub mod head;
mod index;
mod losses;
mod object;
mod open;
mod recovery;
mod segment;
mod space;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Weak, mpsc};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::geometry::{Block, Geometry};
use crate::id_map::{IdMap, shrink_if_sparse};
use crate::ids::{ObjectId, SegmentId, Version};
use crate::metrics::Metrics;
use crate::source::CacheFile;
use folder::{FileName, Folder};
use head::HeadFile;
use index::Index;
use losses::LossCounters;
use open::OpenFiles;
use writer::WriteJob;

pub use access::Access;
pub use folder::OpenError;
pub use head::StateFile;
pub use object::{ReadResult, StoredObject};
pub use recovery::{Filer, Recovered};
pub use space::AllocationUnit;
pub use writer::FreeSpace;

/// What the store, its objects and its writer share.
struct Disk {
    folder: Folder,
    metrics: Arc<Metrics>,
    index: Index,
    /// The scan has ended, so the index has every file.
    is_scanned: AtomicBool,
    /// The objects in memory, which have to hear of changes to their files.
    live: IdMap<(ObjectId, Version), Weak<StoredObject>>,
    open_files: OpenFiles,
    losses: LossCounters,
    /// Files that could not be deleted. They are not loaded, and since their space is not free,
    /// nothing is written meanwhile.
    undeleted: Mutex<BTreeSet<PathBuf>>,
    has_undeleted: AtomicBool,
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

    fn is_scanned(&self) -> bool {
        self.is_scanned.load(Acquire)
    }

    fn is_undeleted(&self, name: FileName) -> bool {
        self.has_undeleted.load(Relaxed) && self.undeleted.lock().contains(&self.folder.path(name))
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
            index: Index::default(),
            is_scanned: AtomicBool::new(false),
            live: IdMap::default(),
            open_files: OpenFiles::new(max_open_files),
            losses: LossCounters::default(),
            undeleted: Mutex::default(),
            has_undeleted: AtomicBool::new(false),
            condemning: Mutex::default(),
            failing: AtomicBool::new(false),
        });
        CacheFile::prepare();
        let jobs = writer::spawn(disk.clone());
        Ok(Self { disk, jobs })
    }

    /// That of objects which ask for no other.
    pub fn geometry(&self) -> Geometry {
        self.disk.folder.geometry
    }

    pub fn allocation_unit(&self) -> AllocationUnit {
        self.disk.folder.unit
    }

    /// The id under which `key` is stored. The folder's salt keeps clients from forcing collisions.
    pub fn id(&self, key: &str) -> ObjectId {
        ObjectId(xxhash_rust::xxh3::xxh3_64_with_seed(
            key.as_bytes(),
            self.disk.folder.salt,
        ))
    }

    /// Tells where the folder is: copying it changes this, and renaming it does not. Blocks.
    pub fn place(&self) -> String {
        self.disk.folder.place()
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

    /// The stored version of an object, and its description.
    pub fn load(
        &self,
        id: ObjectId,
        access: Access,
    ) -> io::Result<Option<(Arc<StoredObject>, Bytes)>> {
        if self.disk.is_scanned() && self.disk.index.segments_of(id, None).is_empty() {
            return Ok(None);
        }
        StoredObject::load(&self.disk, id, access)
    }

    /// Whether an object that is not in memory had all its blocks when it was last looked at.
    pub fn was_whole(&self, id: ObjectId) -> bool {
        self.disk.index.is_whole(id)
    }

    /// Whether a version of an object has all its blocks, as far as is known without a look at the disk.
    pub fn is_whole(&self, id: ObjectId, version: Version) -> bool {
        match self.disk.live(id, version) {
            Some(stored) => stored.is_whole(),
            None => self.was_whole(id),
        }
    }

    /// Scans the folder, and hands its objects to `found` in batches. That has to pass each to
    /// [`Self::claim`] or [`Self::evict_unclaimed`]. Blocks.
    pub fn scan<F: Filer>(&self, filer: &F, mut found: impl FnMut(Vec<Recovered<F::Filing>>)) {
        for shard in self.disk.folder.shards() {
            found(recovery::scan_shard(&self.disk, &shard, filer));
        }
        self.disk.is_scanned.store(true, Release);
    }

    /// Calls `found` with about the charge of each segment, in a fraction of a scan's time. Blocks.
    pub fn for_each_charge(&self, found: impl FnMut(u64)) {
        recovery::for_each_charge(&self.disk, found);
    }

    /// Takes over an object that the scan has `found`, and deletes its stray files. Nothing must have
    /// been queued for it since the start.
    pub fn claim<T>(&self, found: &Recovered<T>) {
        for id in &found.segments {
            self.disk.index.claim(*id);
            self.disk
                .index
                .set_whole(id.object, id.version, found.is_whole);
        }
        for id in &found.strays {
            self.evict(*id);
        }
        if found.segments.is_empty() {
            self.remove(found.id, None);
        }
    }

    /// Takes over the files of an object ahead of the scan, and returns those that nobody had claimed.
    pub fn claim_early(&self, stored: &StoredObject) -> Vec<SegmentId> {
        self.disk.index.claim_all(stored.id, stored.version)
    }

    /// Deletes whatever the scan has `found` of an object that was claimed early, and was not among that.
    pub fn evict_unclaimed<T>(&self, found: &Recovered<T>) {
        for id in found.segments.iter().chain(&found.strays) {
            if self.disk.index.claim(*id) {
                self.evict(*id);
            }
        }
    }

    /// Calls `found` with the description of each stored object. Blocks.
    pub fn for_each_description(&self, found: impl FnMut(&[u8])) -> io::Result<()> {
        recovery::for_each_description(&self.disk, found)
    }

    /// A stored object's description and length. Blocks.
    pub fn description(&self, id: ObjectId) -> Option<(Bytes, u64)> {
        HeadFile::read(&self.disk.folder, id, Access::Blocking)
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

    pub fn remove_state(&self, file: StateFile) {
        self.queue(WriteJob::RemoveState(file));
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

    /// Tells `done` what the disk has free once all changes queued so far are made.
    pub fn measure(&self, done: impl FnOnce(FreeSpace) + Send + 'static) {
        self.queue(WriteJob::Measure(Box::new(done)));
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

    /// Keeps at most `limit` segment files open from now on. Called every second.
    pub fn limit_files(&self, limit: usize) {
        self.disk.open_files.review(limit);
    }

    /// Hands back the memory of tables that have emptied.
    pub fn sweep(&self) {
        shrink_if_sparse(&self.disk.live);
    }

    fn queue(&self, job: WriteJob) {
        self.disk.metrics.pending_writes.inc();
        self.jobs.send(job).expect("the writer outlives the store");
    }
}
