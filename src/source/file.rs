//! An open file of the cache, and what the page cache has of it.
//!
//! If someone cuts a mapped file, reading the lost pages kills the process with SIGBUS, whereas a
//! system call that is handed them merely fails. So no code here or elsewhere dereferences a map:
//! its bytes go to `sendmsg`, and whoever needs to see them gets a copy by `pread`.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{LazyLock, OnceLock};

use memmap2::Mmap;
use rustix::fs::{Advice, fadvise, fstat, sendfile};
use rustix::param::page_size;
use tokio::runtime::Handle;

use crate::time::Time;

/// The same on every architecture but Alpha and MIPS. Linux has had it since 6.5.
const SYS_CACHESTAT: libc::c_long = 451;

/// What `sendfile` reads at a time, and so a divisor of where the kernel's read-ahead begins anew.
const STRIDE: u64 = 64 << 10;

/// Where bytes are sent that are only to be read.
static SINK: LazyLock<Option<File>> =
    LazyLock::new(|| File::options().write(true).open("/dev/null").ok());

static DELETIONS: AtomicU64 = AtomicU64::new(0);

/// Stays the same for at most a second, and only while strata deletes nothing.
fn quiet_spell() -> (u64, u64) {
    (DELETIONS.load(SeqCst), Time::roughly_now().0 / 1_000_000)
}

pub struct CacheFile {
    /// Taken only on drop.
    file: Option<File>,
    /// Made when it is first needed, since a map costs three times as much as opening the file.
    map: OnceLock<Option<Mmap>>,
    /// What [`quiet_spell`] was before it was opened.
    opened_in: (u64, u64),
}

impl CacheFile {
    /// Takes the descriptor that reads from the disk need, while there is one to be had.
    pub fn prepare() {
        LazyLock::force(&SINK);
    }

    pub fn open(open: impl FnOnce() -> io::Result<File>) -> io::Result<Self> {
        let opened_in = quiet_spell();
        Ok(Self {
            file: Some(open()?),
            map: OnceLock::new(),
            opened_in,
        })
    }

    /// Call this before and after deleting a file that may be open.
    pub fn note_deletion() {
        DELETIONS.fetch_add(1, SeqCst);
    }

    pub fn file(&self) -> &File {
        self.file.as_ref().expect("open until dropped")
    }

    /// Maps the file unless that has been tried. `None` if the process has no room for the map.
    pub fn map(&self) -> Option<&Mmap> {
        // SAFETY: a map is unsound if its bytes change or vanish while Rust code reads them. Stored
        // blocks never change, and only the kernel reads this map; see the module's comment.
        let map = || unsafe { Mmap::map(self.file()) }.ok();
        self.map.get_or_init(map).as_ref()
    }

    /// The bytes of `range`, if they are mapped already. The caller must pass them to the kernel unread.
    pub(super) fn mapped(&self, range: &Range<u64>) -> Option<&[u8]> {
        let map = self.map.get()?.as_ref()?;
        map.get(range.start as usize..range.end as usize)
    }

    /// Whether all of `range` is in the page cache, so that sending it will not wait for the disk.
    pub fn is_resident(&self, range: &Range<u64>) -> bool {
        let page = page_size();
        let pages = range.start as usize / page * page..range.end as usize;
        let Some(pages) = self.map().and_then(|map| map.get(pages)) else {
            return false;
        };
        let mut flags = [0u8; 256];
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

    /// Reads `range` into the page cache, without copying it anywhere. Blocks.
    pub fn page_in(&self, range: &Range<u64>) -> io::Result<()> {
        let file = self.file();
        let _only_a_hint = fadvise(file, 0, None, Advice::Sequential);
        if range.start > page_size() as u64 {
            return self.read_through(range);
        }
        // From a file's very start, the kernel reads ahead in the fewest and largest pieces. A byte now
        // and then keeps it going, for a fraction of what it costs to pass every page.
        self.read_through(&(0..STRIDE.min(range.end)))?;
        if has_pages(file, &(0..range.end.min(2 * STRIDE))) {
            let strides = (STRIDE..range.end).step_by(STRIDE as usize);
            for offset in strides.chain([range.end - 1]) {
                file.read_exact_at(&mut [0], offset)?;
            }
            if has_pages(file, range) {
                return Ok(());
            }
        }
        self.read_through(range)
    }

    fn read_through(&self, range: &Range<u64>) -> io::Result<()> {
        let mut offset = range.start;
        while offset < range.end {
            let rest = (range.end - offset) as usize;
            let sent = SINK
                .as_ref()
                .map(|sink| sendfile(sink, self.file(), Some(&mut offset), rest));
            if !matches!(sent, Some(Ok(1..))) {
                // An ordinary read either works, or says what is wrong with the file.
                return self.file().read_exact_at(&mut vec![0; rest], offset);
            }
        }
        Ok(())
    }
}

/// Whether the page cache has pages for all of `range`, which is not empty. It needs no map, but
/// counts pages that are still being read. It is false where the kernel or the file system cannot tell.
pub fn has_pages(file: &File, range: &Range<u64>) -> bool {
    let (span, mut counts) = ([range.start, range.end - range.start], [0u64; 5]);
    // SAFETY: the descriptor is open. The call reads two numbers and writes five.
    let failed = unsafe {
        let (span, counts) = (span.as_ptr(), counts.as_mut_ptr());
        libc::syscall(SYS_CACHESTAT, file.as_raw_fd(), span, counts, 0) != 0
    };
    let page = page_size() as u64;
    !failed && counts[0] == range.end.div_ceil(page) - range.start / page
}

impl Drop for CacheFile {
    /// Closing a deleted file frees its blocks, which can wait for the disk.
    fn drop(&mut self) {
        if self.opened_in != quiet_spell()
            && !fstat(self.file()).is_ok_and(|stat| stat.st_nlink > 0)
            && let Ok(runtime) = Handle::try_current()
        {
            let open = (self.file.take(), self.map.take());
            runtime.spawn_blocking(|| drop(open));
        }
    }
}
