//! The client's end of an RTSP connection.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, ensure};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::BytesMut;
use percent_encoding::percent_decode_str;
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
    /// The URL's user name and password, as an `Authorization` header.
    basic: Option<String>,
    /// They are sent only once the server has asked for them.
    is_challenged: bool,
}

/// `url` as it may be sent or shown.
pub fn without_userinfo(url: &str) -> anyhow::Result<String> {
    let parsed = Url::parse(url).context("the URL must have the form rtsp://HOST/PATH")?;
    // Parsing escapes the path, which would break a signed link.
    Ok(match url.split_once("://") {
        Some((scheme, rest)) if has_userinfo(&parsed) => {
            let authority = rest.split(['/', '?', '#']).next().unwrap_or_default();
            let host = authority.rfind('@').map_or(0, |at| at + 1);
            format!("{scheme}://{}", &rest[host..])
        }
        _ => url.into(),
    })
}

fn has_userinfo(url: &Url) -> bool {
    !url.username().is_empty() || url.password().is_some()
}

/// RFC 7617.
fn basic(url: &Url) -> Option<String> {
    let userinfo = format!("{}:{}", url.username(), url.password().unwrap_or_default());
    let userinfo: Vec<u8> = percent_decode_str(&userinfo).collect();
    has_userinfo(url).then(|| format!("Basic {}", BASE64_STANDARD.encode(userinfo)))
}

fn asks_for_basic(response: &Message) -> bool {
    let mut schemes = response
        .list("WWW-Authenticate")
        .filter_map(|own| own.split(' ').next());
    response.start[1] == "401" && schemes.any(|scheme| scheme.eq_ignore_ascii_case("Basic"))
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
            basic: basic(&parsed),
            is_challenged: false,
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
        let basic = self.basic.iter().filter(|_| self.is_challenged);
        let request = headers
            .iter()
            .map(|(name, value)| (*name, value))
            .chain(session)
            .chain(basic.map(|basic| ("Authorization", basic)))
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

    async fn exchange(
        &mut self,
        method: &str,
        url: &str,
        headers: &[(&str, String)],
    ) -> anyhow::Result<Message> {
        self.send(method, url, headers).await?;
        loop {
            if let WireItem::Message(response) = timeout(RESPONSE_TIMEOUT, self.next())
                .await
                .context("timed out waiting for the server")??
            {
                ensure!(
                    !response.start[0].starts_with("HTTP/"),
                    "that port speaks HTTP, not RTSP; use the port of rtsp.listen, or begin the URL with http://"
                );
                return Ok(response);
            }
        }
    }

    /// The response, if it is a success.
    pub async fn ask(
        &mut self,
        method: &str,
        url: &str,
        headers: &[(&str, String)],
    ) -> anyhow::Result<Message> {
        let mut response = self.exchange(method, url, headers).await?;
        if asks_for_basic(&response) && self.basic.is_some() && !self.is_challenged {
            self.is_challenged = true;
            response = self.exchange(method, url, headers).await?;
        }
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
