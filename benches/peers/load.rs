//! A viewer: one connection that asks for ranges and checks every reply.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use http::{HeaderValue, Request, Response, StatusCode, header};
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::net::TcpSocket;
use tokio::time::timeout;

use crate::content::{Title, content_range};

const PATIENCE: Duration = Duration::from_secs(60);

pub struct Viewer {
    connection: SendRequest<Empty<Bytes>>,
    /// Differs between viewers, so that strata tracks a viewing for each.
    user_agent: HeaderValue,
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
        let socket = TcpSocket::new_v4()?;
        if let Some(size) = receive_buffer {
            socket.set_recv_buffer_size(size)?;
        }
        let socket = socket.connect(server).await?;
        socket.set_nodelay(true)?;
        let (connection, driver) = http1::handshake(TokioIo::new(socket)).await?;
        tokio::spawn(driver);
        let user_agent = format!("viewer/{number}").try_into()?;
        Ok(Self {
            connection,
            user_agent,
        })
    }

    /// Reads `range` of `title`, and fails unless status, length and sampled bytes are right.
    pub async fn read(&mut self, title: Title, range: Range<u64>) -> Result<()> {
        timeout(PATIENCE, self.exchange(title, &range))
            .await
            .unwrap_or_else(|elapsed| Err(elapsed.into()))
            .with_context(|| format!("reading {range:?} of {}", title.path()))
    }

    /// The head of the reply for `path`.
    pub async fn get(
        &mut self,
        path: &str,
        range: Option<&Range<u64>>,
    ) -> Result<Response<Incoming>> {
        let mut request = Request::get(path)
            .header(header::HOST, HeaderValue::from_static("localhost"))
            .header(header::USER_AGENT, &self.user_agent);
        if let Some(Range { start, end }) = range {
            request = request.header(header::RANGE, format!("bytes={start}-{}", end - 1));
        }
        self.connection.ready().await?;
        Ok(self
            .connection
            .send_request(request.body(Empty::new())?)
            .await?)
    }

    async fn exchange(&mut self, title: Title, range: &Range<u64>) -> Result<()> {
        let mut response = self.get(&title.path(), Some(range)).await?;
        let status = response.status();
        ensure!(
            status == StatusCode::PARTIAL_CONTENT,
            "the status is {status}"
        );
        let label = response
            .headers()
            .get(header::CONTENT_RANGE)
            .context("no Content-Range")?;
        ensure!(
            *label == content_range(range, Title::LENGTH),
            "Content-Range is {label:?}"
        );

        let mut offset = range.start;
        while let Some(frame) = response.frame().await {
            let chunk = frame?.into_data().unwrap_or_default();
            title.check(offset, &chunk)?;
            offset += chunk.len() as u64;
        }
        ensure!(offset == range.end, "the body ends at {offset}");
        Ok(())
    }
}
