//! Single requests that commands make for their user.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode};
use url::Url;

use super::Pacer;
use super::client::{OriginClient, Outgoing};
use super::trust::Trust;
use crate::config::Settings;
use crate::link::quota::Spending;

/// The body at `url`, if it has at most `limit` bytes. `None` for a 404.
pub async fn download(url: &Url, limit: u64) -> Result<Option<Bytes>, Box<dyn std::error::Error>> {
    let settings = Settings::from_flags(&[])?;
    let client = OriginClient::new(
        Trust::load(None)?,
        &settings.upstream,
        Arc::new(Pacer::new(&settings, Arc::default())),
    );
    let request = Outgoing {
        method: &Method::GET,
        url: url.to_string(),
        headers: HeaderMap::new(),
        spending: Spending::Content,
    };
    let mut reply = client.send(request, None).await?;
    let body = reply
        .body
        .collect(limit as usize)
        .await?
        .ok_or("it is too large")?;
    match reply.status {
        StatusCode::OK => Ok(Some(body)),
        StatusCode::NOT_FOUND => Ok(None),
        // strata's own errors say what is wrong.
        _ if body.starts_with(b"strata: ") => {
            Err(String::from_utf8_lossy(&body[8..]).trim().into())
        }
        status => Err(format!("it responded with {status}").into()),
    }
}
