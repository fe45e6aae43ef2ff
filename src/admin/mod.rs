//! The admin listener: metrics, health probes, and the JSON API.

pub mod api;
mod guard;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{Method, Request, Response, StatusCode, header};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};

use crate::config::Secret;
use crate::metrics::Metrics;
use crate::viewing::Viewings;

const MAX_CONNECTIONS: usize = 128;
const READ_TIMEOUT: Duration = Duration::from_secs(10);

type Reply = Response<UnsyncBoxBody<Bytes, Infallible>>;

/// A request that cannot be served, and why.
struct Failure(StatusCode, String);

pub struct Admin {
    pub token: Option<Secret>,
    pub viewings: Arc<Viewings>,
    pub metrics: Arc<Metrics>,
    /// Whether the daemon is shutting down.
    pub draining: watch::Sender<bool>,
}

fn reply(
    status: StatusCode,
    content_type: &'static str,
    body: UnsyncBoxBody<Bytes, Infallible>,
) -> Reply {
    let mut response = Response::builder()
        .status(status)
        .header(header::CONTENT_TYPE, content_type)
        .header(header::CACHE_CONTROL, "no-store")
        .header(header::X_CONTENT_TYPE_OPTIONS, "nosniff");
    if status == StatusCode::UNAUTHORIZED {
        response = response.header(header::WWW_AUTHENTICATE, "Bearer");
    }
    response.body(body).expect("the headers are valid")
}

fn text(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Reply {
    reply(status, content_type, Full::new(body.into()).boxed_unsync())
}

fn json(status: StatusCode, value: &impl serde::Serialize) -> Reply {
    text(status, "application/json", api::line(value))
}

impl Admin {
    pub async fn serve(self: Arc<Self>, listener: TcpListener) {
        let seats = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(seat) = seats.clone().acquire_owned().await {
            let Ok((stream, _)) = listener.accept().await else {
                tokio::time::sleep(Duration::from_millis(50)).await;
                continue;
            };
            let admin = self.clone();
            tokio::spawn(async move {
                let service = service_fn(|request| async {
                    let failed = |Failure(status, error)| json(status, &api::Failed { error });
                    Ok::<_, Infallible>(admin.route(request).await.unwrap_or_else(failed))
                });
                let mut http = http1::Builder::new();
                http.timer(TokioTimer::new())
                    .header_read_timeout(READ_TIMEOUT)
                    .max_buf_size(32 * 1024);
                let _client_s_fault = http.serve_connection(TokioIo::new(stream), service).await;
                drop(seat);
            });
        }
    }

    async fn route(&self, request: Request<Incoming>) -> Result<Reply, Failure> {
        const PLAIN: &str = "text/plain; charset=utf-8";
        match request.uri().path() {
            "/readyz" if *self.draining.borrow() => {
                return Ok(text(StatusCode::SERVICE_UNAVAILABLE, PLAIN, "draining\n"));
            }
            "/healthz" | "/readyz" => return Ok(text(StatusCode::OK, PLAIN, "ok\n")),
            _ => guard::check(self.token.as_ref(), &request)?,
        }
        match (request.method(), request.uri().path()) {
            (&Method::GET | &Method::HEAD, "/metrics") => {
                self.viewings.measure();
                Ok(text(
                    StatusCode::OK,
                    "text/plain; version=0.0.4; charset=utf-8",
                    self.metrics.render(),
                ))
            }
            (&Method::GET | &Method::HEAD, "/") => Ok(text(
                StatusCode::OK,
                PLAIN,
                "strata admin: /metrics /healthz /readyz /api/link /api/viewings /api/purge /api/warm\n",
            )),
            (&Method::GET, "/api/link") => Ok(json(
                StatusCode::OK,
                &self.viewings.link_report().unwrap_or_default(),
            )),
            (&Method::GET, "/api/packed") => {
                Ok(json(StatusCode::OK, &self.viewings.packed_titles()))
            }
            (&Method::GET, "/api/viewings") => Ok(json(StatusCode::OK, &self.viewings.reports())),
            (&Method::POST, "/api/purge") => api::purge(&self.viewings, request).await,
            (&Method::POST, "/api/warm") => api::warm(self.viewings.clone(), request).await,
            (_, "/api/purge" | "/api/warm") => {
                Err(Failure(StatusCode::METHOD_NOT_ALLOWED, "use POST".into()))
            }
            _ => Err(Failure(
                StatusCode::NOT_FOUND,
                "no such route; GET / lists them".into(),
            )),
        }
    }
}
