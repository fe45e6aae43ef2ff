//! Applies new settings to a running daemon: all that can change, or on a fault none.

use std::sync::Arc;

use crate::config::Settings;
use crate::ops::Housekeeper;
use crate::origin::{Origins, Pacer};
use crate::{http, rtsp};

/// The settings that take effect at once, besides `[[origins]]`. One that ends in a dot stands for
/// its section.
const LIVE: [&str; 18] = [
    "origin",
    "name",
    "trusted_proxies",
    "upstream.",
    "limits.",
    "link.",
    "quota.",
    "cache.size",
    "tls.certificate",
    "tls.key",
    "rtsp.sessions",
    "rtsp.sessions_per_client",
    "rtsp.timeout",
    "rtsp.message_size",
    "rtsp.adapt",
    "rtsp.base_loss",
    "rtsp.sound_loss",
    "rtsp.enhancement_loss",
];

pub struct Reloader {
    /// Those of the start, which hold for all that is not live.
    pub first: Settings,
    pub max_connections: usize,
    pub pacer: Arc<Pacer>,
    pub housekeeper: Housekeeper,
    pub http: Arc<http::HttpServer>,
    pub rtsp: Option<Arc<rtsp::RtspServer>>,
}

impl Reloader {
    /// Reads files, and so blocks.
    pub fn apply(&self, settings: &Settings) -> anyhow::Result<()> {
        anyhow::ensure!(
            settings.tls.listen.is_some() || self.first.tls.listen.is_none(),
            "TLS can be turned off only by a restart"
        );
        let (origins, rules) = (
            Origins::new(settings, &self.pacer)?,
            http::HttpConfig::new(settings, self.max_connections)?,
        );
        self.housekeeper.reload(settings, origins);
        self.http.rules.store(Arc::new(rules));
        if let Some(server) = &self.rtsp {
            server.settings.store(Arc::new(settings.rtsp.clone()));
        }

        settings
            .warnings
            .iter()
            .for_each(|warning| tracing::warn!("{warning}"));
        let is_live = |key: &String| {
            LIVE.iter()
                .any(|live| key == live || live.ends_with('.') && key.starts_with(live))
        };
        let secrets = [
            (
                "admin_token",
                settings.admin_token != self.first.admin_token,
            ),
            (
                "fleet.redis",
                settings.fleet.redis != self.first.fleet.redis,
            ),
        ];
        let secrets = secrets
            .into_iter()
            .filter(|(_, differs)| *differs)
            .map(|(key, _)| key.to_owned());
        for key in self
            .first
            .differences(settings)
            .filter(|key| !is_live(key))
            .chain(secrets)
            .collect::<std::collections::BTreeSet<_>>()
        {
            tracing::warn!("{key} changes only with a restart");
        }
        Ok(())
    }
}
