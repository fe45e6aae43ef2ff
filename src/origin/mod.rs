//! The upstream client: routing, pooling, fallbacks, redirects, signing, and pacing by the link.

mod availability;
mod charge;
mod claim;
mod client;
mod connector;
mod credentials;
mod dns;
mod download;
mod gunzip;
mod health;
mod incoming;
mod location;
mod monitor;
mod pacer;
mod probe;
mod quota;
mod redirect;
mod reply;
mod route;
mod s3;
mod trust;
mod tunnel;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use http::{HeaderMap, HeaderValue, Method, header};
use url::Url;

use crate::config::{OriginSettings, UpstreamSettings};
use crate::link::quota::Spending;
use crate::source::Error;
use crate::time::Time;
use client::{OriginClient, Outgoing};
use health::Health;
use probe::Prober;
use s3::BucketKeys;

pub use claim::{Claim, HEAD_SIZE, Priority};
pub use client::Upload;
pub use credentials::{credential_lines, credentials_digest, has_credentials};
pub use dns::Resolver;
pub use download::download;
pub use incoming::{ClientRequest, has_looped, offer_gzip, remove_connection_options};
pub use monitor::{OriginMonitor, OriginReport};
pub use pacer::Pacer;
pub use probe::probe_if_due;
pub use quota::{MOST_IN_FLIGHT, Quota};
pub use redirect::{RedirectTerms, ResolvedRedirect};
pub use reply::{Reply, ReplyBody};
pub use route::{Origins, SharedOrigins};
#[cfg(feature = "workbench")]
pub use s3::parse_credentials;
pub use trust::Trust;
#[cfg(feature = "workbench")]
pub use trust::only_name;
pub use tunnel::{Tunnel, add_upgrade_headers};

/// One of the servers that stand for an origin.
struct OriginAddress {
    url: Url,
    health: Arc<Health>,
}

/// A request for a viewer's `target`, before it is addressed to a server.
pub struct OriginRequest<'a> {
    pub method: &'a Method,
    pub target: &'a str,
    pub headers: &'a HeaderMap,
    pub spending: Spending,
}

impl OriginRequest<'_> {
    fn to(&self, url: String) -> Outgoing<'_> {
        Outgoing {
            method: self.method,
            url,
            headers: self.headers.clone(),
            spending: self.spending,
        }
    }
}

/// A configured origin.
pub struct Origin {
    pub settings: OriginSettings,
    pub upstream: UpstreamSettings,
    /// Sets this origin's cache keys apart from those of any other.
    pub scope: String,
    pub monitor: Arc<OriginMonitor>,
    /// Whether a link that might have worked only once has worked twice: one without a query, and one with.
    pub reuses_links: [AtomicBool; 2],
    /// Set for a bucket. A reload replaces them for the transfers that are under way too.
    keys: Option<Arc<BucketKeys>>,
    addresses: Vec<OriginAddress>,
    client: OriginClient,
    /// All origins. No redirect is followed into a part of a server that one of them guards.
    neighbours: Arc<[OriginSettings]>,
}

impl Origin {
    fn new(
        settings: OriginSettings,
        upstream: UpstreamSettings,
        (client, monitor, keys): (OriginClient, Arc<OriginMonitor>, Option<BucketKeys>),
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
            monitor,
            reuses_links: Default::default(),
            keys: keys.map(Arc::new),
            addresses,
            client,
            neighbours,
        }
    }

    pub fn pacer(&self) -> &Pacer {
        &self.client.pacer
    }

    /// Whether content cannot be had from it: it is known to be down, or the quota is spent.
    pub fn is_offline(&self) -> bool {
        self.monitor.is_down() || self.pacer().quota.has_closed_link()
    }

    /// Sends a request without a body to one address after another, until one gives a reply that
    /// is not a gateway's error.
    async fn send(&self, request: &OriginRequest<'_>) -> Result<Reply, Error> {
        let attempt = async {
            let mut result = Err(Error::Timeout);
            for address in self.addresses_by_health() {
                result = self.send_to(address, request, None).await;
                let untouched = matches!(result, Err(Error::Unreachable(_)));
                if !is_failure(&result) || !(untouched || request.method.is_safe()) {
                    break;
                }
            }
            result
        };
        Prober(self).watch(attempt).await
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
        if upload.is_some() {
            let length = incoming.headers.get(header::CONTENT_LENGTH).cloned();
            headers.extend(length.map(|length| (header::CONTENT_LENGTH, length)));
        } else if matches!(incoming.method, Method::POST | Method::PUT | Method::PATCH) {
            // RFC 9110, section 8.6: these methods state their length even when it is zero.
            headers.insert(header::CONTENT_LENGTH, 0.into());
        }
        let request = OriginRequest {
            method: &incoming.method,
            target: &incoming.target,
            headers: &headers,
            spending: Spending::Content,
        };
        let mut reply = if upload.is_some() {
            let attempt = self.send_to(self.addresses_by_health()[0], &request, upload);
            Prober(self).watch(attempt).await?
        } else {
            self.send(&request).await?
        };
        self.map_locations(&mut reply.headers);
        Ok(reply)
    }

    async fn send_to(
        &self,
        address: &OriginAddress,
        request: &OriginRequest<'_>,
        upload: Option<Upload>,
    ) -> Result<Reply, Error> {
        let mut outgoing = request.to(self.upstream_url(&address.url, request.target));
        self.add_host(&mut outgoing.headers);
        let mut result = match &self.keys {
            Some(keys) => Box::pin(s3::send(self, keys, outgoing)).await,
            None => self.client.send(outgoing, upload).await,
        };
        if is_failure(&result) {
            address.health.note_failure();
        } else if let Ok(reply) = &mut result {
            reply.body.sender = Some(address.health.clone());
        }
        result
    }

    fn add_host(&self, headers: &mut HeaderMap) {
        let host = self.settings.host_header.as_deref();
        if let Some(Ok(host)) = host.map(HeaderValue::from_str) {
            headers.insert(header::HOST, host);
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
        self.settings.s3_region.is_none() || reads && s3::may_name_object(self.unprefixed(path))
    }
}

fn is_failure(result: &Result<Reply, Error>) -> bool {
    match result {
        Ok(reply) => matches!(reply.status.as_u16(), 502..=504),
        Err(error) => !matches!(
            error,
            Error::Upload | Error::Bucket(..) | Error::Listing | Error::QuotaSpent(_)
        ),
    }
}
