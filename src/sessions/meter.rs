//! Paces a response's bytes, and tells its viewing of them as they go out.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::{Stream, StreamExt};

use super::delivery::ContentPlace;
use super::pacing::paced;
use super::table::SessionGuard;
use crate::cache::{ObjectHandle, WatchProgress};
use crate::source::{Chunk, Chunks, Error};
use crate::units::Rate;

/// One response's link to its viewing.
pub struct Meter {
    session: SessionGuard,
    place: ContentPlace,
    pace: Option<Rate>,
}

impl Meter {
    pub fn new(session: SessionGuard, place: ContentPlace, pace: Option<Rate>) -> Arc<Self> {
        Arc::new(Self {
            session,
            place,
            pace,
        })
    }

    pub fn place(&self) -> &ContentPlace {
        &self.place
    }

    pub fn watch_progress(&self) -> &Arc<WatchProgress> {
        self.session.watch_progress()
    }

    /// A read from `offset` begins, which draws on `objects`. Tells whether it goes on where the
    /// viewing's last one stopped.
    pub fn start_read(&self, objects: &[ObjectHandle], offset: u64) -> bool {
        self.session.start_read(&self.place, objects, offset)
    }

    /// Counts `chunks` as they pass. They start at `offset` of `length` bytes.
    pub fn count(self: &Arc<Self>, chunks: Chunks, offset: u64, length: Option<u64>) -> Chunks {
        Box::pin(MeteredChunks {
            chunks: match self.pace {
                Some(rate) => paced(chunks, rate),
                None => chunks,
            },
            offset,
            length,
            meter: self.clone(),
        })
    }
}

struct MeteredChunks {
    chunks: Chunks,
    offset: u64,
    length: Option<u64>,
    meter: Arc<Meter>,
}

impl Stream for MeteredChunks {
    type Item = Result<Chunk, Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Poll::Ready(next) = self.chunks.poll_next_unpin(cx) else {
            let session = &self.meter.session;
            session.note_waiting(session.playhead());
            return Poll::Pending;
        };
        let start = self.offset;
        match &next {
            Some(Ok(chunk)) => self.offset += chunk.len() as u64,
            None if self.length.is_none() => self.length = Some(start),
            _ => return Poll::Ready(next),
        }
        let Meter { session, place, .. } = &*self.meter;
        session.deliver(place, &(start..self.offset), self.length);
        Poll::Ready(next)
    }
}
