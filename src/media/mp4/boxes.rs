//! Walks boxes.

use bytes::Buf;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BoxHeader {
    pub kind: [u8; 4],
    pub length: u64,
    /// The size of the whole box.
    pub size: u64,
}

impl BoxHeader {
    pub const MAX_LENGTH: u64 = 16;

    /// `available` is the number of bytes from the box's start to the end of its container.
    pub fn parse(mut bytes: &[u8], available: u64) -> Option<Self> {
        let (size, kind) = (
            bytes.try_get_u32().ok()?,
            bytes.try_get_u32().ok()?.to_be_bytes(),
        );
        let (length, size) = match size {
            0 => (8, available),
            1 => (16, bytes.try_get_u64().ok()?),
            size => (8, size.into()),
        };
        (length..=available)
            .contains(&size)
            .then_some(Self { kind, length, size })
    }

    /// Whether a file may start with this box. Old QuickTime files have no `ftyp`.
    pub fn can_be_first(self) -> bool {
        matches!(
            &self.kind,
            b"ftyp" | b"moov" | b"mdat" | b"wide" | b"free" | b"skip"
        )
    }
}

/// The kinds and bodies of the boxes in `bytes`, up to the first that is malformed.
pub fn children(mut bytes: &[u8]) -> impl Iterator<Item = ([u8; 4], &[u8])> {
    std::iter::from_fn(move || {
        let header = BoxHeader::parse(bytes, bytes.len() as u64)?;
        let (whole, rest) = bytes.split_at(header.size as usize);
        bytes = rest;
        Some((header.kind, &whole[header.length as usize..]))
    })
}

/// The body of the first box at the end of `path`.
pub fn find<'a>(bytes: &'a [u8], path: &[&[u8; 4]]) -> Option<&'a [u8]> {
    path.iter().try_fold(bytes, |bytes, wanted| {
        children(bytes)
            .find(|(kind, _)| kind == *wanted)
            .map(|(_, body)| body)
    })
}

/// Reads the fields of a box that starts with a version and flags.
pub struct Fields<'a> {
    pub version: u8,
    pub rest: &'a [u8],
}

impl<'a> Fields<'a> {
    pub fn new(mut body: &'a [u8]) -> Option<Self> {
        let version = (body.try_get_u32().ok()? >> 24) as u8;
        Some(Self {
            version,
            rest: body,
        })
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.rest.try_get_u32().ok()
    }

    /// A field that has 64 bits from version 1 on.
    pub fn wide(&mut self) -> Option<u64> {
        if self.version == 0 {
            self.u32().map(u64::from)
        } else {
            self.rest.try_get_u64().ok()
        }
    }

    /// A count, and then that many rows of `width` bytes.
    pub fn table(&mut self, width: usize) -> Option<std::slice::ChunksExact<'a, u8>> {
        let count = self.u32()? as usize;
        Some(
            self.rest
                .get(..count.checked_mul(width)?)?
                .chunks_exact(width),
        )
    }
}
