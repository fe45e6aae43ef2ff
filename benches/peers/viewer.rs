//! A viewer: one connection that asks for ranges and checks every reply.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use http::{HeaderValue, Request, Response, StatusCode, header};
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use crate::content::{Title, content_range};

const REPLY_TIMEOUT: Duration = Duration::from_secs(60);

enum Connection {
    Plain(http1::SendRequest<Empty<Bytes>>),
    Secure(http2::SendRequest<Empty<Bytes>>),
}

pub struct Viewer {
    connection: Connection,
    /// Differs between viewers, so that strata tracks a viewing for each.
    user_agent: HeaderValue,
    /// From each request to the first byte of its body.
    pub waits: Vec<Duration>,
}

impl Viewer {
    pub async fn connect(server: SocketAddr, number: u64) -> Result<Self> {
        Self::connect_with(server, number, None).await
    }

    pub async fn connect_with(
        server: SocketAddr,
        number: u64,
        receive_buffer: Option<u32>,
    ) -> Result<Self> {
        let socket = dial(server, receive_buffer).await?;
        let (connection, driver) = http1::handshake(TokioIo::new(socket)).await?;
        tokio::spawn(driver);
        Self::on(Connection::Plain(connection), number)
    }

    /// With TLS and HTTP/2.
    pub async fn connect_securely(
        server: SocketAddr,
        number: u64,
        tls: &TlsConnector,
    ) -> Result<Self> {
        let stream = tls
            .connect("localhost".try_into()?, dial(server, None).await?)
            .await?;
        let (connection, driver) =
            http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await?;
        tokio::spawn(driver);
        Self::on(Connection::Secure(connection), number)
    }

    fn on(connection: Connection, number: u64) -> Result<Self> {
        Ok(Self {
            connection,
            user_agent: format!("viewer/{number}").try_into()?,
            waits: Vec::new(),
        })
    }

    /// Gives it the user agent of a browser, whose player strata steers on a link with a rate.
    #[allow(dead_code, reason = "the audiences benchmark has real browsers")]
    pub fn pose_as_browser(&mut self) -> Result<()> {
        let own = self.user_agent.to_str()?;
        let engine = "AppleWebKit/537.36 (KHTML, like Gecko) Chrome/156.0.0.0 Safari/537.36";
        self.user_agent = format!("Mozilla/5.0 (X11; Linux x86_64) {engine} {own}").try_into()?;
        Ok(())
    }

    /// Reads `range` of `title`, and fails unless status, length and sampled bytes are right.
    pub async fn read(&mut self, title: Title, range: Range<u64>) -> Result<()> {
        self.exchange(&title.path(), title, range, true).await
    }

    /// Likewise for all of `path`, which holds the first `length` bytes of `title`.
    pub async fn read_file(&mut self, path: &str, title: Title, length: u64) -> Result<()> {
        self.exchange(path, title, 0..length, false).await
    }

    /// The head of the reply for `path`.
    pub async fn get(
        &mut self,
        path: &str,
        range: Option<&Range<u64>>,
    ) -> Result<Response<Incoming>> {
        let mut request = Request::builder().header(header::USER_AGENT, &self.user_agent);
        if let Some(Range { start, end }) = range {
            request = request.header(header::RANGE, format!("bytes={start}-{}", end - 1));
        }
        Ok(match &mut self.connection {
            Connection::Plain(connection) => {
                let request = request
                    .uri(path)
                    .header(header::HOST, HeaderValue::from_static("localhost"));
                connection.ready().await?;
                connection.send_request(request.body(Empty::new())?).await?
            }
            Connection::Secure(connection) => {
                let request = request.uri(format!("https://localhost{path}"));
                connection.send_request(request.body(Empty::new())?).await?
            }
        })
    }

    async fn exchange(
        &mut self,
        path: &str,
        title: Title,
        range: Range<u64>,
        is_ranged: bool,
    ) -> Result<()> {
        let exchange = async {
            let mut asked = Some(Instant::now());
            let mut response = self.get(path, is_ranged.then_some(&range)).await?;
            let (status, label) = (
                response.status(),
                response.headers().get(header::CONTENT_RANGE),
            );
            let is_right = if is_ranged {
                status == StatusCode::PARTIAL_CONTENT
                    && label.is_some_and(|label| *label == content_range(&range, Title::LENGTH))
            } else {
                status == StatusCode::OK
            };
            ensure!(
                is_right,
                "the status is {status}, and Content-Range {label:?}"
            );

            let mut offset = range.start;
            while let Some(frame) = response.frame().await {
                self.waits.extend(asked.take().map(|asked| asked.elapsed()));
                let chunk = frame?.into_data().unwrap_or_default();
                title.check(offset, &chunk)?;
                offset += chunk.len() as u64;
            }
            ensure!(offset == range.end, "the body ends at {offset}");
            Ok(())
        };
        timeout(REPLY_TIMEOUT, exchange)
            .await
            .unwrap_or_else(|elapsed| Err(elapsed.into()))
            .with_context(|| format!("reading {range:?} of {path}"))
    }
}

async fn dial(server: SocketAddr, receive_buffer: Option<u32>) -> Result<TcpStream> {
    let socket = TcpSocket::new_v4()?;
    if let Some(size) = receive_buffer {
        socket.set_recv_buffer_size(size)?;
    }
    let socket = socket.connect(server).await?;
    socket.set_nodelay(true)?;
    Ok(socket)
}
