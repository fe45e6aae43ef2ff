//! A socket that sends large slices of mapped files with `sendfile`, while hyper keeps charge of
//! HTTP. Writing them from the map would copy them, at well under half the speed.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use rustix::net::{SendAncillaryBuffer, SendFlags, sendmsg};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use super::backlog;
use super::connection::HttpConnection;
use crate::source::{Extent, Mapping};
use crate::time::Time;

/// Below this, one `writev` of head and body is cheaper than two calls.
const SENDFILE_SIZE: usize = 32 * 1024;

/// After a client has paused for this long, its queued bytes may have left the page cache.
const COOLING_TIME: Duration = Duration::from_secs(2);

pub struct Socket {
    stream: TcpStream,
    connection: Arc<HttpConnection>,
    blocked_at: Option<Time>,
    /// What the kernel held for the client at the last look, while it took no more.
    backlog: Option<usize>,
    /// Reads the bytes that are to be sent next back into the page cache.
    warming: Option<BoxFuture<'static, ()>>,
}

impl Socket {
    pub fn new(stream: TcpStream, connection: Arc<HttpConnection>) -> Self {
        let _already_closed = stream.set_nodelay(true);
        Self {
            stream,
            connection,
            blocked_at: None,
            backlog: None,
            warming: None,
        }
    }

    /// The first of `buffers` that is to go by `sendfile`, with its map and its offset there.
    /// After a wait, even a small one does, since the file may have been cut meanwhile.
    fn find_mapped(&self, buffers: &[IoSlice<'_>]) -> Option<(usize, Arc<Mapping>, usize)> {
        let least = if self.blocked_at.is_some() {
            1
        } else {
            SENDFILE_SIZE
        };
        let mut large = buffers
            .iter()
            .enumerate()
            .filter(|(_, buffer)| buffer.len() >= least);
        large.find_map(|(index, buffer)| {
            let mappings = self.connection.mappings.lock();
            mappings
                .iter()
                .find_map(|mapping| Some((index, mapping.offset_of(buffer)?, mapping)))
                .map(|(index, offset, mapping)| (index, mapping.clone(), offset))
        })
    }

    /// A socket is writable again only when a third of its megabytes have gone, which takes a slow
    /// reader minutes. The connection's timer has the write tried again, and so brings this about.
    fn look_at_backlog(&mut self) {
        let now = backlog::of(&self.stream);
        if now < std::mem::replace(&mut self.backlog, now) {
            self.connection.note_progress();
        }
    }

    fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        buffers: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let Some((index, mapping, offset)) = self.find_mapped(buffers) else {
            return Pin::new(&mut self.stream).poll_write_vectored(cx, buffers);
        };
        let range = offset..offset + buffers[index].len();
        loop {
            ready!(self.stream.poll_write_ready(cx))?;
            let has_cooled = |at: &mut Time| index == 0 && Time::now() - *at > COOLING_TIME;
            if self.blocked_at.take_if(has_cooled).is_some() && !mapping.is_resident(range.clone())
            {
                self.warming = Some(
                    Extent::new(mapping.clone(), range.clone())
                        .copy()
                        .map(drop)
                        .boxed(),
                );
            }
            if let Some(warming) = &mut self.warming {
                ready!(warming.poll_unpin(cx));
                self.warming = None;
            }
            let sent = self.stream.try_io(Interest::WRITABLE, || {
                Ok(if index > 0 {
                    let flags = SendFlags::MORE | SendFlags::NOSIGNAL;
                    sendmsg(
                        &self.stream,
                        &buffers[..index],
                        &mut SendAncillaryBuffer::default(),
                        flags,
                    )?
                } else {
                    rustix::fs::sendfile(
                        &self.stream,
                        mapping.file(),
                        Some(&mut (offset as u64)),
                        range.len(),
                    )?
                })
            });
            if !sent
                .as_ref()
                .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
            {
                return Poll::Ready(sent);
            }
        }
    }
}

impl Drop for Socket {
    /// After an orderly close, the kernel would keep the queue of a client that does not read.
    fn drop(&mut self) {
        if self.connection.blocked.load(Relaxed) || self.connection.must_reset.load(Relaxed) {
            let _already_closed = SockRef::from(&self.stream).set_linger(Some(Duration::ZERO));
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        self.connection.note_read();
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buffer)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffers: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let sent = self.poll_send(cx, buffers);
        if sent.is_pending() {
            self.blocked_at.get_or_insert_with(Time::now);
            if self.connection.blocked.swap(true, Relaxed) {
                self.look_at_backlog();
            }
        } else if self.connection.blocked.load(Relaxed) {
            (self.blocked_at, self.backlog) = (None, None);
            self.connection.blocked.store(false, Relaxed);
            self.connection.note_progress();
            if let Some(body) = self.connection.held_back.lock().take() {
                body.wake();
            }
        }
        sent
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper flushes when it has nothing left queued.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.connection.mappings.lock().clear();
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
