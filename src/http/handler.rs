//! From a request to its response.

use std::fmt::Display;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::stream;
use http::header::{self, HeaderName};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode};
use http_body::Body as _;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use tokio::time::timeout;

use super::body::{Payload, ResponseBody};
use super::connection::HttpConnection;
use super::content::{self, PreparedResponse};
use super::failure::{error_response, failure_response};
use super::record::RequestRecord;
use super::websocket::{self, PendingSocket};
use super::{HttpServer, added_headers, conditions, cors, forwarded};
use crate::gateway::{Answer, RequestContext, RequestError};
use crate::origin::{self, ClientRequest, Reply, Tunnel, Upload};
use crate::source::{CacheStatus, Error, Outcome, RangeSpec, Reason};

const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

/// How often a request starts over when its object changes before any byte has been sent.
const ATTEMPTS: usize = 3;

pub async fn handle(
    connection: Arc<HttpConnection>,
    request: Request<Incoming>,
) -> Response<ResponseBody> {
    let (mut parts, upload) = request.into_parts();
    let client = forwarded::client(
        connection.peer,
        &mut parts.headers,
        &connection.rules.trusted_proxies,
    );
    if !upload.is_end_stream() || parts.headers.contains_key(header::UPGRADE) {
        connection.stays_with_hyper.store(true, Relaxed);
    }
    let mut record = RequestRecord::new(connection, client, &parts);
    let is_head = parts.method == Method::HEAD;
    let connection = &record.connection;
    let offer = websocket::take_offer(&mut parts);
    let mut prepared = match accept(connection, client, parts, offer.is_some()) {
        Ok(mut context) => {
            let answer = match offer.filter(|_| context.incoming().is_websocket()) {
                Some(viewer) => Box::pin(open_websocket(connection, &context, viewer)).await,
                None if added_headers::is_own_preflight(context.request()) => {
                    Ok(preflight_response())
                }
                None => answer(&connection.server, &mut context, upload).await,
            };
            let mut prepared = answer.unwrap_or_else(|error| failure_response(&error));
            let (origin, path) = (&context.request().origin, context.incoming().path());
            added_headers::add_hint(&context.incoming().target, &mut prepared.headers);
            added_headers::add(&origin.settings, path, &mut prepared.headers);
            cors::expose_own(&mut prepared.headers, prepared.cache_status);
            prepared
        }
        Err(refusal) => *refusal,
    };
    record.note_response(
        prepared.status,
        prepared.cache_status.outcome,
        prepared.size,
    );
    record.note_failure(prepared.failure);
    add_cache_status(
        &mut prepared.headers,
        prepared
            .cache_status
            .header_value(&record.connection.rules.name),
    );
    let payload = if is_head {
        Payload::default()
    } else {
        prepared.payload
    };
    let mut response = Response::new(ResponseBody::new(payload, record));
    *response.status_mut() = prepared.status;
    *response.headers_mut() = prepared.headers;
    response
}

/// Applies the limits and the access rules.
fn accept(
    connection: &HttpConnection,
    client: IpAddr,
    parts: Parts,
    can_upgrade: bool,
) -> Result<RequestContext, Box<PreparedResponse>> {
    let Parts {
        method,
        uri,
        mut headers,
        ..
    } = parts;
    let limits = &connection.rules.limits;
    let refuse = |status, reason: &dyn Display| {
        Err(Box::new(error_response(status, reason, Reason::Refused)))
    };
    let target = uri.path_and_query().map_or("", |target| target.as_str());
    let range = headers.get(header::RANGE).filter(|_| method == Method::GET);
    let ranges = range
        .and_then(|range| RangeSpec::parse_all(range.as_bytes()))
        .unwrap_or_default();

    if matches!(method, Method::CONNECT | Method::TRACE) {
        return refuse(
            StatusCode::NOT_IMPLEMENTED,
            &"CONNECT and TRACE are not supported",
        );
    } else if !target.starts_with('/') {
        return refuse(
            StatusCode::BAD_REQUEST,
            &"the request target must be a path",
        );
    } else if headers.get_all(header::HOST).iter().nth(1).is_some() {
        // RFC 9112, section 3.2: a proxy in front may have gone by the other.
        return refuse(
            StatusCode::BAD_REQUEST,
            &"a request may have only one Host header",
        );
    } else if target.len() as u64 > limits.url_length.0 {
        return refuse(
            StatusCode::URI_TOO_LONG,
            &format_args!("a URL may have at most {}", limits.url_length),
        );
    } else if ranges.len() > limits.ranges {
        return refuse(
            StatusCode::RANGE_NOT_SATISFIABLE,
            &format_args!("a request may have at most {} ranges", limits.ranges),
        );
    } else if origin::has_looped(&headers) {
        return refuse(
            StatusCode::LOOP_DETECTED,
            &"request loop: the origin points back to this proxy",
        );
    }
    // The cache must not file a reply under a header that the origin never saw.
    let protocol = can_upgrade
        .then(|| headers.remove(header::UPGRADE))
        .flatten();
    origin::remove_connection_options(&mut headers);
    headers.extend(protocol.map(|protocol| (header::UPGRADE, protocol)));
    // HTTP/2 and absolute targets name the host in the URL. It selects among the configured
    // origins, and is never connected to.
    if let Some(host) = uri
        .authority()
        .and_then(|host| HeaderValue::from_str(host.as_str()).ok())
    {
        headers.insert(header::HOST, host);
    }
    if headers.get_all(header::COOKIE).iter().nth(1).is_some() {
        // RFC 9113, section 8.2.3.
        let crumbs: Vec<&[u8]> = headers
            .get_all(header::COOKIE)
            .iter()
            .map(HeaderValue::as_bytes)
            .collect();
        if let Ok(joined) = HeaderValue::from_bytes(&crumbs.join(&b"; "[..])) {
            headers.insert(header::COOKIE, joined);
        }
    }
    let incoming = ClientRequest {
        method,
        target: target.into(),
        headers,
        peer: connection.peer,
        secure: connection.secure,
    };
    connection
        .server
        .gateway
        .route(incoming, client, ranges)
        .map_err(|error| Box::new(failure_response(&error)))
}

async fn open_websocket(
    connection: &HttpConnection,
    context: &RequestContext,
    viewer: OnUpgrade,
) -> Result<PreparedResponse, RequestError> {
    let (mut reply, cache_status) = match connection.server.gateway.relay(context, None).await? {
        Answer::Relayed(reply, cache_status) => (reply, cache_status),
        Answer::Content(source) => return Ok(content::prepare(context, source).await?),
    };
    if let Some(tunnel) = Tunnel::take_from(&mut reply) {
        origin::add_upgrade_headers(&mut reply.headers);
        *connection.websocket.lock() = Some(Box::new(PendingSocket { viewer, tunnel }));
    }
    Ok(relay(*reply, cache_status))
}

fn preflight_response() -> PreparedResponse {
    PreparedResponse {
        status: StatusCode::NO_CONTENT,
        headers: HeaderMap::new(),
        cache_status: CacheStatus::new(Outcome::Hit),
        payload: Payload::default(),
        size: None,
        failure: None,
    }
}

async fn answer(
    server: &HttpServer,
    context: &mut RequestContext,
    upload: Incoming,
) -> Result<PreparedResponse, RequestError> {
    let is_read = matches!(context.incoming().method, Method::GET | Method::HEAD);
    let mut upload = (!is_read && !upload.is_end_stream())
        .then(|| timed(upload, server.rules.load().limits.read_timeout));
    for _ in 0..ATTEMPTS {
        let answer = if is_read {
            match server.gateway.open(context).await {
                Err(
                    error @ (RequestError::NoRoom(_)
                    | RequestError::Source(
                        Error::Down(..) | Error::Unchecked(_) | Error::QuotaSpent(_),
                    )),
                ) => {
                    return Ok(Box::pin(refusal_response(server, context, &error)).await);
                }
                Err(RequestError::Source(Error::Changed)) => continue,
                answer => answer?,
            }
        } else {
            Box::pin(server.gateway.relay(context, upload.take())).await?
        };
        let source = match answer {
            Answer::Relayed(reply, cache_status) => return Ok(relay(*reply, cache_status)),
            Answer::Content(source) => source,
        };
        let request = &context.incoming().headers;
        let has_condition = !context.ranges().is_empty() && request.contains_key(header::IF_RANGE);
        if has_condition && !conditions::allows_range(request, &source.headers()) {
            // The cache has made sure only of the range.
            *context = context.with_ranges(Vec::new());
            continue;
        }
        match content::prepare(context, source).await {
            Err(Error::Changed) => {}
            prepared => return Ok(prepared?),
        }
    }
    Err(Error::Changed.into())
}

/// A request's body, which fails if the client sends none of it for longer than `time_limit`.
fn timed(body: Incoming, time_limit: Duration) -> Upload {
    let next = move |mut body: Incoming| async move {
        match timeout(time_limit, body.frame()).await {
            Ok(Some(Ok(frame))) => Ok(Some((frame, body))),
            Ok(None) => Ok(None),
            Ok(Some(Err(_))) | Err(_) => Err(Error::Upload),
        }
    };
    StreamBody::new(stream::try_unfold(body, next)).boxed_unsync()
}

fn relay(reply: Reply, cache_status: CacheStatus) -> PreparedResponse {
    let payload = Payload::relayed(reply.body, reply.length);
    PreparedResponse {
        status: reply.status,
        headers: reply.headers,
        cache_status,
        payload,
        size: None,
        failure: Error::Status(reply.status).failure(),
    }
}

/// Without the origin's CORS headers, a web player would see only a network error.
async fn refusal_response(
    server: &HttpServer,
    context: &RequestContext,
    error: &RequestError,
) -> PreparedResponse {
    let mut prepared = failure_response(error);
    prepared
        .headers
        .extend(server.gateway.cors_grant(context).await);
    prepared
}

/// strata's member goes after those of caches nearer the origin (RFC 9211, section 2).
pub fn add_cache_status(headers: &mut HeaderMap, own: HeaderValue) {
    let upstream = headers.get_all(CACHE_STATUS);
    let list = upstream.iter().next().and_then(|_| {
        let members: Vec<&[u8]> = upstream
            .iter()
            .chain([&own])
            .map(HeaderValue::as_bytes)
            .collect();
        HeaderValue::from_bytes(&members.join(&b", "[..])).ok()
    });
    headers.insert(CACHE_STATUS, list.unwrap_or(own));
}
