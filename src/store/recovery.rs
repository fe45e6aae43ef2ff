//! Scans of the whole cache folder.

use std::fs;
use std::io;
use std::path::Path;
use std::thread;
use std::time::Duration;

use bytes::Bytes;

use super::folder::{self, FileName, is_out_of_files};
use super::head::{self, HeadFile};
use super::{Disk, segment};
use crate::geometry::Geometry;
use crate::ids::{ObjectId, SegmentId};

/// An object that the scan found.
pub struct Recovered {
    pub geometry: Geometry,
    pub length: u64,
    pub description: Bytes,
    /// Its segments, each with the disk space to charge for it.
    pub segments: Vec<(SegmentId, u64)>,
}

/// The heads and the segment files of one shard, sorted. Files with other names are not strata's,
/// and are left alone.
fn list(shard: &Path) -> io::Result<(Vec<ObjectId>, Vec<SegmentId>)> {
    let (mut heads, mut segments) = (Vec::new(), Vec::new());
    let entries = match fs::read_dir(shard) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok((heads, segments)),
        entries => entries?,
    };
    for entry in entries {
        match entry?.file_name().to_str().and_then(FileName::parse) {
            Some(FileName::Head(object)) => heads.push(object),
            Some(FileName::Segment(segment)) => segments.push(segment),
            None => {}
        }
    }
    heads.sort_unstable();
    segments.sort_unstable();
    Ok((heads, segments))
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

pub fn recover(disk: &Disk, mut found: impl FnMut(Recovered)) {
    for shard in disk.folder.shards() {
        let (heads, segments) = with_retries(disk, || list(&shard));
        for object in heads {
            if segments
                .binary_search_by_key(&object, |segment| segment.object)
                .is_err()
            {
                with_retries(disk, || folder::remove(&disk.folder.head(object)));
            }
        }
        for files in segments.chunk_by(|a, b| a.object == b.object) {
            match recover_object(disk, files) {
                Some(recovered) => found(recovered),
                None => with_retries(disk, || folder::remove(&disk.folder.head(files[0].object))),
            }
        }
    }
}

/// Keeps those of an object's `files` that are whole and belong to its head, and deletes the rest.
fn recover_object(disk: &Disk, files: &[SegmentId]) -> Option<Recovered> {
    let head = with_retries(disk, || HeadFile::read(&disk.folder, files[0].object));
    let mut segments = Vec::new();
    for &id in files {
        let path = disk.folder.segment(id);
        let charge = head
            .as_ref()
            .filter(|head| head.version == id.version)
            .and_then(|head| {
                let bytes = head.geometry.segment_bytes(id.index, Some(head.length));
                let length = fs::metadata(&path).ok()?.len();
                let whole = length >= segment::file_length(bytes.end - bytes.start);
                whole.then(|| segment::space(length) + head::room_for(&head.description))
            });
        match charge {
            Some(charge) => segments.push((id, charge)),
            None => with_retries(disk, || folder::remove(&path)),
        }
    }
    disk.index.lock().extend(segments.iter().map(|(id, _)| *id));
    if segments.is_empty() {
        return None;
    }
    let head = head?;
    Some(Recovered {
        geometry: head.geometry,
        length: head.length,
        description: head.description,
        segments,
    })
}

pub fn for_each_description(disk: &Disk, mut found: impl FnMut(&[u8])) -> io::Result<()> {
    for shard in disk.folder.shards() {
        for object in list(&shard)?.0 {
            if let Some(head) = HeadFile::read(&disk.folder, object)? {
                found(&head.description);
            }
        }
    }
    Ok(())
}
