//! Files mapped into memory, and extents of them that only the kernel reads.
//!
//! If someone cuts a mapped file, reading the lost pages kills the process with SIGBUS, whereas a
//! system call that is handed them merely fails. So no code here or elsewhere dereferences a map:
//! its bytes go to `writev` or `sendfile`, and whoever needs to see them gets a copy by `pread`.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use memmap2::Mmap;
use rustix::io::{ReadWriteFlags, preadv2};
use tokio::runtime::Handle;
use tokio::task::spawn_blocking;

/// An open file with a read-only map of all of it.
pub struct Mapping {
    /// Taken only on drop.
    open: Option<(File, Mmap)>,
}

impl Mapping {
    pub fn new(file: File) -> io::Result<Self> {
        // SAFETY: a map is unsound if its bytes change or vanish while Rust code reads them. Stored
        // blocks never change, and only the kernel reads this map; see the module's comment.
        let map = unsafe { Mmap::map(&file) }?;
        Ok(Self {
            open: Some((file, map)),
        })
    }

    pub fn file(&self) -> &File {
        &self.open.as_ref().expect("open until dropped").0
    }

    fn map(&self) -> &Mmap {
        &self.open.as_ref().expect("open until dropped").1
    }

    /// Where in the file `buffer` starts, if it is a slice of this map.
    pub fn offset_of(&self, buffer: &[u8]) -> Option<usize> {
        let offset = buffer
            .as_ptr()
            .addr()
            .checked_sub(self.map().as_ptr().addr())?;
        (offset + buffer.len() <= self.map().len()).then_some(offset)
    }

    /// Whether all of `range` is in the page cache, so that sending it will not wait for the disk.
    pub fn is_resident(&self, range: Range<usize>) -> bool {
        let page = rustix::param::page_size();
        let mut flags = [0u8; 256];
        let Some(pages) = self.map().get(range.start / page * page..range.end) else {
            return false;
        };
        pages.chunks(flags.len() * page).all(|pages| {
            let address = pages.as_ptr().cast_mut().cast();
            // SAFETY: `pages` is a page-aligned part of a live map, and `flags` has room for one
            // byte per page of it.
            let failed = unsafe { libc::mincore(address, pages.len(), flags.as_mut_ptr()) } != 0;
            !failed
                && flags[..pages.len().div_ceil(page)]
                    .iter()
                    .all(|flag| flag & 1 == 1)
        })
    }
}

impl Drop for Mapping {
    /// Closing an evicted file frees its blocks, which can wait for the disk.
    fn drop(&mut self) {
        let open = self.open.take();
        if let Ok(runtime) = Handle::try_current() {
            runtime.spawn_blocking(|| drop(open));
        }
    }
}

/// Checked bytes of a mapped file.
#[derive(Clone)]
pub struct Extent {
    mapping: Arc<Mapping>,
    range: Range<usize>,
}

impl Extent {
    pub fn new(mapping: Arc<Mapping>, range: Range<usize>) -> Self {
        Self { mapping, range }
    }

    pub fn len(&self) -> usize {
        self.range.len()
    }

    pub fn mapping(&self) -> &Arc<Mapping> {
        &self.mapping
    }

    /// Removes and returns up to `count` bytes from the front.
    pub fn split_to(&mut self, count: usize) -> Self {
        let start = self.range.start;
        self.range.start += count.min(self.len());
        Self::new(self.mapping.clone(), start..self.range.start)
    }

    /// The mapped bytes themselves. The caller must pass them to the kernel unread.
    pub fn into_unread_bytes(self) -> Bytes {
        struct Owner(Extent);
        impl AsRef<[u8]> for Owner {
            fn as_ref(&self) -> &[u8] {
                &self.0.mapping.map()[self.0.range.clone()]
            }
        }
        Bytes::from_owner(Owner(self))
    }

    /// Copies the bytes into `targets`, which have room for just them, if the page cache has them.
    pub fn try_scatter(&self, targets: &mut [IoSliceMut<'_>]) -> bool {
        let offset = self.range.start as u64;
        preadv2(self.mapping.file(), targets, offset, ReadWriteFlags::NOWAIT) == Ok(self.len())
    }

    /// A copy of the bytes, read on the blocking pool unless the page cache has them.
    pub async fn copy(self) -> io::Result<Bytes> {
        let mut buffer = vec![0; self.len()];
        let offset = self.range.start as u64;
        if self.try_scatter(&mut [IoSliceMut::new(&mut buffer)]) {
            return Ok(buffer.into());
        }
        spawn_blocking(move || {
            self.mapping.file().read_exact_at(&mut buffer, offset)?;
            Ok(buffer.into())
        })
        .await?
    }
}
