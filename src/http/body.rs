//! Response bodies, as hyper takes them.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use http_body::{Frame, SizeHint};

use super::connection::HttpConnection;
use super::record::RequestRecord;
use crate::origin;
use crate::source::{Chunk, Chunks, Error, Extent};

/// How much of an extent is copied at a time where TLS has to read it.
const TLS_COPY_SIZE: usize = 64 * 1024;

const FLUSH_PERIOD: Duration = Duration::from_millis(50);

/// The bytes of a response.
pub struct Payload {
    next: Option<Chunk>,
    rest: Option<Chunks>,
    /// How many bytes are still to come, where that is known.
    remaining: Option<u64>,
}

impl Default for Payload {
    fn default() -> Self {
        Self {
            next: None,
            rest: None,
            remaining: Some(0),
        }
    }
}

impl Payload {
    pub fn new(chunks: Chunks, length: Option<u64>) -> Self {
        Self {
            next: None,
            rest: Some(chunks),
            remaining: length,
        }
    }

    /// Waits for the first of `chunks`.
    pub async fn begun(mut chunks: Chunks, length: Option<u64>) -> Result<Self, Error> {
        Ok(match chunks.try_next().await? {
            Some(first) => Self {
                next: Some(first),
                ..Self::new(chunks, length)
            },
            None => Self::default(),
        })
    }

    pub fn text(text: String) -> Self {
        let remaining = Some(text.len() as u64);
        Self {
            next: Some(Chunk::Memory(text.into())),
            rest: None,
            remaining,
        }
    }

    pub fn relayed(body: origin::ReplyBody, length: Option<u64>) -> Self {
        let next = |mut body: origin::ReplyBody| async move {
            Ok(body.next().await?.map(|bytes| (Chunk::Memory(bytes), body)))
        };
        Self::new(stream::try_unfold(body, next).boxed(), length)
    }
}

/// A payload on its way out. Its record is written when it is dropped.
pub struct ResponseBody {
    payload: Payload,
    copying: Option<BoxFuture<'static, std::io::Result<Bytes>>>,
    /// Whether the bytes last handed over take memory of their own.
    has_copied: bool,
    /// The error that will cut the response.
    cutting: Option<BoxFuture<'static, Error>>,
    record: RequestRecord,
}

impl ResponseBody {
    pub fn new(payload: Payload, mut record: RequestRecord) -> Self {
        record.is_complete = payload.remaining == Some(0);
        Self {
            payload,
            copying: None,
            has_copied: false,
            cutting: None,
            record,
        }
    }

    fn poll_bytes(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Error>> {
        loop {
            if let Some(copying) = &mut self.copying {
                let copied = std::task::ready!(copying.poll_unpin(cx));
                self.copying = None;
                return Poll::Ready(
                    copied
                        .map(Some)
                        .map_err(|error| Error::Broken(error.to_string().into())),
                );
            }
            let next = match (self.payload.next.take(), &mut self.payload.rest) {
                (None, Some(rest)) => std::task::ready!(rest.poll_next_unpin(cx)).transpose()?,
                (next, _) => next,
            };
            self.has_copied = matches!(next, Some(Chunk::Memory(_)));
            match next {
                Some(Chunk::File(extent)) => match &self.record.connection.extents {
                    Some(queue) => return Poll::Ready(Ok(Some(queue.push(extent)))),
                    None => self.start_copy(extent),
                },
                Some(Chunk::Memory(bytes)) => return Poll::Ready(Ok(Some(bytes))),
                None => return Poll::Ready(Ok(None)),
            }
        }
    }

    fn start_copy(&mut self, mut extent: Extent) {
        self.copying = Some(extent.split_to(TLS_COPY_SIZE).copy().boxed());
        self.payload.next = (extent.len() > 0).then_some(Chunk::File(extent));
    }
}

/// hyper drops what it has queued when a body fails, so the `error` waits until the socket has taken that.
async fn after_flush(connection: Arc<HttpConnection>, error: Error) -> Error {
    loop {
        tokio::time::sleep(FLUSH_PERIOD).await;
        if !connection.blocked.load(Relaxed) {
            return error;
        }
    }
}

impl http_body::Body for ResponseBody {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        // hyper would queue a second copy for a client that is not reading the first. Without TLS
        // the socket is on this task, so it cannot unblock in between.
        let connection = &self.record.connection;
        if self.has_copied && !connection.secure && connection.blocked.load(Relaxed) {
            *connection.held_back.lock() = Some(cx.waker().clone());
            self.record.set_waiting(false);
            return Poll::Pending;
        }
        if let Some(cutting) = &mut self.cutting {
            return cutting.poll_unpin(cx).map(|error| Some(Err(error)));
        }
        let polled = self.poll_bytes(cx);
        self.record.set_waiting(polled.is_pending());
        let next = std::task::ready!(polled);
        match &next {
            Ok(Some(bytes)) => {
                let length = bytes.len() as u64;
                self.payload.remaining = self
                    .payload
                    .remaining
                    .map(|rest| rest.saturating_sub(length));
                self.record.note_bytes(length);
                self.record.is_complete = self.is_end_stream();
            }
            Ok(None) => self.record.is_complete = true,
            Err(error) => {
                let has_length = self.payload.remaining.is_some();
                self.record.note_cut(error, has_length);
            }
        }
        if self.record.is_complete || next.is_err() {
            // The viewing hears of its end now, before the client can ask again.
            self.payload.rest = None;
        }
        match next {
            Ok(bytes) => Poll::Ready(bytes.map(|bytes| Ok(Frame::data(bytes)))),
            Err(error) => {
                self.cutting = Some(after_flush(self.record.connection.clone(), error).boxed());
                self.poll_frame(cx)
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        self.payload.remaining == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        self.payload
            .remaining
            .map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}
