//! Scans of the whole cache folder. They change nothing, so the writer may run beside them.

use std::fs;
use std::io;
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::path::Path;
use std::thread;
use std::time::Duration;

use rustix::fs::{Advice, fadvise};

use super::access::Access;
use super::folder::{FileName, PAGE, is_out_of_files};
use super::head::{self, HeadFile};
use super::{Disk, segment};
use crate::geometry::Block;
use crate::ids::{ObjectId, SegmentId};

const HEADS_AT_ONCE: usize = 512;

/// What the scan found of one object. `T` is what the caller made of its head.
pub struct Recovered<T> {
    pub id: ObjectId,
    /// `None` if the head is missing or damaged.
    pub head: Option<T>,
    /// The segments that belong to the head, each with the disk space to charge for it.
    pub segments: Vec<(SegmentId, u64)>,
    /// The files that a crash has left behind, or that are cut.
    pub strays: Vec<SegmentId>,
    /// Whether it has all its segments, and they have no holes.
    pub(super) is_whole: bool,
}

/// strata's files in one shard, in the order of their inodes. That is about the order in which they
/// lie on the disk, whereas that of their names is random. Files with other names are left alone.
fn list(shard: &Path) -> io::Result<Vec<(FileName, fs::DirEntry)>> {
    let entries = match fs::read_dir(shard) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries?,
    };
    let mut files = Vec::new();
    for entry in entries {
        let entry = entry?;
        if let Some(name) = entry.file_name().to_str().and_then(FileName::parse) {
            files.push((name, entry));
        }
    }
    files.sort_unstable_by_key(|(_, entry)| entry.ino());
    Ok(files)
}

/// Waits out a lack of file descriptors, since a skipped file would be space that nobody counts.
fn with_retries<T: Default>(disk: &Disk, mut attempt: impl FnMut() -> io::Result<T>) -> T {
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(error) if is_out_of_files(&error) => thread::sleep(Duration::from_millis(100)),
            Err(error) => {
                disk.metrics.disk_errors.inc();
                tracing::warn!("cannot scan part of the cache folder: {error}");
                return T::default();
            }
        }
    }
}

/// Calls `found` with the space of each segment and a head of the usual size. It opens no file.
pub fn for_each_charge(disk: &Disk, mut found: impl FnMut(u64)) {
    for shard in disk.folder.shards() {
        for (name, entry) in with_retries(disk, || list(&shard)) {
            if let FileName::Segment(_) = name
                && let Ok(file) = entry.metadata()
            {
                found(segment::space(file.len()) + PAGE);
            }
        }
    }
}

/// Reads the heads of `objects`, in no order. Those that the page cache lacks are asked for in
/// batches, since a disk takes many times as long over reads that wait for each other.
fn read_heads(disk: &Disk, objects: &[ObjectId]) -> Vec<(ObjectId, Option<HeadFile>)> {
    let (folder, mut heads, mut cold) = (&disk.folder, Vec::new(), Vec::new());
    for batch in objects.chunks(HEADS_AT_ONCE) {
        for &id in batch {
            let file = folder.open_file(FileName::Head(id), Access::Blocking);
            match file.as_ref().map(|file| Access::Cached.read_all(file)) {
                Ok(Ok(bytes)) => heads.push((id, HeadFile::decode(&bytes))),
                _ => {
                    let _only_a_hint = file.map(|file| fadvise(file, 0, None, Advice::WillNeed));
                    cold.push(id);
                }
            }
        }
        for id in cold.drain(..) {
            let read = || HeadFile::read(folder, id, Access::Blocking);
            heads.push((id, with_retries(disk, read)));
        }
    }
    heads
}

/// A segment file's id, its length, and the bytes of disk that it takes.
type SegmentFile = (SegmentId, u64, u64);

pub fn scan_shard<T>(
    disk: &Disk,
    shard: &Path,
    parse: impl Fn(&HeadFile) -> Option<T>,
) -> Vec<Recovered<T>> {
    let (mut objects, mut files) = (Vec::new(), Vec::new());
    for (name, entry) in with_retries(disk, || list(shard)) {
        match name {
            FileName::Head(id) => objects.push(id),
            FileName::Segment(id) => {
                let sizes = entry.metadata().map(|own| (own.len(), own.blocks() * 512));
                let (length, allocated) = sizes.unwrap_or_default();
                files.push((id, length, allocated));
            }
        }
    }
    let mut heads = read_heads(disk, &objects);
    // Segments without a head count as those of a damaged one.
    heads.extend(files.iter().map(|(id, ..)| (id.object, None)));
    heads.sort_by_key(|(id, _)| *id);
    heads.dedup_by_key(|(id, _)| *id);
    files.sort_unstable();

    let mut rest = &files[..];
    let sort_out = |(id, head): (ObjectId, Option<HeadFile>)| {
        let own;
        (own, rest) = rest.split_at(rest.partition_point(|(file, ..)| file.object == id));
        let parsed = head.as_ref().and_then(&parse);
        sort_files(id, head.zip(parsed), own)
    };
    heads.into_iter().map(sort_out).collect()
}

/// Tells which of an object's `files` are whole and belong to its `head`.
fn sort_files<T>(id: ObjectId, head: Option<(HeadFile, T)>, files: &[SegmentFile]) -> Recovered<T> {
    let (head, parsed) = head.unzip();
    let (mut segments, mut strays, mut solid) = (Vec::new(), Vec::new(), 0);
    for &(segment, length, allocated) in files {
        let Some(head) = head.as_ref().filter(|head| head.version == segment.version) else {
            strays.push(segment);
            continue;
        };
        let bytes = head
            .geometry
            .segment_bytes(segment.index, Some(head.length));
        if length < segment::file_length(bytes.end - bytes.start) {
            strays.push(segment);
        } else {
            let charge = segment::space(length) + head::room_for(&head.description);
            segments.push((segment, charge));
            solid += u32::from(allocated >= length);
        }
    }
    let is_whole = head.is_some_and(|head| {
        let last = Block(head.geometry.end(Some(head.length)).0 - 1);
        solid > head.geometry.segment(last)
    });
    Recovered {
        id,
        head: parsed,
        segments,
        strays,
        is_whole,
    }
}

pub fn for_each_description(disk: &Disk, mut found: impl FnMut(&[u8])) -> io::Result<()> {
    for shard in disk.folder.shards() {
        let heads = list(&shard)?
            .into_iter()
            .filter_map(|(name, _)| match name {
                FileName::Head(object) => Some(object),
                FileName::Segment(_) => None,
            });
        for (_, head) in read_heads(disk, &Vec::from_iter(heads)) {
            if let Some(head) = head {
                found(&head.description);
            }
        }
    }
    Ok(())
}
