//! A viewer: one connection that asks for ranges and checks every reply.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use http::{HeaderValue, Request, StatusCode, header};
use http_body_util::{BodyExt, Empty};
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::content::Title;

const PATIENCE: Duration = Duration::from_secs(60);

pub struct Viewer {
    connection: SendRequest<Empty<Bytes>>,
    /// Differs between viewers, so that strata tracks a viewing for each.
    user_agent: HeaderValue,
}

impl Viewer {
    pub async fn connect(server: SocketAddr, number: u64) -> Result<Self> {
        let socket = TcpStream::connect(server).await?;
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

    async fn exchange(&mut self, title: Title, range: &Range<u64>) -> Result<()> {
        let request = Request::get(title.path())
            .header(header::HOST, HeaderValue::from_static("localhost"))
            .header(header::USER_AGENT, &self.user_agent)
            .header(
                header::RANGE,
                format!("bytes={}-{}", range.start, range.end - 1),
            )
            .body(Empty::new())?;
        self.connection.ready().await?;
        let mut response = self.connection.send_request(request).await?;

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
            *label == Title::content_range(range),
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
