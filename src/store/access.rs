//! Reading files in two ways: from the kernel's caches alone, which a runtime thread may do, or
//! from the disk.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::os::unix::fs::FileExt;

use rustix::fs::{Stat, fstat};
use rustix::io::{ReadWriteFlags, preadv2};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Fails rather than wait. Its errors say nothing of the file: try again the other way.
    Cached,
    Blocking,
}

impl Access {
    pub fn read_exact_at(self, file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        if self == Self::Blocking {
            return file.read_exact_at(buffer, offset);
        }
        let (length, buffers) = (buffer.len(), &mut [IoSliceMut::new(buffer)]);
        if preadv2(file, buffers, offset, ReadWriteFlags::NOWAIT)? < length {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        Ok(())
    }

    pub fn read_all(self, mut file: &File) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        if self == Self::Blocking {
            io::Read::read_to_end(&mut file, &mut bytes)?;
        } else {
            bytes.resize(fstat(file)?.st_size as usize, 0);
            self.read_exact_at(file, &mut bytes, 0)?;
        }
        Ok(bytes)
    }
}

/// Changes whenever a file is written to, cut, replaced or deleted.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Stamp(u64);

impl Stamp {
    #[allow(clippy::unnecessary_cast, reason = "the types vary by architecture")]
    pub fn of(stat: &Stat) -> Self {
        let facts = [
            stat.st_ino as u64,
            stat.st_nlink as u64,
            stat.st_size as u64,
            stat.st_ctime as u64,
            stat.st_ctime_nsec as u64,
        ];
        let mix = |stamp: u64, fact: u64| (stamp ^ fact).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        Self(facts.into_iter().fold(1, mix))
    }
}
