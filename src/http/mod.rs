//! The HTTP front door: connections, limits, ranges and conditions. It knows nothing of caching.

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

use ipnet::IpNet;

use crate::config::{LimitSettings, Settings};
use crate::metrics::Metrics;
use crate::viewing::Viewings;
use listener::Occupancy;

pub use tls::acceptor;

/// What all connections of viewers share.
pub struct Door {
    viewings: Arc<Viewings>,
    limits: LimitSettings,
    trusted_proxies: Vec<IpNet>,
    occupancy: Occupancy,
    metrics: Arc<Metrics>,
}

impl Door {
    /// `max_connections` is what the process has file descriptors for.
    pub fn new(
        settings: &Settings,
        max_connections: usize,
        viewings: Arc<Viewings>,
        metrics: Arc<Metrics>,
    ) -> Self {
        let mut limits = settings.limits.clone();
        limits.connections = limits.connections.min(max_connections);
        let trusted_proxies = settings.trusted_proxies.clone();
        Self {
            viewings,
            limits,
            trusted_proxies,
            occupancy: Occupancy::default(),
            metrics,
        }
    }
}
