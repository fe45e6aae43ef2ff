//! The origin behind the caches. It counts requests, because only it knows what was a hit.

use std::net::{Ipv4Addr, SocketAddr};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use http::{Request, Response, StatusCode, header};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::content::{Title, content_range};

/// Something other than a [`Title`].
pub struct File {
    pub content_type: &'static str,
    pub bytes: Bytes,
}

type OriginState = Arc<dyn Fn(&str) -> Option<File> + Send + Sync>;

pub struct Origin {
    pub address: SocketAddr,
    requests: Arc<AtomicU64>,
    /// Once this is set, every answer waits so long.
    #[allow(dead_code, reason = "only the audiences benchmark sets it")]
    pub delay: Arc<OnceLock<Duration>>,
    /// Stops listening when dropped.
    _accepting: JoinSet<()>,
}

impl Origin {
    /// Serves every [`Title`].
    pub async fn start() -> Result<Self> {
        Self::start_with(|_| None).await
    }

    /// Also serves the files that `site` gives for their paths.
    pub async fn start_with(
        site: impl Fn(&str) -> Option<File> + Send + Sync + 'static,
    ) -> Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let address = listener.local_addr()?;
        let requests = Arc::default();
        let delay = Arc::default();
        let _accepting = JoinSet::from_iter([accept(
            listener,
            Arc::new(site),
            Arc::clone(&requests),
            Arc::clone(&delay),
        )]);
        Ok(Self {
            address,
            requests,
            delay,
            _accepting,
        })
    }

    /// How many requests have arrived, not counting health probes.
    pub fn requests(&self) -> u64 {
        self.requests.load(Ordering::Relaxed)
    }
}

async fn accept(
    listener: TcpListener,
    site: OriginState,
    requests: Arc<AtomicU64>,
    delay: Arc<OnceLock<Duration>>,
) {
    while let Ok((socket, _)) = listener.accept().await {
        socket.set_nodelay(true).ok();
        let (site, requests, delay) = (site.clone(), requests.clone(), delay.clone());
        let service = service_fn(move |request| {
            if !is_health_probe(&request) {
                requests.fetch_add(1, Ordering::Relaxed);
            }
            let (response, delay) = (answer(&request, &site), delay.get().copied());
            async move {
                if let Some(delay) = delay {
                    tokio::time::sleep(delay).await;
                }
                response
            }
        });
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(socket), service));
    }
}

/// strata probes an idle origin on a timer, so a probe is nobody's cache miss.
fn is_health_probe(request: &Request<Incoming>) -> bool {
    let user_agent = request.headers().get(header::USER_AGENT);
    user_agent.is_some_and(|name| name.as_bytes().ends_with(b"(probe)"))
}

fn answer(request: &Request<Incoming>, site: &OriginState) -> http::Result<Response<Full<Bytes>>> {
    let path = request.uri().path();
    match (Title::from_path(path), site(path)) {
        (Some(title), _) => reply(request, "video/mp4", Title::LENGTH, |range| {
            title.bytes(range).into()
        }),
        (
            _,
            Some(File {
                content_type,
                bytes,
            }),
        ) => reply(request, content_type, bytes.len() as u64, |range| {
            bytes.slice(range.start as usize..range.end as usize)
        }),
        _ => Response::builder()
            .status(StatusCode::NOT_FOUND)
            .body(Full::default()),
    }
}

fn reply(
    request: &Request<Incoming>,
    content_type: &str,
    length: u64,
    bytes: impl FnOnce(Range<u64>) -> Bytes,
) -> http::Result<Response<Full<Bytes>>> {
    let response = Response::builder()
        .header(header::CONTENT_TYPE, content_type)
        .header(header::CACHE_CONTROL, "max-age=86400")
        .header(header::ETAG, "\"1\"")
        .header(header::LAST_MODIFIED, "Mon, 01 Jan 2024 00:00:00 GMT")
        .header(header::ACCESS_CONTROL_ALLOW_ORIGIN, "*")
        .header(header::ACCEPT_RANGES, "bytes");
    match requested_range(request, length) {
        Some(range) => response
            .status(StatusCode::PARTIAL_CONTENT)
            .header(header::CONTENT_RANGE, content_range(&range, length))
            .body(bytes(range).into()),
        None => response.body(bytes(0..length).into()),
    }
}

/// Only `bytes=FIRST-[LAST]` is understood. RFC 9110 section 14.2 lets a server ignore the rest.
fn requested_range(request: &Request<Incoming>, length: u64) -> Option<Range<u64>> {
    let text = request.headers().get(header::RANGE)?.to_str().ok()?;
    let (first, last) = text.strip_prefix("bytes=")?.split_once('-')?;
    let last = last.parse().unwrap_or(u64::MAX).min(length - 1);
    Some(first.parse().ok()?..last + 1).filter(|range| !range.is_empty())
}
