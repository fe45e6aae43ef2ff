//! A socket that sends the bytes of cache files with `sendfile`, while hyper keeps charge of HTTP.
//! Writing them would copy them, at well under half the speed.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::BytesMut;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};
use rustix::net::{SendAncillaryBuffer, SendFlags, sendmsg};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use super::backlog;
use super::connection::HttpConnection;
use super::extents::{self, ExtentQueue};
use crate::source::Extent;
use crate::time::Time;

/// Below this, one call with the head and the mapped body is cheaper than two calls.
const SENDFILE_SIZE: usize = 32 * 1024;

/// A write of so many bytes is a full HTTP/2 frame, which is seldom the last.
const FULL_FRAME: usize = 16 * 1024;

/// Bytes that have been queued for this long may have left the page cache.
const COOLING_TIME: Duration = Duration::from_secs(2);

pub struct Socket {
    stream: TcpStream,
    connection: Arc<HttpConnection>,
    /// Bytes that have been read, and that the next read is to get first.
    pub unread: BytesMut,
    /// It is written one frame at a time, which it is to join into larger packets.
    pub joins_frames: bool,
    /// The kernel may be holding bytes back for more to come.
    is_corked: bool,
    /// If the queued extents have had to wait: since when they have not been seen in the page cache.
    unseen_since: Option<Time>,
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
            unread: BytesMut::new(),
            joins_frames: false,
            is_corked: false,
            unseen_since: None,
            backlog: None,
            warming: None,
        }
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
        if self.joins_frames && buffers.iter().map(|own| own.len()).sum::<usize>() >= FULL_FRAME {
            return self.poll_send_corked(cx, buffers);
        }
        let Some(index) = buffers.iter().position(|own| extents::is_stand_in(own)) else {
            return Pin::new(&mut self.stream).poll_write_vectored(cx, buffers);
        };
        loop {
            ready!(self.stream.poll_write_ready(cx))?;
            ready!(self.poll_resident(cx));
            let send = || {
                self.queue()
                    .send_next(|extent| self.send(&buffers[..index], extent))
            };
            match self.stream.try_io(Interest::WRITABLE, send) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                sent => {
                    if sent.is_ok() && self.queue().is_empty() {
                        self.unseen_since = None;
                    }
                    return Poll::Ready(sent);
                }
            }
        }
    }

    /// Lets the kernel wait for more. The task is polled once more after it has written all that it
    /// has, and its first step is a read, which sends the rest.
    fn poll_send_corked(
        &mut self,
        cx: &mut Context<'_>,
        buffers: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if !std::mem::replace(&mut self.is_corked, true) {
            cx.waker().wake_by_ref();
        }
        loop {
            ready!(self.stream.poll_write_ready(cx))?;
            let send = || self.send_buffers(buffers, SendFlags::MORE);
            match self.stream.try_io(Interest::WRITABLE, send) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                sent => return Poll::Ready(sent),
            }
        }
    }

    fn send_buffers(&self, buffers: &[IoSlice<'_>], flags: SendFlags) -> io::Result<usize> {
        let control = &mut SendAncillaryBuffer::default();
        Ok(sendmsg(
            &self.stream,
            buffers,
            control,
            flags | SendFlags::NOSIGNAL,
        )?)
    }

    pub fn queue(&self) -> &ExtentQueue {
        let queue = self.connection.extents.as_ref();
        queue.expect("a stand-in comes from the queue")
    }

    /// Ready when sending the next extent will not wait for the disk.
    fn poll_resident(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self
            .unseen_since
            .is_some_and(|since| Time::roughly_now() - since > COOLING_TIME)
        {
            self.unseen_since = Some(Time::roughly_now());
            let cold = self.queue().cold_extents();
            self.warming = Some(
                join_all(cold.into_iter().map(Extent::page_in))
                    .map(drop)
                    .boxed(),
            );
        }
        if let Some(warming) = &mut self.warming {
            ready!(warming.poll_unpin(cx));
            self.warming = None;
        }
        Poll::Ready(())
    }

    /// Sends as much of `head` and then of `extent` as the socket takes. Returns the bytes of each.
    fn send(&self, head: &[IoSlice<'_>], extent: &Extent) -> io::Result<(usize, usize)> {
        // After a wait even a small one goes by `sendfile`, since its file may have been cut meanwhile.
        if let ([head], Some(body)) = (head, extent.unread_bytes())
            && body.len() < SENDFILE_SIZE
            && self.unseen_since.is_none()
        {
            let sent = self.send_buffers(&[*head, IoSlice::new(body)], SendFlags::empty())?;
            return Ok((sent.min(head.len()), sent.saturating_sub(head.len())));
        }
        if head.is_empty() {
            return Ok((0, extent.send_to(&self.stream)?));
        }
        let sent = self.send_buffers(head, SendFlags::MORE)?;
        if sent < head.iter().map(|buffer| buffer.len()).sum() {
            return Ok((sent, 0));
        }
        // An error will come again at the next call, which has no bytes to report.
        Ok((sent, extent.send_to(&self.stream).unwrap_or(0)))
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
        if std::mem::take(&mut self.is_corked) {
            // Setting this again sends what has been held back.
            self.stream.set_nodelay(true)?;
        }
        if self.unread.is_empty() {
            ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        } else {
            let count = self.unread.len().min(buffer.remaining());
            buffer.put_slice(&self.unread.split_to(count));
        }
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
            if self
                .connection
                .extents
                .as_ref()
                .is_some_and(|queue| !queue.is_empty())
            {
                self.unseen_since.get_or_insert_with(Time::roughly_now);
            }
            if self.connection.blocked.swap(true, Relaxed) {
                self.look_at_backlog();
            }
        } else if self.connection.blocked.load(Relaxed) {
            self.backlog = None;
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

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
