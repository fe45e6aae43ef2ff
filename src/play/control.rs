//! The client's end of an RTSP connection.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, ensure};
use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use url::Url;

use crate::media::rtsp::{self, Message, WireItem};

const DEFAULT_PORT: u16 = 554;
const MAX_MESSAGE: usize = 1 << 20;
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(60);

pub struct ControlConnection {
    socket: TcpStream,
    pub local: SocketAddr,
    pub remote: SocketAddr,
    input: BytesMut,
    requests: u32,
    session: Option<String>,
}

impl ControlConnection {
    pub async fn connect(url: &str) -> anyhow::Result<Self> {
        let parsed = Url::parse(url)?;
        let address = format!(
            "{}:{}",
            parsed.host_str().context("the URL has no host")?,
            parsed.port().unwrap_or(DEFAULT_PORT)
        );
        let socket = timeout(RESPONSE_TIMEOUT, TcpStream::connect(&address))
            .await?
            .with_context(|| format!("cannot reach {address}"))?;
        Ok(Self {
            local: socket.local_addr()?,
            remote: socket.peer_addr()?,
            socket,
            input: BytesMut::new(),
            requests: 0,
            session: None,
        })
    }

    pub async fn send(
        &mut self,
        method: &str,
        url: &str,
        headers: &[(&str, String)],
    ) -> anyhow::Result<()> {
        self.requests += 1;
        let request = Message::new([method, &url.replace(' ', "%20"), "RTSP/1.0"])
            .with("CSeq", self.requests)
            .with("User-Agent", "strata-play");
        let session = self.session.iter().map(|session| ("Session", session));
        let request = headers
            .iter()
            .map(|(name, value)| (*name, value))
            .chain(session)
            .fold(request, |request, (name, value)| request.with(name, value));
        Ok(self.socket.write_all(&request.encode()).await?)
    }

    pub async fn send_packet(&mut self, channel: u8, packet: &[u8]) -> anyhow::Result<()> {
        let mut framed = Vec::new();
        rtsp::put_packet(&mut framed, channel, packet);
        Ok(self.socket.write_all(&framed).await?)
    }

    /// Nothing is lost if this is dropped unfinished.
    pub async fn next(&mut self) -> anyhow::Result<WireItem> {
        loop {
            if let Some(item) = rtsp::take(&mut self.input, MAX_MESSAGE)? {
                return Ok(item);
            }
            self.input.reserve(16 * 1024);
            ensure!(
                self.socket.read_buf(&mut self.input).await? > 0,
                "the server closed the connection"
            );
        }
    }

    /// The response, if it is a success.
    pub async fn ask(
        &mut self,
        method: &str,
        url: &str,
        headers: &[(&str, String)],
    ) -> anyhow::Result<Message> {
        self.send(method, url, headers).await?;
        let response = loop {
            if let WireItem::Message(response) = timeout(RESPONSE_TIMEOUT, self.next())
                .await
                .context("the server does not answer")??
            {
                break response;
            }
        };
        let ([_, status, reason], why) = (
            &response.start,
            String::from_utf8_lossy(&response.body).replace(char::is_control, " "),
        );
        ensure!(
            status == "200",
            "{status} {reason}: {}",
            why.trim().trim_start_matches("strata: ")
        );
        self.session = response
            .header("Session")
            .and_then(|session| session.split(';').next())
            .map(str::to_owned)
            .or(self.session.take());
        Ok(response)
    }
}
