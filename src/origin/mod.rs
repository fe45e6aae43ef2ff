//! The upstream client: routing, pooling, fallbacks, redirects, signing, and pacing by the link.

mod claim;
mod client;
mod credentials;
mod download;
mod gunzip;
mod health;
mod incoming;
mod location;
mod pacer;
mod redirect;
mod reply;
mod route;
mod s3;
mod tunnel;

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, Method, header};
use url::Url;

use crate::config::{OriginSettings, UpstreamSettings};
use crate::source::Error;
use crate::time::Time;
use client::OriginClient;
use health::Health;

pub use claim::{Claim, HEAD_SIZE, Priority};
pub use client::Upload;
pub use credentials::{credentials_digest, has_credentials};
pub use download::download;
pub use incoming::{ClientRequest, has_looped, offer_gzip, remove_connection_options};
pub use pacer::Pacer;
pub use redirect::{RedirectTerms, ResolvedRedirect};
pub use reply::{Reply, ReplyBody};
pub use route::{Origins, SharedOrigins};
pub use tunnel::{Tunnel, add_upgrade_headers};

/// One of the servers that stand for an origin.
struct OriginAddress {
    url: Url,
    health: Arc<Health>,
}

/// A configured origin.
pub struct Origin {
    pub settings: OriginSettings,
    pub upstream: UpstreamSettings,
    /// Sets this origin's cache keys apart from those of any other.
    pub scope: String,
    addresses: Vec<OriginAddress>,
    client: OriginClient,
    /// All origins. No redirect is followed into a part of a server that one of them guards.
    neighbours: Arc<[OriginSettings]>,
}

impl Origin {
    fn new(
        settings: OriginSettings,
        upstream: UpstreamSettings,
        client: OriginClient,
        neighbours: Arc<[OriginSettings]>,
    ) -> Self {
        let urls = [&settings.url]
            .into_iter()
            .chain(&settings.fallbacks)
            .cloned();
        let addresses = urls
            .map(|url| OriginAddress {
                url,
                health: Arc::default(),
            })
            .collect();
        let host = settings.host_header.as_deref().unwrap_or_default();
        let viewer_host = settings.host.as_deref().unwrap_or_default();
        let stripped = if settings.strip_prefix {
            &settings.prefix
        } else {
            ""
        };
        let scope = format!("{}|{host}|{viewer_host}|{stripped}", settings.url).replace(' ', "%20");
        Self {
            settings,
            upstream,
            scope,
            addresses,
            client,
            neighbours,
        }
    }

    /// Sends a request without a body to one address after another, until one gives a reply that
    /// is not a gateway's error.
    async fn send(
        &self,
        method: &Method,
        target: &str,
        headers: &HeaderMap,
    ) -> Result<Reply, Error> {
        let mut result = Err(Error::Timeout);
        for address in self.addresses_by_health() {
            result = self
                .send_to(address, method, target, headers.clone(), None)
                .await;
            let untouched = matches!(result, Err(Error::Unreachable(_)));
            if !is_failure(&result) || !(untouched || method.is_safe()) {
                break;
            }
        }
        result
    }

    pub fn pacer(&self) -> &Pacer {
        &self.client.pacer
    }

    /// Passes a request on as it came. A body can be sent only once, so it gets one attempt.
    pub async fn relay(
        &self,
        incoming: &ClientRequest,
        upload: Option<Upload>,
    ) -> Result<Reply, Error> {
        let mut headers = incoming.verbatim_headers();
        if incoming.is_websocket() {
            add_upgrade_headers(&mut headers);
        }
        let mut reply = match upload {
            None => {
                // RFC 9110, section 8.6: these methods state their length even when it is zero.
                if matches!(incoming.method, Method::POST | Method::PUT | Method::PATCH) {
                    headers.insert(header::CONTENT_LENGTH, 0.into());
                }
                self.send(&incoming.method, &incoming.target, &headers)
                    .await
            }
            Some(upload) => {
                let length = incoming.headers.get(header::CONTENT_LENGTH).cloned();
                headers.extend(length.map(|length| (header::CONTENT_LENGTH, length)));
                let address = self.addresses_by_health()[0];
                self.send_to(
                    address,
                    &incoming.method,
                    &incoming.target,
                    headers,
                    Some(upload),
                )
                .await
            }
        }?;
        self.map_locations(&mut reply.headers);
        Ok(reply)
    }

    async fn send_to(
        &self,
        address: &OriginAddress,
        method: &Method,
        target: &str,
        mut headers: HeaderMap,
        upload: Option<Upload>,
    ) -> Result<Reply, Error> {
        if let Some(host) = &self.settings.host_header {
            headers.extend(
                HeaderValue::from_str(host)
                    .ok()
                    .map(|host| (header::HOST, host)),
            );
        }
        let mut url = self.upstream_url(&address.url, target);
        if self.settings.s3_region.is_some() {
            url = s3::sign(&self.settings, method, &url, &mut headers)?;
        }
        let mut result = self.client.send(method, &url, headers, upload).await;
        if is_failure(&result) {
            address.health.note_failure();
        } else if let Ok(reply) = &mut result {
            reply.body.sender = Some(address.health.clone());
        }
        match result {
            Ok(reply) if self.settings.s3_region.is_some() => s3::screen(method, &url, reply).await,
            result => result,
        }
    }

    fn addresses_by_health(&self) -> Vec<&OriginAddress> {
        let now = Time::now();
        let mut addresses: Vec<&OriginAddress> = self.addresses.iter().collect();
        addresses.sort_by_key(|address| address.health.penalty(now));
        addresses
    }

    /// Whether viewers may use `method` on `path` here. strata signs what it sends to a bucket, so
    /// there it passes on nothing but reads of objects.
    pub fn allows(&self, method: &Method, path: &str) -> bool {
        let reads = matches!(*method, Method::GET | Method::HEAD | Method::OPTIONS);
        self.settings.s3_region.is_none()
            || reads && s3::may_name_object(&self.settings, self.unprefixed(path))
    }
}

fn is_failure(result: &Result<Reply, Error>) -> bool {
    match result {
        Ok(reply) => matches!(reply.status.as_u16(), 502..=504),
        Err(error) => !matches!(error, Error::Upload | Error::Bucket(..) | Error::Listing),
    }
}
