//! The origin behind the caches. It counts requests, because only it knows what was a hit.

use std::net::{Ipv4Addr, SocketAddr};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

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

use crate::content::Title;

pub struct Origin {
    pub address: SocketAddr,
    requests: Arc<AtomicU64>,
    /// Stops listening when dropped.
    _accepting: JoinSet<()>,
}

impl Origin {
    pub async fn start() -> Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let address = listener.local_addr()?;
        let requests = Arc::default();
        let _accepting = JoinSet::from_iter([accept(listener, Arc::clone(&requests))]);
        Ok(Self {
            address,
            requests,
            _accepting,
        })
    }

    pub fn requests(&self) -> u64 {
        self.requests.load(Ordering::Relaxed)
    }
}

async fn accept(listener: TcpListener, requests: Arc<AtomicU64>) {
    while let Ok((socket, _)) = listener.accept().await {
        socket.set_nodelay(true).ok();
        let requests = Arc::clone(&requests);
        let service = service_fn(move |request| {
            requests.fetch_add(1, Ordering::Relaxed);
            std::future::ready(answer(&request))
        });
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(socket), service));
    }
}

fn answer(request: &Request<Incoming>) -> http::Result<Response<Full<Bytes>>> {
    let Some(title) = Title::from_path(request.uri().path()) else {
        return Response::builder()
            .status(StatusCode::NOT_FOUND)
            .body(Full::default());
    };
    let response = Response::builder()
        .header(header::CONTENT_TYPE, "video/mp4")
        .header(header::CACHE_CONTROL, "max-age=86400")
        .header(header::ETAG, format!("\"{}\"", title.0))
        .header(header::LAST_MODIFIED, "Mon, 01 Jan 2024 00:00:00 GMT")
        .header(header::ACCEPT_RANGES, "bytes");
    match requested_range(request) {
        Some(range) => response
            .status(StatusCode::PARTIAL_CONTENT)
            .header(header::CONTENT_RANGE, Title::content_range(&range))
            .body(title.bytes(range).into()),
        None => response.body(title.bytes(0..Title::LENGTH).into()),
    }
}

/// Only `bytes=FIRST-[LAST]` is understood. RFC 9110 section 14.2 lets a server ignore the rest.
fn requested_range(request: &Request<Incoming>) -> Option<Range<u64>> {
    let text = request.headers().get(header::RANGE)?.to_str().ok()?;
    let (first, last) = text.strip_prefix("bytes=")?.split_once('-')?;
    let last = last.parse().unwrap_or(u64::MAX).min(Title::LENGTH - 1);
    Some(first.parse().ok()?..last + 1).filter(|range| !range.is_empty())
}
