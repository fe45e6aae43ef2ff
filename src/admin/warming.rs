//! The API's routes for warming and pinning, and the messages that its clients share with it.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::stream;
use http::{Request, StatusCode};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Incoming;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::api::{ErrorBody, bad_request, body, line, locate};
use super::{AdminError, AdminResponse, json, reply};
use crate::ops::{HeaderLine, WarmOrder, WarmProgress, Warming};

const PROGRESS_PERIOD: Duration = Duration::from_millis(100);

/// The body of `POST /api/warm` and of `POST /api/warming/cancel`.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WarmRequest {
    pub url: String,
    #[serde(default)]
    pub pin: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub headers: Vec<HeaderLine>,
}

/// The body of `POST /api/warming`.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct QueueRequest {
    pub urls: Vec<String>,
    #[serde(default)]
    pub pin: bool,
    #[serde(default)]
    pub off_peak: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub headers: Vec<HeaderLine>,
}

/// One line of the answer to `POST /api/warm`.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub enum WarmLine {
    Failed(ErrorBody),
    Progress(WarmProgress),
}

fn order_for(url: &str, pin: bool, headers: &[HeaderLine]) -> Result<WarmOrder, AdminError> {
    let (host, target) = locate(url).map_err(bad_request)?;
    Ok(WarmOrder {
        host,
        target,
        pin,
        headers: headers.into(),
    })
}

pub(super) async fn enqueue(
    warming: &Warming,
    request: Request<Incoming>,
) -> Result<AdminResponse, AdminError> {
    let QueueRequest {
        urls,
        pin,
        off_peak,
        headers,
    } = body(request).await?;
    let orders = urls
        .iter()
        .map(|url| order_for(url, pin, &headers))
        .collect::<Result<_, _>>()?;
    let queued = warming.enqueue(orders, off_peak).await;
    queued.map_err(|error| bad_request(error.to_string()))?;
    Ok(json(StatusCode::OK, &warming.report()))
}

pub(super) async fn cancel(
    warming: &Warming,
    request: Request<Incoming>,
) -> Result<AdminResponse, AdminError> {
    let WarmRequest { url, .. } = body(request).await?;
    if !warming.cancel(&order_for(&url, false, &[])?).await {
        return Err(AdminError(
            StatusCode::NOT_FOUND,
            "it is neither queued nor pinned".into(),
        ));
    }
    Ok(json(StatusCode::OK, &warming.report()))
}

/// Answers with lines of progress. Warming stops if the client leaves.
pub(super) async fn warm(
    warming: Arc<Warming>,
    request: Request<Incoming>,
) -> Result<AdminResponse, AdminError> {
    let WarmRequest { url, pin, headers } = body(request).await?;
    let order = order_for(&url, pin, &headers)?;
    let (sender, mut lines) = mpsc::channel(4);
    tokio::spawn(async move {
        let mut reported: Option<Instant> = None;
        let report = |progress| {
            if reported.is_none_or(|at| at.elapsed() >= PROGRESS_PERIOD) {
                reported = Some(Instant::now());
                let _client_is_behind = sender.try_send(WarmLine::Progress(progress));
            }
        };
        let result = tokio::select! {
            result = warming.warm_now(&order, report) => result,
            () = sender.closed() => return,
        };
        let failed = |error: &dyn ToString| {
            WarmLine::Failed(ErrorBody {
                error: error.to_string(),
            })
        };
        let _client_has_left = sender
            .send(result.map_or_else(|error| failed(&error), WarmLine::Progress))
            .await;
    });
    let first = lines.recv().await;
    if let Some(WarmLine::Failed(failed)) = first {
        return Err(AdminError(StatusCode::BAD_GATEWAY, failed.error));
    }
    let lines = futures_util::StreamExt::chain(
        stream::iter(first),
        stream::poll_fn(move |cx| lines.poll_recv(cx)),
    );
    let frames =
        futures_util::StreamExt::map(lines, |next| Ok::<_, Infallible>(Frame::data(line(&next))));
    Ok(reply(
        StatusCode::OK,
        "application/x-ndjson",
        StreamBody::new(frames).boxed_unsync(),
    ))
}
