//! One viewer's connection, from its handshake to its timeout.
//!
//! A plain connection is served by `steady` while its requests are steady hits. For any other request it
//! is lent to hyper, and taken back when that has nothing left to do.

use std::convert::Infallible;
use std::future::poll_fn;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::task::{Poll, Waker};
use std::time::Duration;

use bytes::BytesMut;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::{HttpService, service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::body::ResponseBody;
use super::extents::ExtentQueue;
use super::socket::Socket;
use super::websocket::PendingSocket;
use super::{HttpConfig, HttpServer, handler, steady};
use crate::time::Time;

const FIRST_REQUEST: Duration = Duration::from_millis(250);

const HTTP2_STREAMS: u32 = 100;

/// What is queued for one HTTP/2 stream, and in the TLS layer, for a client that does not read.
const SEND_BUFFER: usize = 64 * 1024;

/// What a connection's socket, requests and responses know of each other.
pub struct HttpConnection {
    pub server: Arc<HttpServer>,
    pub rules: Arc<HttpConfig>,
    pub peer: IpAddr,
    /// The same, written out once for all the lines of the access log.
    pub peer_text: Box<str>,
    pub secure: bool,
    /// `None` unless its socket can send from files.
    pub extents: Option<ExtentQueue>,
    /// Responses that have not been handed over in full.
    pub responses: AtomicU32,
    /// Those of them that wait for strata or an origin, and not for the client.
    pub waiting: AtomicU32,
    /// The socket has refused bytes, and taken none since.
    pub blocked: AtomicBool,
    /// A response has been cut, and an orderly close would pass for its end.
    pub must_reset: AtomicBool,
    /// Whether a request has come since hyper last got the connection.
    has_request: AtomicBool,
    /// It has had a request with a body or an upgrade, so only hyper knows where the next one starts.
    pub stays_with_hyper: AtomicBool,
    /// A body that waits for it to take bytes again.
    pub held_back: Mutex<Option<Waker>>,
    /// What it becomes when the response that is on its way has been sent.
    pub websocket: Mutex<Option<Box<PendingSocket>>>,
    opened: Time,
    /// When a response last moved.
    progress: AtomicU64,
    /// When the first bytes of a request arrived whose head is not complete, or zero.
    head_since: AtomicU64,
}

impl HttpConnection {
    pub fn new(server: Arc<HttpServer>, peer: IpAddr, secure: bool) -> Self {
        Self {
            rules: server.rules.load_full(),
            server,
            peer,
            peer_text: peer.to_string().into(),
            secure,
            opened: Time::now(),
            extents: (!secure).then(ExtentQueue::default),
            responses: AtomicU32::new(0),
            waiting: AtomicU32::new(0),
            blocked: AtomicBool::new(false),
            must_reset: AtomicBool::new(false),
            has_request: AtomicBool::new(false),
            stays_with_hyper: AtomicBool::new(false),
            held_back: Mutex::default(),
            websocket: Mutex::default(),
            progress: AtomicU64::new(Time::now().0),
            head_since: AtomicU64::new(0),
        }
    }

    pub fn note_progress(&self) {
        self.progress.store(Time::roughly_now().0, Relaxed);
    }

    pub fn note_read(&self) {
        if self.head_since.load(Relaxed) == 0 && self.responses.load(Relaxed) == 0 {
            self.head_since.store(Time::roughly_now().0, Relaxed);
        }
    }

    pub fn note_request(&self) {
        self.head_since.store(0, Relaxed);
        self.has_request.store(true, Relaxed);
        self.responses.fetch_add(1, Relaxed);
    }

    /// Whether hyper, which has just been polled, has answered a request and holds nothing of another.
    /// Each poll ends with a flush, so all that is not blocked has gone out.
    fn is_between_requests(&self) -> bool {
        self.has_request.load(Relaxed)
            && self.responses.load(Relaxed) == 0
            && !self.blocked.load(Relaxed)
            && !self.stays_with_hyper.load(Relaxed)
    }

    /// Whether the client has kept strata waiting for too long. HTTP/2 has frames that start no
    /// request, so its heads are not `timed`; a slow one runs into the idle timeout.
    fn is_overdue(&self, timed: bool) -> bool {
        let (limits, now) = (&self.rules.limits, Time::now());
        let quiet = now - Time(self.progress.load(Relaxed));
        let head_since = self.head_since.load(Relaxed);
        if self.waiting.load(Relaxed) > 0 {
            false
        } else if self.responses.load(Relaxed) > 0 || self.blocked.load(Relaxed) {
            quiet > limits.write_timeout
        } else if timed && head_since > 0 {
            now - Time(head_since) > limits.read_timeout
        } else {
            quiet > limits.idle_timeout
        }
    }

    /// One coarse timer for the connection's life is cheaper than one for each request.
    pub async fn watch(&self, timed: bool) {
        let limits = &self.rules.limits;
        let shortest = limits
            .read_timeout
            .min(limits.write_timeout)
            .min(limits.idle_timeout);
        while !self.is_overdue(timed) {
            sleep((shortest / 4).max(Duration::from_millis(10))).await;
        }
    }
}

pub async fn serve(
    server: Arc<HttpServer>,
    stream: TcpStream,
    peer: IpAddr,
    tls: Option<TlsAcceptor>,
    draining: watch::Receiver<bool>,
) {
    let connection = Arc::new(HttpConnection::new(server, peer, tls.is_some()));
    let socket = Socket::new(stream, connection.clone());
    // Boxed, so that plain connections do not carry the size of all that.
    match tls {
        Some(tls) => Box::pin(serve_tls(socket, tls, &connection, draining)).await,
        None => serve_plain(socket, &connection, draining).await,
    }
}

fn service(
    connection: &Arc<HttpConnection>,
) -> impl HttpService<Incoming, ResBody = ResponseBody, Error = Infallible, Future: Send + 'static> + use<>
{
    let connection = connection.clone();
    service_fn(move |request| handler::handle(connection.clone(), request).map(Ok))
}

fn http1_builder(connection: &HttpConnection) -> http1::Builder {
    let header_size = connection.rules.limits.header_size.0 as usize;
    let mut http1 = http1::Builder::new();
    // Without `writev`, hyper would copy bodies, and the socket could not tell stand-ins from bytes.
    http1
        .writev(true)
        .max_buf_size(header_size)
        .max_header_size(header_size);
    http1
}

async fn serve_plain(
    mut socket: Socket,
    connection: &Arc<HttpConnection>,
    draining: watch::Receiver<bool>,
) {
    let mut own_draining = draining.clone();
    // In a set, it is polled only when it has been woken, and not with every request.
    let mut alarm = FuturesUnordered::from_iter([async move {
        tokio::select! {
            () = connection.watch(true) => {}
            _ = own_draining.changed() => {}
        }
    }]);
    let mut unread = BytesMut::new();
    while steady::serve((&mut socket, &mut unread), connection, alarm.next()).await {
        socket.unread = unread;
        // Once the alarm has gone off, it is for hyper to end the connection.
        if alarm.is_empty() {
            connection.stays_with_hyper.store(true, Relaxed);
        }
        match Box::pin(lend_to_hyper(socket, connection, draining.clone())).await {
            Some(returned) => (socket, unread) = returned,
            None => return,
        }
    }
}

/// Returns the socket and the bytes that have been read ahead, unless the connection has ended.
async fn lend_to_hyper(
    socket: Socket,
    connection: &Arc<HttpConnection>,
    draining: watch::Receiver<bool>,
) -> Option<(Socket, BytesMut)> {
    connection.has_request.store(false, Relaxed);
    let mut exchange = http1_builder(connection)
        .serve_connection(TokioIo::new(socket), service(connection))
        .with_upgrades();
    let shut_down = http1::UpgradeableConnection::graceful_shutdown;
    let is_returned = || connection.is_between_requests();
    if !drive(
        &mut exchange,
        shut_down,
        is_returned,
        (connection, true),
        draining,
    )
    .await
    {
        return None;
    }
    let parts = exchange.into_parts()?;
    let (mut socket, mut unread) = (parts.io.into_inner(), BytesMut::from(&parts.read_buf[..]));
    unread.extend_from_slice(&std::mem::take(&mut socket.unread));
    Some((socket, unread))
}

async fn serve_tls(
    socket: Socket,
    tls: TlsAcceptor,
    connection: &Arc<HttpConnection>,
    draining: watch::Receiver<bool>,
) {
    let limits = &connection.rules.limits;
    let handshake = tls.accept_with(socket, |session| {
        session.set_buffer_limit(Some(SEND_BUFFER))
    });
    let Ok(Ok(mut stream)) = timeout(limits.read_timeout, handshake).await else {
        return;
    };
    connection.head_since.store(0, Relaxed);
    let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
    stream.get_mut().0.joins_frames = is_http2;
    let (stream, service) = (TokioIo::new(stream), service(connection));
    if is_http2 {
        let mut exchange = http2::Builder::new(TokioExecutor::new())
            .max_concurrent_streams(HTTP2_STREAMS)
            .max_send_buf_size(SEND_BUFFER)
            .max_header_list_size(limits.header_size.0 as u32)
            .serve_connection(stream, service);
        let shut_down = http2::Connection::graceful_shutdown;
        drive(
            &mut exchange,
            shut_down,
            || false,
            (connection, false),
            draining,
        )
        .await;
    } else {
        let mut exchange = http1_builder(connection)
            .serve_connection(stream, service)
            .with_upgrades();
        let shut_down = http1::UpgradeableConnection::graceful_shutdown;
        drive(
            &mut exchange,
            shut_down,
            || false,
            (connection, true),
            draining,
        )
        .await;
    }
}

/// Runs a connection until it ends, times out, or has been drained. Returns true if it has stopped
/// earlier, because it `is_returned`.
async fn drive<E: Future<Output = hyper::Result<()>> + Unpin>(
    exchange: &mut E,
    shut_down: fn(Pin<&mut E>),
    is_returned: impl Fn() -> bool,
    (connection, timed): (&Arc<HttpConnection>, bool),
    mut draining: watch::Receiver<bool>,
) -> bool {
    let mut overdue = pin!(connection.watch(timed));
    let until_returned = poll_fn(|cx| match exchange.poll_unpin(cx) {
        Poll::Ready(_) => Poll::Ready(false),
        Poll::Pending if is_returned() => Poll::Ready(true),
        Poll::Pending => Poll::Pending,
    });
    let has_ended = tokio::select! {
        biased;
        is_returned = until_returned => if is_returned { return true } else { true },
        () = &mut overdue => return false,
        _ = draining.changed() => false,
    };
    if has_ended {
        let websocket = connection.websocket.lock().take();
        if let Some(websocket) = websocket {
            Box::pin(websocket.run(connection, draining)).await;
        }
        return false;
    }
    // A client that has only just connected is about to ask, and would take a close for a failure.
    if Time::now() - connection.opened < FIRST_REQUEST
        && timeout(FIRST_REQUEST, &mut *exchange).await.is_ok()
    {
        return false;
    }
    shut_down(Pin::new(exchange));
    tokio::select! {
        _ = exchange => {}
        () = overdue => {}
    }
    false
}
