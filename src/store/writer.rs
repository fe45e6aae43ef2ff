//! The one thread that changes the cache folder.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::mem;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::oneshot;

use super::head::{HeadFile, StateFile};
use super::{Disk, StoredObject, folder, segment};
use crate::fatal::exit_on_panic;
use crate::geometry::Block;
use crate::ids::{ObjectId, SegmentId, Version};

/// How long to leave a full or failing disk alone.
const REST: Duration = Duration::from_secs(1);

pub enum WriteJob {
    Write(
        Arc<StoredObject>,
        Block,
        Bytes,
        Box<dyn FnOnce(bool) + Send>,
    ),
    Describe(Arc<StoredObject>),
    Evict(SegmentId),
    Unlist(ObjectId, Version),
    Remove(ObjectId, Option<Version>),
    State(StateFile, Vec<u8>),
    Call(Box<dyn FnOnce() + Send>),
    Sync(oneshot::Sender<io::Result<()>>),
}

struct Writer {
    disk: Arc<Disk>,
    /// Shards with deletions that may not be durable.
    unsynced: BTreeSet<PathBuf>,
    failed_at: Option<Instant>,
    warned_at: Option<Instant>,
}

/// Starts the thread. It ends when the sender is dropped.
pub fn spawn(disk: Arc<Disk>) -> mpsc::Sender<WriteJob> {
    let (sender, jobs) = mpsc::channel();
    let writer = Writer {
        disk,
        unsynced: BTreeSet::new(),
        failed_at: None,
        warned_at: None,
    };
    let thread = thread::Builder::new().name("strata-writer".into());
    thread
        .spawn(move || exit_on_panic("the store's writer", || writer.run(&jobs)))
        .expect("a thread can be started");
    sender
}

impl Writer {
    fn run(mut self, jobs: &mpsc::Receiver<WriteJob>) {
        loop {
            match jobs.recv_timeout(REST) {
                Ok(job) => {
                    if let Err(error) = self.perform(job) {
                        self.fail(&error);
                    }
                    self.disk.metrics.pending_writes.dec();
                }
                Err(mpsc::RecvTimeoutError::Timeout) => {}
                Err(mpsc::RecvTimeoutError::Disconnected) => return,
            }
            if self.failed_at.take_if(|at| at.elapsed() >= REST).is_some() {
                self.disk.failing.store(false, Relaxed);
                let undeleted = self.disk.undeleted.lock().clone();
                undeleted.into_iter().for_each(|path| self.delete(path));
            }
        }
    }

    fn perform(&mut self, job: WriteJob) -> io::Result<()> {
        match job {
            WriteJob::Write(stored, block, data, done) => {
                let result = self.write(&stored, block, &data);
                done(stored.has(block));
                result?;
            }
            WriteJob::Describe(stored) if !stored.segments().is_empty() => {
                self.write_head(&stored)?
            }
            WriteJob::Describe(_) => {}
            WriteJob::Evict(segment) => {
                self.delete_segment(segment);
                if self
                    .segments_of(segment.object, Some(segment.version))
                    .is_empty()
                {
                    self.unlist(segment.object, segment.version);
                }
            }
            WriteJob::Unlist(object, version) => self.unlist(object, version),
            WriteJob::Remove(object, version) => {
                match version {
                    Some(version) => self.unlist(object, version),
                    None => self.delete(self.disk.folder.head(object)),
                }
                for segment in self.segments_of(object, version) {
                    self.delete_segment(segment);
                }
                self.unsynced.insert(self.disk.folder.shard(object));
            }
            WriteJob::State(file, bytes) => file.write(&self.disk.folder, &bytes)?,
            WriteJob::Call(done) => done(),
            WriteJob::Sync(done) => drop(done.send(self.sync())),
        }
        Ok(())
    }

    fn write(&mut self, stored: &StoredObject, block: Block, data: &[u8]) -> io::Result<()> {
        if stored.has(block) || !self.disk.undeleted.lock().is_empty() {
            return Ok(());
        }
        let place = stored.place(block);
        place.write(&self.segment_file(stored, place.segment)?, data)?;
        stored.note_block(place);
        self.write_head(stored)
    }

    /// Opens a segment's file, or starts a new one if it is missing or someone has cut it.
    fn segment_file(&self, stored: &StoredObject, id: SegmentId) -> io::Result<File> {
        let path = self.disk.folder.segment(id);
        if let Some(expected) = stored.existing_file_length(id.index) {
            match File::options().write(true).open(&path) {
                Ok(file) if file.metadata()?.len() == expected => return Ok(file),
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => drop(stored.forget(id.index)),
            }
        }
        // Whatever took the segment may have taken the head too.
        if !self.disk.index.lock().insert(id) {
            stored.set_listed(false);
            folder::remove(&path)?;
        }
        let length = stored.file_length(id.index);
        let file = segment::create(&path, length).or_else(|_| {
            self.disk.folder.make_shard(id.object)?;
            folder::remove(&path)?;
            segment::create(&path, length)
        })?;
        stored.note_file(id.index, length);
        Ok(file)
    }

    fn write_head(&self, stored: &StoredObject) -> io::Result<()> {
        let Some((head, replaces)) = stored.take_unwritten_head() else {
            return Ok(());
        };
        // Losing the head of a large object to a power cut would lose all its blocks.
        let durable = replaces && head.length > stored.geometry().block_size();
        let folder = &self.disk.folder;
        let written = folder.replace(&folder.head(stored.id), &head.encode(), durable);
        written.inspect_err(|_| stored.set_listed(false))
    }

    fn unlist(&mut self, object: ObjectId, version: Version) {
        let head = HeadFile::read(&self.disk.folder, object).unwrap_or(None);
        // A head that cannot be read goes too: losing it is safe, and keeping it may not be.
        if head.is_none_or(|head| head.version == version) {
            self.delete(self.disk.folder.head(object));
        }
        self.disk
            .live(object, version)
            .inspect(|stored| stored.set_listed(false));
        self.disk.losses.note(object);
    }

    fn segments_of(&self, object: ObjectId, version: Option<Version>) -> Vec<SegmentId> {
        let (first, last) = version.map_or((Version(0), Version(u32::MAX)), |v| (v, v));
        let id = |version, index| SegmentId {
            object,
            version,
            index,
        };
        let index = self.disk.index.lock();
        index
            .range(id(first, 0)..=id(last, u32::MAX))
            .copied()
            .collect()
    }

    fn delete_segment(&mut self, id: SegmentId) {
        self.disk
            .live(id.object, id.version)
            .inspect(|stored| _ = stored.forget(id.index));
        self.disk.index.lock().remove(&id);
        self.delete(self.disk.folder.segment(id));
        self.disk.losses.note(id.object);
    }

    fn delete(&mut self, path: PathBuf) {
        match folder::remove(&path) {
            Ok(()) => _ = self.disk.undeleted.lock().remove(&path),
            Err(error) => {
                self.disk.undeleted.lock().insert(path);
                self.fail(&error);
            }
        }
    }

    fn sync(&mut self) -> io::Result<()> {
        if let Some(path) = self.disk.undeleted.lock().first() {
            return Err(io::Error::other(format!(
                "{} cannot be deleted",
                path.display()
            )));
        }
        let shards = mem::take(&mut self.unsynced);
        let shards = shards.iter().filter_map(|shard| File::open(shard).ok());
        shards.into_iter().try_for_each(|shard| shard.sync_all())
    }

    fn fail(&mut self, error: &io::Error) {
        self.disk.metrics.disk_errors.inc();
        self.disk.failing.store(true, Relaxed);
        self.failed_at.get_or_insert_with(Instant::now);
        if folder::is_out_of_files(error) {
            self.disk.open_files.shed();
        }
        if self
            .warned_at
            .is_none_or(|at| at.elapsed() > Duration::from_secs(60))
        {
            self.warned_at = Some(Instant::now());
            tracing::warn!("cannot write to the cache folder, so misses are only relayed: {error}");
        }
    }
}
