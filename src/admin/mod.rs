//! The admin listener: metrics, health probes, the JSON API, and pages.

pub mod api;
mod guard;
mod history;
mod pages;
mod status;
mod titles;
pub mod url_list;
mod viewings;
pub mod warming;
mod watch;

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, header};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use socket2::SockRef;
use tokio::net::TcpListener;

use crate::accept::accept;
use crate::config::Secret;
use crate::fleet::Fleet;
use crate::limiter::ConnectionLimiter;
pub use history::History;

use crate::gateway::Services;
use crate::ops::{Housekeeper, Purger, Warming};
use crate::source::Error;

/// No one client can keep the health probes out.
const MAX_CONNECTIONS: usize = 256;
const MAX_FROM_ONE_ADDRESS: usize = 64;
const READ_TIMEOUT: Duration = Duration::from_secs(10);

/// A client that takes nothing for this long loses its connection, and so its viewing.
const WRITE_TIMEOUT: Duration = Duration::from_secs(60);

type AdminResponse = Response<UnsyncBoxBody<Bytes, Error>>;

/// A request that cannot be served, and why.
struct AdminError(StatusCode, String);

pub struct Admin {
    pub token: Option<Secret>,
    pub services: Arc<Services>,
    pub housekeeper: Housekeeper,
    pub purger: Purger,
    pub warming: Arc<Warming>,
    /// Whether the daemon is shutting down.
    pub draining: tokio::sync::watch::Sender<bool>,
    pub subrequest: watch::SubrequestHandler,
    pub fleet: Option<Arc<Fleet>>,
    pub history: Arc<History>,
    /// The folders of packed titles to list before anybody has asked for them.
    pub featured: OnceLock<Vec<Arc<str>>>,
}

/// What every reply has.
fn reply_headers() -> HeaderMap {
    let headers = [
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    HeaderMap::from_iter(headers.map(|(name, value)| (name, HeaderValue::from_static(value))))
}

fn reply(
    status: StatusCode,
    content_type: &'static str,
    body: UnsyncBoxBody<Bytes, Infallible>,
) -> AdminResponse {
    let mut headers = reply_headers();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    if status == StatusCode::UNAUTHORIZED {
        for challenge in ["Bearer", r#"Basic realm="strata", charset="UTF-8""#] {
            headers.append(
                header::WWW_AUTHENTICATE,
                HeaderValue::from_static(challenge),
            );
        }
    }
    let mut response = Response::new(body.map_err(|never| match never {}).boxed_unsync());
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    response
}

fn text(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> AdminResponse {
    reply(status, content_type, Full::new(body.into()).boxed_unsync())
}

fn json(status: StatusCode, value: &impl serde::Serialize) -> AdminResponse {
    text(status, "application/json", api::line(value))
}

impl Admin {
    pub async fn serve(self: Arc<Self>, listener: TcpListener) {
        let limiter = Arc::new(ConnectionLimiter::default());
        loop {
            let (stream, peer) = accept(&listener, || self.services.cache.shed_files()).await;
            let _already_closed = SockRef::from(&stream)
                .set_tcp_user_timeout(Some(WRITE_TIMEOUT))
                .and_then(|()| stream.set_nodelay(true));
            let peer = peer.ip().to_canonical();
            let (admin, permit) = (self.clone(), limiter.take(peer));
            if permit.among_all > MAX_CONNECTIONS || permit.among_own > MAX_FROM_ONE_ADDRESS {
                continue;
            }
            tokio::spawn(async move {
                let service = service_fn(|request| async {
                    let failed =
                        |AdminError(status, error)| json(status, &api::ErrorBody { error });
                    Ok::<_, Infallible>(admin.route(peer, request).await.unwrap_or_else(failed))
                });
                let mut http = http1::Builder::new();
                http.timer(TokioTimer::new())
                    .header_read_timeout(READ_TIMEOUT)
                    .max_buf_size(32 * 1024);
                let _client_s_fault = http.serve_connection(TokioIo::new(stream), service).await;
                drop(permit);
            });
        }
    }

    fn packed_titles(&self) -> Vec<Arc<str>> {
        let mut titles = self.featured.get().cloned().unwrap_or_default();
        let mut in_use: Vec<_> = self
            .services
            .library
            .titles()
            .map(|title| title.name().clone())
            .collect();
        in_use.sort();
        in_use.dedup();
        in_use.retain(|title| !titles.contains(title));
        titles.append(&mut in_use);
        titles
    }

    async fn route(
        &self,
        peer: IpAddr,
        request: Request<Incoming>,
    ) -> Result<AdminResponse, AdminError> {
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
                self.housekeeper.update_gauges();
                let services = &self.services;
                viewings::measure(&services.sessions, &services.pacer, &services.metrics);
                Ok(text(
                    StatusCode::OK,
                    "text/plain; version=0.0.4; charset=utf-8",
                    self.services.metrics.render(),
                ))
            }

            (&Method::GET | &Method::HEAD, path) if let Some(page) = pages::find(path) => Ok(page),
            (_, path) if path.starts_with("/watch") => {
                watch::answer(&self.subrequest, peer, request).await
            }
            (&Method::GET, "/api/link") => Ok(json(
                StatusCode::OK,
                &self.services.pacer.report().unwrap_or_default(),
            )),
            (&Method::GET, "/api/status") => Ok(json(
                StatusCode::OK,
                &status::report(&self.services, self.fleet.as_deref()),
            )),
            (&Method::GET, "/api/packed") => Ok(json(StatusCode::OK, &self.packed_titles())),
            (&Method::GET, "/api/history") => Ok(json(
                StatusCode::OK,
                &self
                    .history
                    .after(api::parameter(&request, "after")?.unwrap_or(0)),
            )),
            (&Method::GET, "/api/titles") => {
                api::titles(self.services.clone(), self.warming.clone(), request).await
            }
            (&Method::GET, "/api/catalog") => api::catalog(self.services.clone()).await,
            (&Method::GET, "/api/plan") => match self.services.plan.report() {
                Some(plan) => Ok(json(StatusCode::OK, &plan)),
                None => Err(AdminError(
                    StatusCode::NOT_FOUND,
                    "there is no plan; only the planned policy makes one".into(),
                )),
            },
            (&Method::GET, "/api/viewings") => Ok(json(
                StatusCode::OK,
                &viewings::reports(&self.services.sessions, &self.services.pacer),
            )),
            (&Method::POST, "/api/purge") => {
                api::purge(self.purger.clone(), self.fleet.clone(), request).await
            }
            (&Method::POST, "/api/warm") => warming::warm(self.warming.clone(), request).await,
            (&Method::GET, "/api/warming") => Ok(json(StatusCode::OK, &self.warming.report())),
            (&Method::POST, "/api/warming") => warming::enqueue(&self.warming, request).await,
            (&Method::POST, "/api/warming/cancel") => warming::cancel(&self.warming, request).await,
            (_, "/api/purge" | "/api/warm" | "/api/warming/cancel") => Err(AdminError(
                StatusCode::METHOD_NOT_ALLOWED,
                "use POST".into(),
            )),
            _ => Err(AdminError(
                StatusCode::NOT_FOUND,
                "no such route; docs/admin-api.md lists them".into(),
            )),
        }
    }
}
