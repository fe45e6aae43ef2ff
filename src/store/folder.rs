//! The cache folder: its marker, its lock and the names of its files.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::UNIX_EPOCH;

use rustix::fs::{Mode, OFlags, ResolveFlags, openat2};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::access::Access;
use super::space::AllocationUnit;
use crate::geometry::Geometry;
use crate::ids::{ObjectId, SegmentId, Version};
use crate::source::has_pages;
use crate::units::Size;

/// The version of the folder's layout and of every file in it.
pub const FORMAT: u32 = 2;

/// Format 2 has only added to format 1, so a folder may hold files of both.
pub fn is_readable(format: u32) -> bool {
    (1..=FORMAT).contains(&format)
}

/// What the format aligns to. It has nothing to do with the page size of the machine.
pub const PAGE: u64 = 4096;

pub const SHARDS: u64 = 64;
const MARKER: &str = "strata-cache.json";
const SCRATCH: &str = "strata-cache.new";

#[derive(Serialize, Deserialize)]
struct Marker {
    format: u32,
    #[serde(default)]
    block_size: u64,
    #[serde(default)]
    salt: u64,
}

/// Why a cache folder cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("cannot use the cache directory {}: {problem}", path.display())]
pub struct OpenError {
    path: PathBuf,
    problem: Problem,
}

#[derive(Debug, thiserror::Error)]
enum Problem {
    #[error("{0}; choose a writable one with --cache-dir")]
    Io(#[from] io::Error),
    #[error("it is not empty and has no {MARKER}, so strata did not make it; choose an empty one")]
    Foreign,
    #[error("another strata is using it")]
    Locked,
    #[error("its {MARKER} is damaged; delete the directory to start with an empty cache")]
    Damaged,
    #[error("it has format {0}, newer than this strata's format {FORMAT}; upgrade strata")]
    Newer(u32),
    #[error(
        "it was created with a block size of {0}; set cache.block_size to that, or choose another directory"
    )]
    BlockSize(Size),
}

/// A file in one of the shards.
#[derive(Clone, Copy)]
pub enum FileName {
    Head(ObjectId),
    Segment(SegmentId),
}

impl FileName {
    pub fn parse(name: &str) -> Option<Self> {
        let (object, rest) = name.split_once('.')?;
        if object.len() != 16 {
            return None;
        }
        let object = ObjectId(u64::from_str_radix(object, 16).ok()?);
        if rest == "head" {
            return Some(Self::Head(object));
        }
        let (version, index) = rest.split_once('.')?;
        Some(Self::Segment(SegmentId {
            object,
            version: Version(u32::from_str_radix(version, 16).ok()?),
            index: index.parse().ok()?,
        }))
    }

    pub fn object(self) -> ObjectId {
        let (Self::Head(object) | Self::Segment(SegmentId { object, .. })) = self;
        object
    }

    /// Its path within the folder. Every hit on a closed file asks, so this does without `format!`.
    fn path(self) -> String {
        let mut path = String::with_capacity(56);
        let push_hex = |path: &mut String, number: u64, digits: u32| {
            let digit = |place| b"0123456789abcdef"[(number >> (4 * place)) as usize & 15];
            path.extend((0..digits).rev().map(|place| char::from(digit(place))));
        };
        let object = self.object();
        path.push_str("objects/");
        push_hex(&mut path, object.0 % SHARDS, 2);
        path.push('/');
        push_hex(&mut path, object.0, 16);
        path.push('.');
        match self {
            Self::Head(_) => path.push_str("head"),
            Self::Segment(id) => {
                push_hex(&mut path, id.version.0.into(), 8);
                path.extend([".", itoa::Buffer::new().format(id.index)]);
            }
        }
        path
    }
}

pub struct Folder {
    root: PathBuf,
    pub geometry: Geometry,
    pub salt: u64,
    pub unit: AllocationUnit,
    /// Whether [`has_pages`] works here. It does not on an old kernel, or through an overlay.
    pub counts_pages: bool,
    /// Its marker still names an older format.
    is_outdated: AtomicBool,
    /// The folder itself, locked.
    handle: File,
}

impl Folder {
    pub fn open(root: &Path, geometry: Geometry) -> Result<Self, OpenError> {
        Self::try_open(root, geometry).map_err(|problem| OpenError {
            path: root.into(),
            problem,
        })
    }

    fn try_open(root: &Path, geometry: Geometry) -> Result<Self, Problem> {
        fs::create_dir_all(root)?;
        rustix::fs::access(root, rustix::fs::Access::WRITE_OK).map_err(io::Error::from)?;
        let lock = File::open(root)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Problem::Locked,
            TryLockError::Error(error) => Problem::Io(error),
        })?;
        let mut folder = Self {
            root: root.into(),
            geometry,
            salt: fastrand::u64(..),
            unit: AllocationUnit::of(rustix::fs::statvfs(root).map_or(0, |disk| disk.f_frsize)),
            counts_pages: false,
            is_outdated: AtomicBool::new(false),
            handle: lock,
        };
        match fs::read(root.join(MARKER)) {
            Ok(marker) => {
                let marker = check_marker(&marker, geometry)?;
                folder.salt = marker.salt;
                folder.is_outdated = (marker.format < FORMAT).into();
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => folder.claim()?,
            Err(error) => return Err(error.into()),
        }
        // The marker has just been read or written.
        folder.counts_pages = has_pages(&File::open(root.join(MARKER))?, &(0..1));
        remove(&root.join(SCRATCH))?;
        Ok(folder)
    }

    fn claim(&self) -> Result<(), Problem> {
        for entry in fs::read_dir(&self.root)? {
            let name = entry?.file_name();
            if name != "lost+found" && name != SCRATCH {
                return Err(Problem::Foreign);
            }
        }
        Ok(self.write_marker()?)
    }

    fn write_marker(&self) -> io::Result<()> {
        let marker = Marker {
            format: FORMAT,
            block_size: self.geometry.block_size(),
            salt: self.salt,
        };
        self.replace(&self.root.join(MARKER), &serde_json::to_vec(&marker)?, true)?;
        File::open(&self.root)?.sync_all()
    }

    /// Call this before writing any file, so that an older strata refuses the folder rather than
    /// misread it. Not doing so at the start lets a full disk still serve its hits.
    pub fn upgrade(&self) -> io::Result<()> {
        if self.is_outdated.load(Relaxed) {
            self.write_marker()?;
            self.is_outdated.store(false, Relaxed);
        }
        Ok(())
    }

    /// The bytes and the inodes that its file system has free. `None` stands for no limit.
    pub fn free_space(&self) -> io::Result<(Option<u64>, Option<u64>)> {
        let disk = rustix::fs::statvfs(&self.root)?;
        let bytes = (disk.f_blocks > 0).then_some(disk.f_bavail.saturating_mul(disk.f_frsize));
        Ok((bytes, (disk.f_files > 0).then_some(disk.f_favail)))
    }

    /// Its inode and time of creation. Device numbers may change with each boot.
    pub fn place(&self) -> String {
        let Ok(metadata) = self.handle.metadata() else {
            return String::new();
        };
        let created = metadata
            .created()
            .ok()
            .and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        format!(
            "{} {}",
            metadata.ino(),
            created.unwrap_or_default().as_nanos()
        )
    }

    pub fn note(&self, name: &str) -> PathBuf {
        self.root.join(name)
    }

    pub fn shards(&self) -> impl Iterator<Item = PathBuf> {
        (0..SHARDS).map(|shard| self.shard(ObjectId(shard)))
    }

    pub fn shard(&self, object: ObjectId) -> PathBuf {
        self.root.join(format!("objects/{:02x}", object.0 % SHARDS))
    }

    /// Makes an object's shard, and the marker too if someone has emptied the folder.
    pub fn make_shard(&self, object: ObjectId) -> io::Result<()> {
        fs::create_dir_all(self.shard(object))?;
        if self.root.join(MARKER).exists() {
            Ok(())
        } else {
            self.write_marker()
        }
    }

    pub fn path(&self, name: FileName) -> PathBuf {
        self.root.join(name.path())
    }

    /// Opens a file for reading. Noting the time of access would be a write, and could wait.
    pub fn open_file(&self, name: FileName, access: Access) -> io::Result<File> {
        let (flags, mode) = (OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty());
        let open = |flags| match access {
            Access::Cached => {
                let flags = flags | OFlags::NONBLOCK;
                openat2(&self.handle, name.path(), flags, mode, ResolveFlags::CACHED)
            }
            Access::Blocking => rustix::fs::open(self.path(name), flags, mode),
        };
        match open(flags | OFlags::NOATIME) {
            // Only a file's owner may ask for that.
            Err(Errno::PERM) => Ok(open(flags)?.into()),
            file => Ok(file?.into()),
        }
    }

    /// Writes a file so that a kill leaves the old content or the new; with `durable`, a power cut
    /// does too. Only one thread may call this.
    pub fn replace(&self, path: &Path, bytes: &[u8], durable: bool) -> io::Result<()> {
        let scratch = self.root.join(SCRATCH);
        let mut file = File::create(&scratch)?;
        file.write_all(bytes)?;
        if durable {
            file.sync_data()?;
        }
        fs::rename(scratch, path)
    }
}

fn check_marker(bytes: &[u8], geometry: Geometry) -> Result<Marker, Problem> {
    let marker: Marker = serde_json::from_slice(bytes).map_err(|_| Problem::Damaged)?;
    if marker.format > FORMAT {
        Err(Problem::Newer(marker.format))
    } else if marker.block_size != geometry.block_size() {
        Err(Problem::BlockSize(Size(marker.block_size)))
    } else {
        Ok(marker)
    }
}

/// Unlinks a file that may be gone already.
pub fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if path.symlink_metadata().is_ok() => Err(error),
        _ => Ok(()),
    }
}

/// Whether an error means that the process or the system has no file descriptor left.
pub fn is_out_of_files(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE))
}
