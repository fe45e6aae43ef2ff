//! One viewer's connection, from its handshake to its timeout.

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::task::Waker;
use std::time::Duration;

use futures_util::FutureExt;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::extents::ExtentQueue;
use super::socket::Socket;
use super::websocket::PendingSocket;
use super::{HttpConfig, HttpServer, handler};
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
        self.responses.fetch_add(1, Relaxed);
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
    let limits = &connection.rules.limits;
    let service =
        service_fn(|request| handler::handle(connection.clone(), request).map(Ok::<_, Infallible>));
    let mut http1 = http1::Builder::new();
    // Without `writev`, hyper would copy bodies, and the socket could not tell stand-ins from bytes.
    http1
        .writev(true)
        .max_buf_size(limits.header_size.0 as usize)
        .max_header_size(limits.header_size.0 as usize);

    let Some(tls) = tls else {
        return drive(
            http1
                .serve_connection(TokioIo::new(socket), service)
                .with_upgrades(),
            http1::UpgradeableConnection::graceful_shutdown,
            &connection,
            true,
            draining,
        )
        .await;
    };
    // Boxed, so that plain connections do not carry the size of all this.
    Box::pin(async {
        let handshake = tls.accept_with(socket, |session| {
            session.set_buffer_limit(Some(SEND_BUFFER))
        });
        let Ok(Ok(stream)) = timeout(limits.read_timeout, handshake).await else {
            return;
        };
        connection.head_since.store(0, Relaxed);
        if stream.get_ref().1.alpn_protocol() == Some(b"h2") {
            let mut http2 = http2::Builder::new(TokioExecutor::new());
            http2
                .max_concurrent_streams(HTTP2_STREAMS)
                .max_send_buf_size(SEND_BUFFER);
            http2.max_header_list_size(limits.header_size.0 as u32);
            drive(
                http2.serve_connection(TokioIo::new(stream), service),
                http2::Connection::graceful_shutdown,
                &connection,
                false,
                draining,
            )
            .await;
        } else {
            drive(
                http1
                    .serve_connection(TokioIo::new(stream), service)
                    .with_upgrades(),
                http1::UpgradeableConnection::graceful_shutdown,
                &connection,
                true,
                draining,
            )
            .await;
        }
    })
    .await;
}

/// Runs a connection until it ends, times out, or has been drained.
async fn drive<E: Future<Output = hyper::Result<()>>>(
    exchange: E,
    shut_down: fn(Pin<&mut E>),
    connection: &Arc<HttpConnection>,
    timed: bool,
    mut draining: watch::Receiver<bool>,
) {
    let mut exchange = pin!(exchange);
    let mut overdue = pin!(connection.watch(timed));
    let has_ended = tokio::select! {
        biased;
        _ = &mut exchange => true,
        () = &mut overdue => return,
        _ = draining.changed() => false,
    };
    if has_ended {
        let websocket = connection.websocket.lock().take();
        if let Some(websocket) = websocket {
            Box::pin(websocket.run(connection, draining)).await;
        }
        return;
    }
    // A client that has only just connected is about to ask, and would take a close for a failure.
    if Time::now() - connection.opened < FIRST_REQUEST
        && timeout(FIRST_REQUEST, &mut exchange).await.is_ok()
    {
        return;
    }
    shut_down(exchange.as_mut());
    tokio::select! {
        _ = exchange => {}
        () = overdue => {}
    }
}
