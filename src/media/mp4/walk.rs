//! Walks the top-level boxes of a file, asking its caller for the bytes.

use std::ops::Range;

use bytes::Bytes;

use super::boxes::BoxHeader;

/// The bytes of a file, from wherever the caller has them.
pub trait ByteSource: Send {
    type Error;

    fn length(&self) -> u64;

    fn read(
        &mut self,
        range: Range<u64>,
    ) -> impl Future<Output = Result<Bytes, Self::Error>> + Send;

    /// Runs parsing that may take long. `None` if it could not be run to its end.
    fn compute<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> impl Future<Output = Option<T>> + Send {
        async { Some(work()) }
    }
}

/// A top-level box, and where it lies in its file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileBox {
    pub kind: [u8; 4],
    pub offset: u64,
    /// It ends where the box does.
    pub body: Range<u64>,
}

impl FileBox {
    pub fn size(&self) -> u64 {
        self.body.end - self.offset
    }
}

pub struct BoxWalker {
    offset: u64,
}

impl BoxWalker {
    /// Starts with the box at `offset`.
    pub fn at(offset: u64) -> Self {
        Self { offset }
    }

    /// The next box, of which only the header is read. `None` where the file ends or is cut off, and
    /// if it does not begin as an MP4 file does.
    pub async fn next<F: ByteSource>(&mut self, file: &mut F) -> Result<Option<FileBox>, F::Error> {
        let offset = self.offset;
        let left = file.length().saturating_sub(offset);
        if left == 0 {
            return Ok(None);
        }
        let bytes = file
            .read(offset..offset + left.min(BoxHeader::MAX_LENGTH))
            .await?;
        let header = BoxHeader::parse(&bytes, left);
        let Some(header) = header.filter(|header| offset > 0 || header.can_be_first()) else {
            return Ok(None);
        };
        self.offset += header.size;
        Ok(Some(FileBox {
            kind: header.kind,
            offset,
            body: offset + header.length..self.offset,
        }))
    }

    /// The first box of this `kind` among the next `limit` boxes.
    pub async fn find<F: ByteSource>(
        &mut self,
        file: &mut F,
        kind: &[u8; 4],
        limit: usize,
    ) -> Result<Option<FileBox>, F::Error> {
        for _ in 0..limit {
            match self.next(file).await? {
                Some(other) if other.kind != *kind => {}
                found => return Ok(found),
            }
        }
        Ok(None)
    }
}
