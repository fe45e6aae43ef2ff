//! Reads a stream of chunks in pieces of one's own choosing.

use bytes::Bytes;
use futures_util::TryStreamExt;

use crate::source::{Chunk, Chunks, Error};

pub struct Lane {
    chunks: Chunks,
    rest: Option<Chunk>,
}

impl Lane {
    pub fn new(chunks: Chunks) -> Self {
        Self { chunks, rest: None }
    }

    /// At most `length` bytes.
    async fn next(&mut self, length: usize) -> Result<Chunk, Error> {
        let mut chunk = match self.rest.take() {
            Some(rest) => rest,
            None => self
                .chunks
                .try_next()
                .await?
                .ok_or(Error::BadReply("a file is shorter than its index says"))?,
        };
        let front = chunk.split_to(length);
        self.rest = (chunk.len() > 0).then_some(chunk);
        Ok(front)
    }

    pub async fn skip(&mut self, mut length: usize) -> Result<(), Error> {
        while length > 0 {
            length -= self.next(length).await?.len();
        }
        Ok(())
    }

    pub async fn take(&mut self, length: usize) -> Result<Bytes, Error> {
        let mut gathered = Vec::new();
        while gathered.len() < length {
            let bytes = self
                .next(length - gathered.len())
                .await?
                .into_bytes()
                .await?;
            if bytes.len() == length {
                return Ok(bytes);
            }
            gathered.reserve_exact(length - gathered.len());
            gathered.extend_from_slice(&bytes);
        }
        Ok(gathered.into())
    }
}
