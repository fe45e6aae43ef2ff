//! An object that is being read as part of a viewing.

use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::{Stream, StreamExt};
use http::{HeaderMap, StatusCode};

use super::session::Attendance;
use crate::cache::Found;
use crate::geometry::{Geometry, segment_blocks};
use crate::source::{CacheStatus, Chunk, Chunks, Error, Source};

pub struct Watched {
    found: Found,
    attendance: Arc<Attendance>,
    geometry: Geometry,
}

impl Watched {
    pub fn new(found: Found, attendance: Attendance, geometry: Geometry) -> Self {
        Self {
            found,
            attendance: Arc::new(attendance),
            geometry,
        }
    }
}

impl Source for Watched {
    fn status(&self) -> StatusCode {
        self.found.status()
    }

    fn headers(&self) -> HeaderMap {
        self.found.headers()
    }

    fn length(&self) -> Option<u64> {
        self.found.length()
    }

    fn cache_status(&self, ranges: &[Range<u64>]) -> CacheStatus {
        self.found.cache_status(ranges)
    }

    /// A viewer who reads on from where they stopped gets the next segment prefetched, as far as
    /// the read-ahead window reaches. One who seeks gets only what they ask for.
    fn read(&self, range: Range<u64>) -> Chunks {
        let mut prefetch_end = 0;
        if self.attendance.start_read(&self.found, range.start) {
            let next = self
                .geometry
                .block(range.end.saturating_sub(1))
                .segment()
                .saturating_add(1);
            prefetch_end = self.geometry.offset(segment_blocks(next).end);
        }
        Box::pin(Delivery {
            position: range.start,
            length: self.length(),
            chunks: self.found.read_with_prefetch(range, prefetch_end),
            attendance: self.attendance.clone(),
        })
    }
}

/// Tells a viewing of the bytes that pass.
struct Delivery {
    chunks: Chunks,
    position: u64,
    length: Option<u64>,
    attendance: Arc<Attendance>,
}

impl Stream for Delivery {
    type Item = Result<Chunk, Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let next = ready!(self.chunks.poll_next_unpin(cx));
        let start = self.position;
        match &next {
            Some(Ok(chunk)) => self.position += chunk.len() as u64,
            Some(Err(_)) => return Poll::Ready(next),
            None => self.length = self.length.or(Some(start)),
        }
        self.attendance
            .note_delivery(&(start..self.position), self.length);
        Poll::Ready(next)
    }
}
