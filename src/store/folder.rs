//! The cache folder: its marker, its lock and the names of its files.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use rustix::fs::Access;
use serde::{Deserialize, Serialize};

use crate::geometry::Geometry;
use crate::ids::{ObjectId, SegmentId, Version};
use crate::units::Size;

/// The version of the folder's layout and of every file in it.
pub const FORMAT: u32 = 1;

/// The unit in which file systems hand out space.
pub const PAGE: u64 = 4096;

const SHARDS: u64 = 64;
const MARKER: &str = "strata-cache.json";
const SCRATCH: &str = "strata-cache.new";

/// Space that no segment is charged for: the folders, the marker and the file being replaced.
pub const FIXED_OVERHEAD: u64 = (SHARDS + 32) * PAGE;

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
#[error("cannot use the cache folder {}: {problem}", path.display())]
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
    #[error("its {MARKER} is damaged; delete the folder to start with an empty cache")]
    Damaged,
    #[error("it has format {0}, newer than this strata's format {FORMAT}; upgrade strata")]
    Newer(u32),
    #[error("it holds blocks of {0}; set cache.block_size to that, or choose another folder")]
    BlockSize(Size),
}

/// A file in one of the shards.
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
}

pub struct Folder {
    root: PathBuf,
    pub geometry: Geometry,
    pub salt: u64,
    _lock: File,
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
        rustix::fs::access(root, Access::WRITE_OK).map_err(io::Error::from)?;
        let lock = File::open(root)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Problem::Locked,
            TryLockError::Error(error) => Problem::Io(error),
        })?;
        let mut folder = Self {
            root: root.into(),
            geometry,
            salt: fastrand::u64(..),
            _lock: lock,
        };
        match fs::read(root.join(MARKER)) {
            Ok(marker) => folder.salt = check_marker(&marker, geometry)?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => folder.claim()?,
            Err(error) => return Err(error.into()),
        }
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

    pub fn head(&self, object: ObjectId) -> PathBuf {
        self.shard(object).join(format!("{object}.head"))
    }

    pub fn segment(&self, id: SegmentId) -> PathBuf {
        self.shard(id.object)
            .join(format!("{}.{:08x}.{}", id.object, id.version.0, id.index))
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

/// Returns the folder's salt.
fn check_marker(bytes: &[u8], geometry: Geometry) -> Result<u64, Problem> {
    let marker: Marker = serde_json::from_slice(bytes).map_err(|_| Problem::Damaged)?;
    if marker.format > FORMAT {
        Err(Problem::Newer(marker.format))
    } else if marker.block_size != geometry.block_size() {
        Err(Problem::BlockSize(Size(marker.block_size)))
    } else {
        Ok(marker.salt)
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
