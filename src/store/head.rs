//! The small files that are replaced as a whole: object heads, and notes on the cache as a whole.

use std::fs;
use std::io;

use bytes::{Buf, BufMut, Bytes};

use super::folder::{FORMAT, Folder, PAGE, is_out_of_files};
use crate::geometry::Geometry;
use crate::ids::{ObjectId, Version};

pub const HEAD_MAGIC: &[u8; 8] = b"STRATAHD";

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
    pub fn read(folder: &Folder, object: ObjectId) -> io::Result<Option<Self>> {
        match fs::read(folder.head(object)) {
            Ok(bytes) => Ok(Self::decode(&bytes)),
            Err(error) if is_out_of_files(&error) => Err(error),
            Err(_) => Ok(None),
        }
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut body = unseal(HEAD_MAGIC, bytes)?;
        Some(Self {
            version: Version(body.try_get_u32_le().ok()?),
            geometry: Geometry::new(
                body.try_get_u32_le()
                    .ok()
                    .filter(|size| size.is_power_of_two() && *size >= PAGE as u32)?
                    .into(),
            ),
            length: body.try_get_u64_le().ok()?,
            description: Bytes::copy_from_slice(body),
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut body = Vec::new();
        body.put_u32_le(self.version.0);
        body.put_u32_le(self.geometry.block_size() as u32);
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
}

impl StateFile {
    fn name_and_magic(self) -> (&'static str, &'static [u8; 8]) {
        match self {
            Self::Popularity => ("popularity", b"STRATAPO"),
            Self::Titles => ("titles", b"STRATATI"),
            Self::Counts => ("counts", b"STRATACO"),
            Self::Demand => ("demand", b"STRATADE"),
            Self::Link => ("link", b"STRATALI"),
        }
    }

    pub(super) fn read(self, folder: &Folder) -> Option<Vec<u8>> {
        let (name, magic) = self.name_and_magic();
        unseal(magic, &fs::read(folder.note(name)).ok()?).map(<[u8]>::to_vec)
    }

    pub(super) fn write(self, folder: &Folder, body: &[u8]) -> io::Result<()> {
        let (name, magic) = self.name_and_magic();
        folder.replace(&folder.note(name), &seal(magic, body), true)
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
    (format == FORMAT && checksum == crc32fast::hash(rest)).then_some(rest)
}
