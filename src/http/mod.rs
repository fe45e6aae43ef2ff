//! The HTTP server: connections, limits, ranges and conditions. It knows nothing of caching.

mod added_headers;
mod backlog;
mod body;
mod conditions;
mod connection;
mod content;
mod cors;
mod extents;
mod failure;
mod forwarded;
mod handler;
mod listener;
pub mod plain_request;
mod plain_response;
mod record;
mod socket;
mod steady;
mod subrequest;
mod tls;
mod websocket;

use std::sync::Arc;

use arc_swap::ArcSwap;
use ipnet::IpNet;
use tokio_rustls::TlsAcceptor;

use crate::config::{LimitSettings, Settings};
use crate::gateway::Gateway;
use crate::limiter::ConnectionLimiter;
use crate::metrics::Metrics;

/// What all connections of viewers share.
pub struct HttpServer {
    gateway: Arc<Gateway>,
    pub rules: ArcSwap<HttpConfig>,
    limiter: Arc<ConnectionLimiter>,
    metrics: Arc<Metrics>,
}

/// What a reload replaces. A connection keeps the limits that it began under.
pub struct HttpConfig {
    name: String,
    limits: LimitSettings,
    trusted_proxies: Vec<IpNet>,
    tls: Option<TlsAcceptor>,
}

impl HttpConfig {
    /// Reads the certificate. `max_connections` is what the process has file descriptors for.
    pub fn new(settings: &Settings, max_connections: usize) -> anyhow::Result<Self> {
        let limits = LimitSettings {
            connections: settings.limits.connections.min(max_connections),
            ..settings.limits.clone()
        };
        let files = settings
            .tls
            .certificate
            .as_ref()
            .zip(settings.tls.key.as_ref());
        let tls = files
            .map(|(certificate, key)| tls::acceptor(certificate, key))
            .transpose()?;
        Ok(Self {
            name: settings.name.clone(),
            limits,
            trusted_proxies: settings.trusted_proxies.clone(),
            tls,
        })
    }
}

impl HttpServer {
    pub fn new(rules: HttpConfig, gateway: Arc<Gateway>, metrics: Arc<Metrics>) -> Self {
        Self {
            gateway,
            rules: ArcSwap::from_pointee(rules),
            limiter: Arc::default(),
            metrics,
        }
    }
}
