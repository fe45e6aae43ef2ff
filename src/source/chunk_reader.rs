//! Reads a stream of chunks in pieces of the caller's choosing.

use std::collections::VecDeque;
use std::io::IoSliceMut;

use bytes::Bytes;
use futures_util::TryStreamExt;

use super::{Chunk, Chunks, Error};

/// Every read fails if the stream ends before it is complete.
pub struct ChunkReader {
    chunks: Chunks,
    rest: Option<Chunk>,
}

impl ChunkReader {
    pub fn new(chunks: Chunks) -> Self {
        Self { chunks, rest: None }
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
            let missing = length - gathered.len();
            let bytes = self.next(missing).await?.into_bytes().await?;
            if bytes.len() == length {
                return Ok(bytes);
            }
            gathered.reserve_exact(missing);
            gathered.extend_from_slice(&bytes);
        }
        Ok(gathered.into())
    }

    /// Fills `buffers` in order, with one system call for each chunk. None of them may be empty.
    pub async fn scatter(&mut self, mut buffers: VecDeque<&mut [u8]>) -> Result<(), Error> {
        let mut missing: usize = buffers.iter().map(|buffer| buffer.len()).sum();
        while missing > 0 {
            let chunk = self.next(missing).await?;
            missing -= chunk.len();
            let (mut targets, mut left) = (Vec::with_capacity(buffers.len()), chunk.len());
            while left > 0
                && let Some(buffer) = buffers.pop_front()
            {
                let (target, later) = buffer.split_at_mut(buffer.len().min(left));
                left -= target.len();
                targets.push(IoSliceMut::new(target));
                if !later.is_empty() {
                    buffers.push_front(later);
                }
            }
            chunk.scatter(&mut targets).await?;
        }
        Ok(())
    }

    /// At most `length` bytes.
    async fn next(&mut self, length: usize) -> Result<Chunk, Error> {
        if self.rest.is_none() {
            self.rest = self.chunks.try_next().await?;
        }
        let chunk = self.rest.take();
        let mut chunk = chunk.ok_or(Error::BadReply("a file is shorter than its index says"))?;
        let front = chunk.split_to(length);
        self.rest = (chunk.len() > 0).then_some(chunk);
        Ok(front)
    }
}
