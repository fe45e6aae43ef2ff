//! Chooses the origin for a request, by host and path prefix.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arc_swap::ArcSwap;
use url::Url;

use super::client::OriginClient;
use super::s3::BucketKeys;
use super::trust::{Alias, Trust};
use super::{Origin, OriginMonitor, Pacer};
use crate::config::{OriginSettings, Settings, after_prefix, prefix_names};

/// Why the origins cannot be set up.
#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error("no origin is set; pass --origin URL, or set `origin` in proxy.toml")]
    NoOrigin,
    #[error(
        "two [[origins]] tables have the same host and the prefix {0}, so one would never be used"
    )]
    Twice(String),
    #[error("cannot use {setting} {}: {problem}", path.display())]
    File {
        setting: &'static str,
        path: PathBuf,
        problem: String,
    },
}

impl SetupError {
    fn in_file(setting: &'static str, path: Option<&Path>) -> impl FnOnce(String) -> Self {
        let path = path.map(PathBuf::from).unwrap_or_default();
        move |problem| Self::File {
            setting,
            path,
            problem,
        }
    }
}

/// The configured origins, the most specific first.
pub struct Origins(Vec<Arc<Origin>>);

/// The origins in force, which a reload replaces.
pub type SharedOrigins = Arc<ArcSwap<Origins>>;

impl Origins {
    pub fn new(settings: &Settings, pacer: &Arc<Pacer>) -> Result<Self, SetupError> {
        let mut routes = HashSet::new();
        for origin in &settings.origins {
            let host = origin.host.as_deref().map(str::to_ascii_lowercase);
            if !routes.insert((host, prefix_names(&origin.prefix).collect::<Vec<_>>())) {
                return Err(SetupError::Twice(origin.prefix.clone()));
            }
        }
        let mut origins = Vec::new();
        let neighbours: Arc<[_]> = settings.all_origins().into();
        for origin in settings.all_origins() {
            let ca_file = origin.ca_file.as_deref();
            let mut trust =
                Trust::load(ca_file).map_err(SetupError::in_file("ca_file", ca_file))?;
            trust.alias = Alias::of(&origin);
            let client = OriginClient::new(trust, &settings.upstream, pacer.clone());
            let key_file = origin.s3_credentials_file.as_deref();
            let keys = origin.s3_region.as_ref().map(|_| BucketKeys::load(&origin));
            let keys =
                (keys.transpose()).map_err(SetupError::in_file("s3_credentials_file", key_file))?;
            let url = origin.url.as_str().trim_end_matches('/');
            let monitor = monitor_among(&origins, url)
                .unwrap_or_else(|| Arc::new(OriginMonitor::new(url.into())));
            origins.push(Arc::new(Origin::new(
                origin,
                settings.upstream.clone(),
                (client, monitor, keys),
                neighbours.clone(),
            )));
        }
        origins.sort_by_key(|origin| origin.settings.precedence());
        if origins.is_empty() {
            Err(SetupError::NoOrigin)
        } else {
            Ok(Self(origins))
        }
    }

    /// One for each URL.
    pub fn monitors(&self) -> Vec<Arc<OriginMonitor>> {
        let mut monitors = Vec::from_iter(self.iter().map(|origin| origin.monitor.clone()));
        monitors.sort_by(|a, b| a.url.cmp(&b.url));
        monitors.dedup_by(|a, b| a.url == b.url);
        monitors
    }

    /// Goes on from the `earlier` origins. Each keeps what is known of its outages. A bucket shares its
    /// keys with the one that it replaces, whose transfers thereby get the new keys.
    pub fn take_over_from(&mut self, earlier: &Self) {
        for origin in self.0.iter_mut().filter_map(Arc::get_mut) {
            if let Some(monitor) = monitor_among(&earlier.0, &origin.monitor.url) {
                origin.monitor = monitor;
            }
            let is_same = |other: &&Arc<Origin>| {
                other.scope == origin.scope && other.settings.prefix == origin.settings.prefix
            };
            let old = earlier
                .iter()
                .find(is_same)
                .and_then(|own| own.keys.clone());
            if let (Some(old), Some(new)) = (old, &mut origin.keys) {
                old.replace_by(new);
                *new = old;
            }
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Origin>> {
        self.0.iter()
    }

    /// `host` is the request's `Host`, with or without a port.
    pub fn route(&self, host: &str, path: &str) -> Option<&Arc<Origin>> {
        self.iter()
            .find(|origin| origin.settings.serves_host(host) && origin.settings.serves_path(path))
    }
}

/// That of the one among `origins` which has this `url`.
fn monitor_among(origins: &[Arc<Origin>], url: &str) -> Option<Arc<OriginMonitor>> {
    let origin = origins.iter().find(|origin| origin.monitor.url == url)?;
    Some(origin.monitor.clone())
}

impl Origin {
    /// Whether strata applies a rule to `url` that a request for another URL of this origin has not
    /// been held to: a signed link, or a list of networks.
    pub(super) fn is_off_limits(&self, url: &Url) -> bool {
        let own = depth(&self.settings, url);
        self.neighbours.iter().any(|other| {
            let Some(depth) = depth(other, url) else {
                return false;
            };
            let path = other.prefix.trim_end_matches('/').to_owned() + &url.path()[depth..];
            other.is_restricted() && Some(depth) > own || other.restricts(&path)
        })
    }

    /// A viewer's target without the prefix that is not passed on.
    pub(super) fn unprefixed<'a>(&self, target: &'a str) -> &'a str {
        if !self.settings.strip_prefix {
            return target;
        }
        after_prefix(target, &self.settings.prefix).unwrap_or(target)
    }
}

/// If `url` is one that `origin` fetches, how much of its path shows that.
fn depth(origin: &OriginSettings, url: &Url) -> Option<usize> {
    let prefix = if origin.strip_prefix {
        ""
    } else {
        &origin.prefix
    };
    let bases = [&origin.url].into_iter().chain(&origin.fallbacks);
    bases
        .filter(|base| base.origin() == url.origin())
        .filter_map(|base| after_prefix(after_prefix(url.path(), base.path())?, prefix))
        .map(|rest| url.path().len() - rest.len())
        .max()
}
