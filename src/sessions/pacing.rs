//! Sends a body no faster than a rate, counted from its first byte.

use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};

use crate::link::TokenBucket;
use crate::source::{Chunk, Chunks, Error};
use crate::time::Time;
use crate::units::Rate;

/// So much play goes out at a time.
const SLICE: Duration = Duration::from_millis(50);

/// These go out at once, since players start their clocks with the first byte.
const FIRST_BYTES: usize = 512;

/// A body that has fallen behind makes up no more than this. A burst would show the player a
/// throughput that it does not have.
const BURST: Duration = Duration::from_millis(200);

struct PacedChunks {
    chunks: Chunks,
    rest: Option<Chunk>,
    rate: Rate,
    /// `None` before the first byte.
    bucket: Option<TokenBucket>,
}

pub fn paced(chunks: Chunks, rate: Rate) -> Chunks {
    let paced = PacedChunks {
        chunks,
        rest: None,
        rate,
        bucket: None,
    };
    let next = async |mut paced: PacedChunks| Ok(paced.next().await?.map(|slice| (slice, paced)));
    stream::try_unfold(paced, next).boxed()
}

impl PacedChunks {
    async fn next(&mut self) -> Result<Option<Chunk>, Error> {
        if self.rest.is_none() {
            self.rest = self.chunks.try_next().await?;
        }
        let Some(rest) = &mut self.rest else {
            return Ok(None);
        };
        let is_first = self.bucket.is_none();
        let size = if is_first {
            FIRST_BYTES
        } else {
            FIRST_BYTES.max(self.rate.bytes_in(SLICE) as usize)
        };
        let slice = rest.split_to(size);
        self.rest.take_if(|rest| rest.len() == 0);

        let bucket = self.bucket.get_or_insert_default();
        bucket.spend(slice.len(), self.rate, BURST, Time::now());
        // Each slice leaves when it has been paid for, so that the last one ends on time.
        if !is_first && !bucket.is_free(Time::now()) {
            tokio::time::sleep(bucket.free_at - Time::now()).await;
        }
        Ok(Some(slice))
    }
}
