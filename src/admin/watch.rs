//! `/watch`: the streams of packed titles on the admin listener, so that the player page may read them.

use std::net::IpAddr;

use futures_util::future::BoxFuture;
use http::header::{self, HeaderName};
use http::{HeaderValue, Method, Request, StatusCode};
use hyper::body::Incoming;

use super::{AdminError, AdminResponse, guard, reply_headers};
use crate::media::packed::split_target;
use crate::target::clean_target;

/// Answers a request from an address as the viewers' listener would.
pub type SubrequestHandler =
    Box<dyn Fn(IpAddr, Request<Incoming>) -> BoxFuture<'static, AdminResponse> + Send + Sync>;

/// What an origin says beyond these, such as a cookie or a CORS grant, is not meant for this site.
const PASSED: [HeaderName; 8] = [
    header::ACCEPT_RANGES,
    header::CACHE_STATUS,
    header::CONTENT_LENGTH,
    header::CONTENT_RANGE,
    header::CONTENT_TYPE,
    header::ETAG,
    header::LOCATION,
    header::RETRY_AFTER,
];

/// The viewer's host, if one is named, and target in `/watch/TARGET` or `/watch@HOST/TARGET`.
fn split(target: &str) -> Option<(Option<&str>, &str)> {
    let rest = target.strip_prefix("/watch")?;
    let (host, target) = rest.split_at(rest.find('/')?);
    let mut cleaned = target.to_owned();
    clean_target(&mut cleaned).ok()?;
    split_target(&cleaned)?;
    match host {
        "" => Some((None, target)),
        _ => Some((Some(host.strip_prefix('@')?), target)),
    }
}

pub(super) async fn answer(
    subrequest: &SubrequestHandler,
    peer: IpAddr,
    mut request: Request<Incoming>,
) -> Result<AdminResponse, AdminError> {
    let unknown = || {
        let hint =
            "/watch serves only the streams, playlists and info.json of a NAME.strata directory";
        AdminError(StatusCode::NOT_FOUND, hint.into())
    };
    if !matches!(*request.method(), Method::GET | Method::HEAD) {
        return Err(AdminError(StatusCode::METHOD_NOT_ALLOWED, "use GET".into()));
    }
    // Watching spends the link.
    guard::refuse_other_sites(&request)?;
    let own = request.uri().clone();
    let (host, target) = own
        .path_and_query()
        .and_then(|own| split(own.as_str()))
        .ok_or_else(unknown)?;
    *request.uri_mut() = target.parse().map_err(|_| unknown())?;
    let headers = request.headers_mut();
    // That is the admin token, which no origin may see.
    headers.remove(header::AUTHORIZATION);
    if let Some(host) = host {
        headers.insert(header::HOST, host.parse().map_err(|_| unknown())?);
    }

    let mut reply = subrequest(peer, request).await;
    let mut theirs = std::mem::replace(reply.headers_mut(), reply_headers());
    let headers = reply.headers_mut();
    for name in PASSED {
        headers.extend(theirs.remove(&name).map(|value| (name, value)));
    }
    // An origin's error page must not run as a page of this site.
    headers.insert(
        header::CONTENT_SECURITY_POLICY,
        HeaderValue::from_static("default-src 'none'; sandbox"),
    );
    Ok(reply)
}
