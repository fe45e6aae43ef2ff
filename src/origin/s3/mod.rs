//! Reads from private S3-compatible buckets.

mod keys;
mod screen;
mod sign;

use std::time::Duration;

use http::header;
use tokio::time::sleep;
use url::Url;

use super::client::Outgoing;
use super::{Origin, Reply};
use crate::notice::warn_once;
use crate::source::Error;

pub use keys::BucketKeys;
#[cfg(feature = "workbench")]
pub use keys::parse_credentials;
pub use screen::may_name_object;

/// Each retry waits twice as long as the one before, less a random part.
const FIRST_BACKOFF: Duration = Duration::from_millis(100);

const MAX_REDIRECTS: u32 = 3;

/// Signs and sends `request`, again for as long as S3 calls for that.
pub async fn send(
    origin: &Origin,
    bucket_keys: &BucketKeys,
    mut request: Outgoing<'_>,
) -> Result<Reply, Error> {
    let asked = request.url.clone();
    let mut keys = bucket_keys.current().await;
    let (mut retries, mut redirects, mut has_new_keys) = (0, 0, false);
    loop {
        let signed = sign::sign(&origin.settings, &keys, request.clone())?;
        let reply = origin.client.send(signed, None).await?;
        match reply.status.as_u16() {
            // `InternalError` and `SlowDown`.
            500 | 503 if retries < origin.upstream.retries && !origin.monitor.is_down() => {
                reply.discard();
                let backoff = FIRST_BACKOFF * (1 << retries.min(5));
                sleep(backoff.mul_f64(1.0 - fastrand::f64() / 2.0)).await;
                retries += 1;
                origin.pacer().metrics.origin_retries.inc();
            }
            301 | 302 | 307 | 308
                if redirects < MAX_REDIRECTS
                    && let Some(url) = other_endpoint(origin, &request.url, &reply) =>
            {
                reply.discard();
                if !origin.is_own(&url) {
                    request.headers.remove(header::HOST);
                    request.headers.remove(header::COOKIE);
                }
                request.url = url.into();
                redirects += 1;
            }
            400 | 401 | 403 if !has_new_keys => {
                let latest = bucket_keys.no_older_than(Duration::ZERO).await;
                if latest == keys {
                    return screen::screen(request.method, &asked, reply).await;
                }
                reply.discard();
                (keys, has_new_keys) = (latest, true);
            }
            _ => return screen::screen(request.method, &asked, reply).await,
        }
    }
}

/// Where a redirect leads, if the request may be signed for it. A URL with a query is signed already.
fn other_endpoint(origin: &Origin, from: &str, redirect: &Reply) -> Option<Url> {
    let location = redirect.headers.get(header::LOCATION)?.to_str().ok()?;
    let to = Url::parse(from).ok()?.join(location).ok()?;
    if !origin.is_own(&to) && !origin.lists_for_redirects(&to) {
        let problem = format_args!(
            "it redirects to {}; add that to redirect_hosts",
            to.authority()
        );
        warn_once(&origin.monitor.url, problem);
        return None;
    }
    let is_object = to.query().is_none() && may_name_object(to.path());
    (is_object && !origin.is_off_limits(&to)).then_some(to)
}
