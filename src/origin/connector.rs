//! Opens TCP connections to origins, directly or through the outbound proxy.

use std::error::Error as StdError;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use http::uri::Scheme;
use http::{HeaderValue, Uri};
use hyper::rt::{Read, ReadBufCursor, Write};
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::client::legacy::connect::{Connected, Connection, HttpConnector};
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tower_service::Service;

use super::dns::Resolver;
use crate::config::{Secret, UpstreamSettings};

type BoxError = Box<dyn StdError + Send + Sync>;

#[derive(Clone)]
pub struct Connector {
    tcp: HttpConnector<Resolver>,
    proxy: Arc<Matcher>,
    timeout: Duration,
}

/// The innermost cause is the one that says what happened.
pub fn root_cause<'a>(error: &'a (dyn StdError + 'static)) -> &'a (dyn StdError + 'static) {
    error.source().map_or(error, root_cause)
}

impl Connector {
    pub fn new(settings: &UpstreamSettings, resolver: Resolver) -> Self {
        let mut tcp = HttpConnector::new_with_resolver(resolver);
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(settings.connect_timeout));
        let proxy = Matcher::builder()
            .all(settings.proxy.as_ref().map_or("", Secret::expose))
            .no(settings.no_proxy.join(","));
        Self {
            tcp,
            proxy: Arc::new(proxy.build()),
            timeout: settings.connect_timeout,
        }
    }

    /// The proxy that a request for `uri` goes through, if any.
    pub fn proxy_for(&self, uri: &Uri) -> Option<Intercept> {
        self.proxy.intercept(uri)
    }

    /// The `Proxy-Authorization` of a request for `uri`. One inside a tunnel has none.
    pub fn authorization_for(&self, uri: &Uri) -> Option<HeaderValue> {
        let proxy = self.proxy_for(uri).filter(|_| !needs_tunnel(uri))?;
        proxy.basic_auth().cloned()
    }

    async fn connect(mut self, uri: Uri) -> Result<Socket, BoxError> {
        let Some(proxy) = self.proxy_for(&uri) else {
            return Ok(Socket {
                io: self.tcp.call(uri).await?,
                is_proxy: false,
            });
        };
        let connected = self.connect_through(&proxy, uri).await;
        connected.map_err(|error| format!("the outbound proxy: {}", root_cause(&*error)).into())
    }

    async fn connect_through(mut self, proxy: &Intercept, uri: Uri) -> Result<Socket, BoxError> {
        if !needs_tunnel(&uri) {
            return Ok(Socket {
                io: self.tcp.call(proxy.uri().clone()).await?,
                is_proxy: true,
            });
        }
        let mut tunnel = Tunnel::new(proxy.uri().clone(), self.tcp);
        if let Some(authorization) = proxy.basic_auth() {
            tunnel = tunnel.with_auth(authorization.clone());
        }
        Ok(Socket {
            io: timeout(self.timeout, tunnel.call(uri)).await??,
            is_proxy: false,
        })
    }
}

/// Most proxies allow CONNECT only to port 443, so plain HTTP goes to them as requests.
fn needs_tunnel(uri: &Uri) -> bool {
    uri.scheme() == Some(&Scheme::HTTPS)
}

impl Service<Uri> for Connector {
    type Response = Socket;
    type Error = BoxError;
    type Future = Pin<Box<dyn Future<Output = Result<Socket, BoxError>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        Box::pin(self.clone().connect(uri))
    }
}

pub struct Socket {
    io: TokioIo<TcpStream>,
    /// Whether the other end is a proxy, which is sent whole URLs.
    is_proxy: bool,
}

impl Connection for Socket {
    fn connected(&self) -> Connected {
        self.io.connected().proxy(self.is_proxy)
    }
}

impl Read for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_read(cx, buffer)
    }
}

impl Write for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}
