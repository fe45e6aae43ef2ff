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
use super::space::AllocationUnit;
use super::{Disk, segment};
use crate::geometry::Block;
use crate::ids::{ObjectId, SegmentId};

const HEADS_AT_ONCE: usize = 512;

/// How the scan's caller learns of objects. `Filing` is what it makes of one.
pub trait Filer {
    type Filing;

    /// An object with just these `files`, and whether it is whole, if the caller knows it already.
    fn recall(&self, files: &[SegmentId]) -> Option<(Self::Filing, bool)>;

    /// An object by its `head` and its `segments`, each with the disk space to charge for it.
    fn file(&self, head: &HeadFile, segments: &[(SegmentId, u64)]) -> Option<Self::Filing>;
}

/// What the scan found of one object.
pub struct Recovered<T> {
    pub id: ObjectId,
    /// `None` if the head is missing or damaged.
    pub filing: Option<T>,
    /// The segments that belong to the head.
    pub(super) segments: Vec<SegmentId>,
    /// The files that a crash has left behind, or that are cut.
    pub(super) strays: Vec<SegmentId>,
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
                tracing::warn!("cannot scan part of the cache directory: {error}");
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
                found(disk.folder.unit.charge(file.len(), PAGE));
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

pub fn scan_shard<F: Filer>(disk: &Disk, shard: &Path, filer: &F) -> Vec<Recovered<F::Filing>> {
    let listed = with_retries(disk, || list(shard));
    let mut found = recall(listed.iter().map(|(name, _)| *name), filer);

    let (mut objects, mut files) = (Vec::new(), Vec::new());
    for (name, entry) in listed {
        match name {
            _ if found
                .binary_search_by_key(&name.object(), |own| own.id)
                .is_ok() => {}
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
    for (id, head) in heads {
        let own;
        (own, rest) = rest.split_at(rest.partition_point(|(file, ..)| file.object == id));
        found.push(sort_files(id, head, own, disk.folder.unit, filer));
    }
    found
}

/// The objects that the `filer` knows by the `names` of their files, in the order of their ids.
fn recall<F: Filer>(names: impl Iterator<Item = FileName>, filer: &F) -> Vec<Recovered<F::Filing>> {
    let (mut heads, mut files) = (Vec::new(), Vec::new());
    for name in names {
        match name {
            FileName::Head(id) => heads.push(id),
            FileName::Segment(id) => files.push(id),
        }
    }
    heads.sort_unstable();
    files.sort_unstable();
    let recall = |files: &[SegmentId]| {
        heads.binary_search(&files[0].object).ok()?;
        let (filing, is_whole) = filer.recall(files)?;
        Some(Recovered {
            id: files[0].object,
            filing: Some(filing),
            segments: files.into(),
            strays: Vec::new(),
            is_whole,
        })
    };
    let objects = files.chunk_by(|a, b| a.object == b.object);
    objects.filter_map(recall).collect()
}

/// Tells which of an object's `files` are whole and belong to its `head`.
fn sort_files<F: Filer>(
    id: ObjectId,
    head: Option<HeadFile>,
    files: &[SegmentFile],
    unit: AllocationUnit,
    filer: &F,
) -> Recovered<F::Filing> {
    let (mut kept, mut is_whole, mut filing) = (Vec::new(), false, None);
    if let Some(head) = head {
        let (geometry, mut solid) = (head.geometry, 0);
        for &(segment, length, allocated) in files {
            let bytes = geometry.segment_bytes(segment.index, Some(head.length));
            if segment.version == head.version
                && length >= segment::file_length(bytes.end - bytes.start)
            {
                let charge = unit.charge(length, head::room_for(&head.description));
                kept.push((segment, charge));
                solid += u32::from(allocated >= length);
            }
        }
        is_whole = solid > geometry.segment(Block(geometry.end(Some(head.length)).0 - 1));
        filing = filer.file(&head, &kept);
    }
    let is_kept = |id: &_| filing.is_some() && kept.iter().any(|(own, _)| own == id);
    let (segments, strays) = files.iter().map(|(id, ..)| *id).partition(is_kept);
    Recovered {
        id,
        filing,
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
