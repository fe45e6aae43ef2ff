//! Checked bytes of a cache file, on their way to a socket or into memory.

use std::io::{self, IoSliceMut};
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use rustix::io::{ReadWriteFlags, preadv2};
use tokio::task::spawn_blocking;

use super::CacheFile;

#[derive(Clone)]
pub struct Extent {
    file: Arc<CacheFile>,
    range: Range<u64>,
}

impl Extent {
    pub fn new(file: Arc<CacheFile>, range: Range<u64>) -> Self {
        Self { file, range }
    }

    pub fn len(&self) -> usize {
        (self.range.end - self.range.start) as usize
    }

    /// Drops up to `count` bytes from the front.
    pub fn advance(&mut self, count: usize) {
        self.range.start += count.min(self.len()) as u64;
    }

    /// Removes and returns up to `count` bytes from the front.
    pub fn split_to(&mut self, count: usize) -> Self {
        let start = self.range.start;
        self.advance(count);
        Self::new(self.file.clone(), start..self.range.start)
    }

    /// Its bytes, if its file is mapped. The caller must pass them to the kernel unread.
    pub fn unread_bytes(&self) -> Option<&[u8]> {
        self.file.mapped(&self.range)
    }

    /// Sends as much as `socket` takes, without a copy.
    pub fn send_to(&self, socket: impl AsFd) -> io::Result<usize> {
        let mut offset = self.range.start;
        let sent = rustix::fs::sendfile(socket, self.file.file(), Some(&mut offset), self.len());
        Ok(sent?)
    }

    pub fn is_resident(&self) -> bool {
        self.file.is_resident(&self.range)
    }

    /// Reads it back into the page cache. A failure is left for whoever sends it to find.
    pub async fn page_in(self) {
        let _failed = spawn_blocking(move || self.file.page_in(&self.range)).await;
    }

    /// Copies the bytes into `targets`, which have room for just them, if the page cache has them.
    pub fn try_scatter(&self, targets: &mut [IoSliceMut<'_>]) -> bool {
        let (file, offset) = (self.file.file(), self.range.start);
        preadv2(file, targets, offset, ReadWriteFlags::NOWAIT) == Ok(self.len())
    }

    /// A copy of the bytes, read on the blocking pool unless the page cache has them.
    pub async fn copy(self) -> io::Result<Bytes> {
        let mut buffer = vec![0; self.len()];
        if self.try_scatter(&mut [IoSliceMut::new(&mut buffer)]) {
            return Ok(buffer.into());
        }
        spawn_blocking(move || {
            let file = self.file.file();
            file.read_exact_at(&mut buffer, self.range.start)?;
            Ok(buffer.into())
        })
        .await?
    }
}
