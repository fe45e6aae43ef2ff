//! What listeners read: content with a length, a validator and a stream of bytes for any range.

mod chunk_reader;
mod error;
mod extent;
mod file;
mod memory;
mod range;
mod status;

use std::io::IoSliceMut;
use std::ops::Range;

use bytes::{Buf, Bytes};
use futures_util::stream::BoxStream;
use http::{HeaderMap, StatusCode};

pub use chunk_reader::ChunkReader;
pub use error::Error;
pub use extent::Extent;
pub use file::{CacheFile, has_pages};
pub use memory::Memory;
pub use range::RangeSpec;
pub use status::{CacheStatus, Forward, Outcome, Reason};

/// The most bytes in all but a few [`Chunk::Memory`] read from a cache, which bounds what a client that
/// stops reading can pin.
pub const COPY_SIZE: usize = 32 * 1024;

/// The most bytes in a [`Chunk::File`].
pub const MAX_EXTENT_SIZE: usize = 8 << 20;

/// The next bytes of a range.
pub enum Chunk {
    Memory(Bytes),
    File(Extent),
}

impl Chunk {
    pub fn len(&self) -> usize {
        match self {
            Self::Memory(bytes) => bytes.len(),
            Self::File(extent) => extent.len(),
        }
    }

    /// Removes and returns up to `count` bytes from the front.
    pub fn split_to(&mut self, count: usize) -> Self {
        match self {
            Self::Memory(bytes) => Self::Memory(bytes.split_to(count.min(bytes.len()))),
            Self::File(extent) => Self::File(extent.split_to(count)),
        }
    }

    /// Copies the bytes into `targets`, which have room for just them.
    pub async fn scatter(self, targets: &mut [IoSliceMut<'_>]) -> Result<(), Error> {
        if !matches!(&self, Self::File(extent) if extent.try_scatter(targets)) {
            let mut bytes = self.into_bytes().await?;
            targets
                .iter_mut()
                .for_each(|target| bytes.copy_to_slice(target));
        }
        Ok(())
    }

    /// The bytes, where user space may read them.
    pub async fn into_bytes(self) -> Result<Bytes, Error> {
        match self {
            Self::Memory(bytes) => Ok(bytes),
            Self::File(extent) => extent
                .copy()
                .await
                .map_err(|error| Error::Broken(error.to_string().into())),
        }
    }
}

/// The bytes of a range, in order. An error ends the stream.
pub type Chunks = BoxStream<'static, Result<Chunk, Error>>;

/// Content that can be read by range.
pub trait Source: Send + Sync {
    fn status(&self) -> StatusCode;

    /// The headers that describe the whole content, its validators among them.
    fn headers(&self) -> HeaderMap;

    /// Unknown while an origin that names no length is still sending.
    fn length(&self) -> Option<u64>;

    /// Where the bytes of `ranges` will come from, and why.
    fn cache_status(&self, ranges: &[Range<u64>]) -> CacheStatus;

    /// Reads `range`, or as much of it as the content has.
    fn read(&self, range: Range<u64>) -> Chunks;
}
