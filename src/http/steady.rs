//! Answers a plain connection's steady hits straight from its socket, for as long as they last.
//!
//! hyper's header maps, futures and bodies take three times the CPU of all that a hit needs.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;

use bytes::{Buf, BytesMut};
use http::StatusCode;
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::connection::HttpConnection;
use super::plain_request::{self, PlainHead};
use super::plain_response::{self, Circumstances};
use super::record::LogEntry;
use super::socket::Socket;
use crate::source::{Extent, Outcome};
use crate::time::Time;

/// A longer head is left to hyper.
const READ_SIZE: usize = 4096;

/// Serves requests until `alarm` goes off or one is no steady hit. What has been read of that one
/// stays in `unread`. Returns false if the connection has ended instead.
pub async fn serve(
    (socket, unread): (&mut Socket, &mut BytesMut),
    connection: &HttpConnection,
    mut alarm: impl Future + Unpin,
) -> bool {
    loop {
        if unread.is_empty() {
            unread.reserve(READ_SIZE);
            tokio::select! {
                biased;
                _ = &mut alarm => return true,
                read = socket.read_buf(unread) => if !matches!(read, Ok(1..)) {
                    return false;
                },
            }
        }
        let Some(head) = plain_request::parse(unread, connection.peer, &connection.rules) else {
            return true;
        };
        match answer(socket, connection, &head).await {
            None => return true,
            Some(Err(_)) => return false,
            Some(Ok(())) if head.is_last => {
                let _already_closed = socket.shutdown().await;
                return false;
            }
            Some(Ok(())) => unread.advance(head.length),
        }
    }
}

/// `None` if it is no steady hit. Then nothing has been sent or counted.
async fn answer(
    socket: &mut Socket,
    connection: &HttpConnection,
    head: &PlainHead<'_>,
) -> Option<io::Result<()>> {
    let (server, request, arrived) = (&connection.server, &head.request, Time::now());
    let mut hit = server.gateway.find_steady(request, arrived).await?;
    if !plain_response::is_plain(&hit) {
        return None;
    }
    let circumstances = Circumstances {
        name: &connection.rules.name,
        is_ranged: request.range.is_some(),
        is_last: head.is_last,
        cmsd: server.gateway.count_steady(&mut hit, arrived),
        now: arrived,
    };
    let text = plain_response::write_head(&hit, &circumstances);
    let (bytes, size) = (hit.range.end - hit.range.start, hit.object.length);
    let extents = std::mem::take(&mut hit.extents);
    drop(hit);

    let (metrics, first_byte) = (&server.metrics, Time::now() - arrived);
    metrics.requests.of(Outcome::Hit).inc();
    metrics.steady_hits.inc();
    metrics.response_bytes.of(Outcome::Hit).inc_by(bytes);
    metrics.first_byte.observe(first_byte.as_secs_f64());
    connection.note_request();
    connection.note_progress();
    let sent = send(socket, connection, &text, extents).await;
    connection.responses.fetch_sub(1, Relaxed);

    let status = match request.range {
        Some(_) => StatusCode::PARTIAL_CONTENT,
        None => StatusCode::OK,
    };
    let entry = LogEntry {
        client: request.client,
        method: "GET",
        target: request.target,
        range: head.range,
        status: status.as_u16(),
        outcome: Outcome::Hit,
        bytes,
        size: Some(size),
        is_complete: sent.is_ok(),
        arrived,
        first_byte,
        user_agent: request.user_agent,
        failure: None,
    };
    entry.write(connection);
    Some(sent)
}

async fn send(
    socket: &mut Socket,
    connection: &HttpConnection,
    mut head: &[u8],
    extents: impl IntoIterator<Item = Extent>,
) -> io::Result<()> {
    for extent in extents {
        let stand_in = socket.queue().push(extent);
        let mut buffers = [
            IoSlice::new(std::mem::take(&mut head)),
            IoSlice::new(&stand_in),
        ];
        let mut rest = &mut buffers[..];
        IoSlice::advance_slices(&mut rest, 0);
        while !rest.is_empty() {
            let write = poll_fn(|cx| Pin::new(&mut *socket).poll_write_vectored(cx, rest));
            // Most writes are done at once, and then the timer is never made.
            let overdue = async { Box::pin(connection.watch(true)).await };
            let written = tokio::select! {
                biased;
                written = write => written,
                () = overdue => Err(io::ErrorKind::TimedOut.into()),
            };
            match written? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                count => IoSlice::advance_slices(&mut rest, count),
            }
        }
    }
    Ok(())
}
