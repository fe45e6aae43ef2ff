//! The actions of the JSON API, and the messages that its clients share with it.

use std::str::FromStr;
use std::sync::Arc;

use bytes::Bytes;
use http::{Request, StatusCode};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use percent_encoding::percent_decode_str;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use url::{Position, Url};

use super::{AdminError, AdminResponse, READ_TIMEOUT, json};
use crate::cache::Purged;
use crate::fleet::{Fleet, PurgeMessage};
use crate::gateway::Services;
use crate::ops::{PurgeScope, Purger, Warming};
use crate::target::clean_target;

/// Room for a long list of URLs to warm.
const MAX_BODY: usize = 4 << 20;

/// The body of `POST /api/purge`: `{"url": …}`, `{"prefix": …}` or `{"title": …}`.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PurgeRequest {
    Url(String),
    Prefix(String),
    Title(String),
}

/// What this node has removed.
#[derive(Default, Serialize, Deserialize)]
pub struct PurgeOutcome {
    #[serde(flatten)]
    pub purged: Purged,
    /// In a fleet: whether Redis has the purge, or will get it only when it is back.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fleet_told: Option<bool>,
}

#[derive(Serialize, Deserialize)]
pub struct ErrorBody {
    pub error: String,
}

pub(super) fn line(value: &impl Serialize) -> Bytes {
    let mut line = serde_json::to_vec(value).expect("messages have only strings as keys");
    line.push(b'\n');
    line.into()
}

pub(super) async fn body<T: DeserializeOwned>(request: Request<Incoming>) -> Result<T, AdminError> {
    let invalid = |problem| {
        AdminError(
            StatusCode::BAD_REQUEST,
            format!("cannot read the request's JSON: {problem}"),
        )
    };
    let body = tokio::time::timeout(
        READ_TIMEOUT,
        Limited::new(request.into_body(), MAX_BODY).collect(),
    )
    .await;
    let body = body
        .map_err(|error| invalid(error.to_string()))?
        .map_err(|error| invalid(error.to_string()))?;
    serde_json::from_slice(&body.to_bytes()).map_err(|error| invalid(error.to_string()))
}

/// The host, if there is one, and the target of a viewer's URL or path, escaped as players do.
pub fn locate(url: &str) -> Result<(Option<String>, String), String> {
    let is_path = url.starts_with('/');
    let parsed = if is_path {
        Url::parse(&format!("http://strata{url}"))
    } else {
        Url::parse(url)
    };
    let parsed = parsed.ok().filter(Url::has_host);
    let parsed =
        parsed.ok_or_else(|| format!("{url:?} is neither a URL nor a path that starts with /"))?;
    let host = (!is_path).then(|| parsed[Position::BeforeHost..Position::AfterPort].to_owned());
    let target = parsed[Position::BeforePath..Position::AfterQuery].to_owned();
    clean_target(&mut target.clone()).map_err(|error| error.to_string())?;
    Ok((host, target))
}

/// The target in `url` as it was typed, if that differs from `target` by escapes alone. Browsers
/// escape characters that other players send as they are.
fn as_typed(url: &str, target: &str) -> Option<String> {
    let slashes = if url.starts_with('/') { 0 } else { 2 };
    let typed = &url[url.match_indices('/').nth(slashes)?.0..];
    let is_same = percent_decode_str(typed).eq(percent_decode_str(target));
    (is_same && typed != target).then(|| typed.into())
}

pub(super) fn bad_request(problem: String) -> AdminError {
    AdminError(StatusCode::BAD_REQUEST, problem)
}

pub(super) async fn purge(
    purger: Purger,
    fleet: Option<Arc<Fleet>>,
    request: Request<Incoming>,
) -> Result<AdminResponse, AdminError> {
    let (scope, url) = match body(request).await? {
        PurgeRequest::Url(url) => (PurgeScope::Url, url),
        PurgeRequest::Prefix(url) => (PurgeScope::Prefix, url),
        PurgeRequest::Title(url) => (PurgeScope::Title, url),
    };
    let (host, target) = locate(&url).map_err(bad_request)?;
    // A task of its own, so that a client that leaves does not stop it halfway.
    let purging = tokio::spawn(async move {
        let mut outcome = PurgeOutcome::default();
        // A prefix matches every spelling already.
        let typed = as_typed(&url, &target).filter(|_| scope != PurgeScope::Prefix);
        for target in [target].into_iter().chain(typed) {
            if let Some(fleet) = &fleet {
                outcome.fleet_told = Some(
                    fleet
                        .announce(PurgeMessage {
                            scope,
                            host: host.clone(),
                            target: target.clone(),
                        })
                        .await,
                );
            }
            outcome.purged += purger.purge(scope, host.as_deref(), &target).await?;
        }
        Ok::<_, std::io::Error>(outcome)
    });
    match purging.await.unwrap_or_else(|error| Err(error.into())) {
        Ok(purged) => Ok(json(StatusCode::OK, &purged)),
        Err(error) => Err(AdminError(
            StatusCode::INTERNAL_SERVER_ERROR,
            format!("the purge is incomplete: {error}"),
        )),
    }
}

/// Answers with what takes a while to work out.
async fn slowly<T: Serialize>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<AdminResponse, AdminError> {
    let working = tokio::task::spawn_blocking(move || json(StatusCode::OK, &work()));
    working
        .await
        .map_err(|error| AdminError(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))
}

pub(super) async fn catalog(services: Arc<Services>) -> Result<AdminResponse, AdminError> {
    slowly(move || services.demand.catalog().0).await
}

pub(super) fn parameter<T: FromStr>(
    request: &Request<Incoming>,
    name: &str,
) -> Result<Option<T>, AdminError> {
    let mut pairs =
        url::form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes());
    pairs
        .find(|(own, _)| own == name)
        .map(|(_, value)| {
            value
                .parse()
                .map_err(|_| bad_request(format!("{name} must be a whole number")))
        })
        .transpose()
}

pub(super) async fn titles(
    services: Arc<Services>,
    warming: Arc<Warming>,
    request: Request<Incoming>,
) -> Result<AdminResponse, AdminError> {
    let search: String = parameter(&request, "search")?.unwrap_or_default();
    let (start, limit) = (
        parameter(&request, "start")?.unwrap_or(0),
        parameter(&request, "limit")?
            .unwrap_or(20usize)
            .clamp(1, 1000),
    );
    slowly(move || super::titles::page(&services, warming.pins(), &search, start, limit)).await
}
