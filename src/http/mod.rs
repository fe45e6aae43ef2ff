//! The HTTP front door: connections, limits, ranges and conditions. It knows nothing of caching.

mod backlog;
mod body;
mod conditions;
mod connection;
mod content;
mod forwarded;
mod guest;
mod handler;
mod listener;
mod record;
mod socket;
mod tls;

use std::sync::Arc;

use arc_swap::ArcSwap;
use ipnet::IpNet;
use tokio_rustls::TlsAcceptor;

use crate::config::{LimitSettings, Settings};
use crate::metrics::Metrics;
use crate::seats::Seats;
use crate::viewing::Viewings;

/// What all connections of viewers share.
pub struct Door {
    viewings: Arc<Viewings>,
    pub rules: ArcSwap<Rules>,
    seats: Arc<Seats>,
    metrics: Arc<Metrics>,
}

/// What a reload replaces. A connection keeps the limits that it began under.
pub struct Rules {
    name: String,
    limits: LimitSettings,
    trusted_proxies: Vec<IpNet>,
    tls: Option<TlsAcceptor>,
}

impl Rules {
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

impl Door {
    pub fn new(rules: Rules, viewings: Arc<Viewings>, metrics: Arc<Metrics>) -> Self {
        Self {
            viewings,
            rules: ArcSwap::from_pointee(rules),
            seats: Arc::default(),
            metrics,
        }
    }
}
