//! The small files that are replaced as a whole: object heads, and notes on the cache as a whole.

use std::fs;
use std::io;
use std::path::PathBuf;

use bytes::{Buf, BufMut, Bytes};

use super::access::Access;
use super::folder::{self, FORMAT, FileName, Folder, PAGE, is_out_of_files, is_readable};
use crate::geometry::Geometry;
use crate::ids::{ObjectId, Version};

pub const HEAD_MAGIC: &[u8; 8] = b"STRATAHD";

/// Added to the block size of an object whose segments do not double.
const FLAT: u32 = 1;

/// Says which version of an object is stored, and describes it.
pub struct HeadFile {
    pub version: Version,
    pub geometry: Geometry,
    pub length: u64,
    /// Opaque to the store.
    pub description: Bytes,
}

impl HeadFile {
    /// A missing, damaged or unreadable head is no head. Only a lack of descriptors is an error,
    /// because it says nothing of the file.
    pub fn read(folder: &Folder, object: ObjectId, access: Access) -> io::Result<Option<Self>> {
        let file = folder.open_file(FileName::Head(object), access);
        match file.and_then(|file| access.read_all(&file)) {
            Ok(bytes) => Ok(Self::decode(&bytes)),
            Err(error) if access == Access::Cached || is_out_of_files(&error) => Err(error),
            Err(_) => Ok(None),
        }
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut body = unseal(HEAD_MAGIC, bytes)?;
        let (version, layout) = (body.try_get_u32_le().ok()?, body.try_get_u32_le().ok()?);
        let block_size = u64::from(layout & !FLAT);
        if !block_size.is_power_of_two() || block_size < PAGE {
            return None;
        }
        let mut geometry = Geometry::new(block_size);
        if layout & FLAT != 0 {
            geometry = geometry.flat();
        }
        Some(Self {
            version: Version(version),
            geometry,
            length: body.try_get_u64_le().ok()?,
            description: Bytes::copy_from_slice(body),
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut body = Vec::new();
        body.put_u32_le(self.version.0);
        let flags = if self.geometry.is_flat() { FLAT } else { 0 };
        body.put_u32_le(self.geometry.block_size() as u32 | flags);
        body.put_u64_le(self.length);
        body.put_slice(&self.description);
        seal(HEAD_MAGIC, &body)
    }
}

/// The space set aside for a head, with some slack so that a revalidation can lengthen it.
pub fn room_for(description: &[u8]) -> u64 {
    (description.len() as u64 + 512).next_multiple_of(PAGE)
}

/// Whether the head with this description takes no more than `room`.
pub fn fits(description: &[u8], room: u64) -> bool {
    description.len() as u64 + 32 <= room
}

/// What is remembered across restarts apart from objects. Losing one loses no content.
#[derive(Clone, Copy)]
pub enum StateFile {
    Popularity,
    Titles,
    Counts,
    Demand,
    Link,
    Usage,
    Segments,
    Quota,
    Origins,
    Node,
    History,
    Warming,
    Admitted,
}

impl StateFile {
    fn name_and_magic(self) -> (&'static str, &'static [u8; 8]) {
        match self {
            Self::Popularity => ("popularity", b"STRATAPO"),
            Self::Titles => ("titles", b"STRATATI"),
            Self::Counts => ("counts", b"STRATACO"),
            Self::Demand => ("demand", b"STRATADE"),
            Self::Link => ("link", b"STRATALI"),
            Self::Usage => ("usage", b"STRATAUS"),
            Self::Segments => ("segments", b"STRATASS"),
            Self::Quota => ("quota", b"STRATAQU"),
            Self::Origins => ("origins", b"STRATAOR"),
            Self::Node => ("node", b"STRATANO"),
            Self::History => ("history", b"STRATAHI"),
            Self::Warming => ("warming", b"STRATAWA"),
            Self::Admitted => ("admitted", b"STRATAAD"),
        }
    }

    pub(super) fn read(self, folder: &Folder) -> Option<Vec<u8>> {
        let (name, magic) = self.name_and_magic();
        unseal(magic, &fs::read(folder.note(name)).ok()?).map(<[u8]>::to_vec)
    }

    pub(super) fn path(self, folder: &Folder) -> PathBuf {
        folder.note(self.name_and_magic().0)
    }

    pub(super) fn write(self, folder: &Folder, body: &[u8]) -> io::Result<()> {
        let (name, magic) = self.name_and_magic();
        let written = folder.replace(&folder.note(name), &seal(magic, body), true);
        // The others may be out of date, but these are promises.
        if written.is_err() && matches!(self, Self::Usage | Self::Segments) {
            folder::remove(&folder.note(name))?;
        }
        written
    }
}

pub fn seal(magic: &[u8; 8], body: &[u8]) -> Vec<u8> {
    let mut file = magic.to_vec();
    file.put_u32_le(FORMAT);
    file.put_u32_le(crc32fast::hash(body));
    file.put_slice(body);
    file
}

fn unseal<'a>(magic: &[u8; 8], file: &'a [u8]) -> Option<&'a [u8]> {
    let mut rest = file.strip_prefix(magic)?;
    let (format, checksum) = (rest.try_get_u32_le().ok()?, rest.try_get_u32_le().ok()?);
    (is_readable(format) && checksum == crc32fast::hash(rest)).then_some(rest)
}
