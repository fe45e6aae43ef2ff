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
use rustix::fs::fstat;
use tokio::sync::oneshot;

use super::access::{Access, Stamp};
use super::folder::FileName;
use super::head::{HeadFile, StateFile};
use super::{Disk, StoredObject, folder};
use crate::fatal::exit_on_panic;
use crate::geometry::Block;
use crate::ids::{ObjectId, SegmentId, Version};
use crate::source::CacheFile;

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
    RemoveState(StateFile),
    Call(Box<dyn FnOnce() + Send>),
    Measure(Box<dyn FnOnce(FreeSpace) + Send>),
    Sync(oneshot::Sender<io::Result<()>>),
}

/// What the folder's file system can still take.
pub struct FreeSpace {
    pub bytes: u64,
    /// How many more segments it has inodes for, as a share of those that there are.
    pub segments: f64,
}

struct Writer {
    disk: Arc<Disk>,
    /// Shards with deletions that may not be durable.
    unsynced: BTreeSet<PathBuf>,
    failed_at: Option<Instant>,
    warned_at: Option<Instant>,
    /// A write has found no room since the free space was last measured.
    was_full: bool,
}

/// Starts the thread. It ends when the sender is dropped.
pub fn spawn(disk: Arc<Disk>) -> mpsc::Sender<WriteJob> {
    let (sender, jobs) = mpsc::channel();
    let writer = Writer {
        disk,
        unsynced: BTreeSet::new(),
        failed_at: None,
        warned_at: None,
        was_full: false,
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
                let mut result = self.write(&stored, block, &data);
                if result.as_ref().is_err_and(folder::is_out_of_files) {
                    self.disk.open_files.shed();
                    result = self.write(&stored, block, &data);
                }
                done(stored.has(block));
                result?;
            }
            WriteJob::Describe(stored) if stored.has_files() => {
                self.write_head(&stored)?;
                stored.drop_description();
            }
            WriteJob::Describe(_) => {}
            WriteJob::Evict(segment) => {
                self.delete_segment(segment);
                let (object, version) = (segment.object, segment.version);
                if self
                    .disk
                    .index
                    .segments_of(object, Some(version))
                    .is_empty()
                {
                    self.unlist(object, version);
                }
            }
            WriteJob::Unlist(object, version) => self.unlist(object, version),
            WriteJob::Remove(object, version) => {
                match version {
                    Some(version) => self.unlist(object, version),
                    None => self.delete(self.disk.folder.path(FileName::Head(object))),
                }
                for segment in self.disk.index.segments_of(object, version) {
                    self.delete_segment(segment);
                }
                self.unsynced.insert(self.disk.folder.shard(object));
            }
            WriteJob::State(file, bytes) => {
                self.disk.folder.upgrade()?;
                file.write(&self.disk.folder, &bytes)?;
            }
            WriteJob::RemoveState(file) => self.delete(file.path(&self.disk.folder)),
            WriteJob::Measure(done) => done(self.free_space()?),
            WriteJob::Call(done) => done(),
            WriteJob::Sync(done) => drop(done.send(self.sync())),
        }
        Ok(())
    }

    fn write(&mut self, stored: &StoredObject, block: Block, data: &[u8]) -> io::Result<()> {
        if self.disk.has_undeleted.load(Relaxed) {
            return Ok(());
        } else if stored.has(block) {
            // An earlier attempt may have got no further.
            return self.write_head(stored);
        }
        self.disk.folder.upgrade()?;
        let place = stored.place(block);
        let (file, before) = match self.open_segment(stored, place.segment)? {
            Some((file, before)) => {
                place.write(&file, data)?;
                (file, before)
            }
            None => (self.create_segment(stored, block, data)?, Stamp::default()),
        };
        stored.note_block(place, (before, Stamp::of(&fstat(&file)?)));
        self.write_head(stored)?;
        stored.drop_description();
        Ok(())
    }

    /// A segment's file and its stamp, unless it is missing or someone has cut it.
    fn open_segment(
        &self,
        stored: &StoredObject,
        id: SegmentId,
    ) -> io::Result<Option<(File, Stamp)>> {
        if !stored.has_file(id.index) {
            return Ok(None);
        }
        let path = self.disk.folder.path(FileName::Segment(id));
        match File::options().write(true).open(path) {
            Ok(file) => {
                let (stat, present) = (fstat(&file)?, stored.present(id.index));
                if stat.st_size as u64 >= stored.least_file_length(id.index, present) {
                    return Ok(Some((file, Stamp::of(&stat))));
                }
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(error),
        }
        stored.forget(id.index);
        Ok(None)
    }

    /// Starts a new file with a block.
    fn create_segment(&self, stored: &StoredObject, block: Block, data: &[u8]) -> io::Result<File> {
        let place = stored.place(block);
        let path = self.disk.folder.path(FileName::Segment(place.segment));
        // Whatever took the segment may have taken the head too.
        if !self.disk.index.claim(place.segment) {
            stored.set_listed(false);
            folder::remove(&path)?;
        }
        let file = File::create_new(&path).or_else(|_| {
            self.disk.folder.make_shard(stored.id)?;
            folder::remove(&path)?;
            File::create_new(&path)
        })?;
        place.write_first(&file, stored.file_length(block), data)?;
        stored.note_file(place.segment.index);
        Ok(file)
    }

    fn write_head(&self, stored: &StoredObject) -> io::Result<()> {
        let Some((head, replaces)) = stored.take_unwritten_head() else {
            return Ok(());
        };
        // Losing the head of a large object to a power cut would lose all its blocks.
        let durable = replaces && head.length > stored.geometry().block_size();
        let folder = &self.disk.folder;
        let path = folder.path(FileName::Head(stored.id));
        let written = folder
            .upgrade()
            .and_then(|()| folder.replace(&path, &head.encode(), durable));
        written.inspect_err(|_| stored.set_listed(false))
    }

    fn unlist(&mut self, object: ObjectId, version: Version) {
        let head = HeadFile::read(&self.disk.folder, object, Access::Blocking).unwrap_or(None);
        // A head that cannot be read goes too: losing it is safe, and keeping it may not be.
        if head.is_none_or(|head| head.version == version) {
            self.delete(self.disk.folder.path(FileName::Head(object)));
        }
        self.disk
            .live(object, version)
            .inspect(|stored| stored.set_listed(false));
        self.disk.index.set_whole(object, version, false);
        self.disk.losses.note(object);
    }

    fn delete_segment(&mut self, id: SegmentId) {
        self.disk
            .live(id.object, id.version)
            .inspect(|stored| _ = stored.forget(id.index));
        self.disk.index.remove(id);
        self.delete(self.disk.folder.path(FileName::Segment(id)));
        self.disk.losses.note(id.object);
    }

    fn delete(&mut self, path: PathBuf) {
        CacheFile::note_deletion();
        let result = folder::remove(&path);
        CacheFile::note_deletion();
        {
            let mut undeleted = self.disk.undeleted.lock();
            if result.is_ok() {
                undeleted.remove(&path);
            } else {
                undeleted.insert(path);
            }
            self.disk
                .has_undeleted
                .store(!undeleted.is_empty(), Relaxed);
        }
        if let Err(error) = result {
            self.fail(&error);
        }
    }

    /// A quota does not show in the file system's figures, so a failed write counts for more.
    fn free_space(&mut self) -> io::Result<FreeSpace> {
        let (bytes, inodes) = self.disk.folder.free_space()?;
        let was_full = mem::take(&mut self.was_full);
        // A segment may need a second inode for its head.
        let share = |inodes| (inodes / 2) as f64 / self.disk.index.len().max(1) as f64;
        Ok(FreeSpace {
            bytes: if was_full {
                0
            } else {
                bytes.unwrap_or(u64::MAX)
            },
            segments: inodes.map_or(f64::INFINITY, share),
        })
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
        self.was_full |= matches!(
            error.kind(),
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded
        );
        if folder::is_out_of_files(error) {
            self.disk.open_files.shed();
        }
        if self
            .warned_at
            .is_none_or(|at| at.elapsed() > Duration::from_secs(60))
        {
            self.warned_at = Some(Instant::now());
            tracing::warn!(
                "cannot write to the cache directory, so misses are served without being cached: {error}"
            );
        }
    }
}
