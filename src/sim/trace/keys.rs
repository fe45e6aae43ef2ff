//! Gives a logged URL the cache key that the daemon would.

use crate::config::{OriginSettings, Settings};
use crate::target::{clean_target, split_query};

#[derive(Debug, PartialEq)]
pub struct CacheKey {
    /// With the host in front, where hosts have to be told apart.
    pub path: String,
    /// Without the parameters that are ignored.
    pub query: String,
}

/// The origins, in the order in which they are tried.
pub struct CacheKeys(Vec<OriginSettings>);

impl CacheKeys {
    pub fn new(settings: &Settings) -> Self {
        let mut origins = settings.all_origins();
        origins.sort_by_key(OriginSettings::precedence);
        Self(origins)
    }

    /// `None` if the daemon would not cache this URL.
    pub fn key(&self, host: Option<&str>, url: &str) -> Option<CacheKey> {
        let (url_host, target) = split_host(url);
        let host = url_host.or(host);
        let mut target = target.to_owned();
        clean_target(&mut target).ok()?;
        let (path, query) = split_query(&target);
        let Some(origin) = self.origin(host, path) else {
            return Some(CacheKey {
                path: format!("{}{path}", host.unwrap_or_default()),
                query: query.into(),
            });
        };
        // All names of one origin share its cache, but a forward proxy has seen many origins.
        let host = origin.host.as_deref().or(url_host).unwrap_or_default();
        (!origin.bypasses(path)).then(|| CacheKey {
            path: format!("{host}{path}"),
            query: Vec::from_iter(origin.key_parameters(query)).join("&"),
        })
    }

    /// Many logs have no host. An origin that needs one is then the last resort.
    fn origin(&self, host: Option<&str>, path: &str) -> Option<&OriginSettings> {
        let candidates = || self.0.iter().filter(|origin| origin.serves_path(path));
        let selected = candidates().find(|origin| origin.serves_host(host.unwrap_or_default()));
        selected.or_else(|| candidates().find(|_| host.is_none()))
    }
}

/// The host of an absolute URL, and the rest.
fn split_host(url: &str) -> (Option<&str>, &str) {
    match url.strip_prefix("http://").or(url.strip_prefix("https://")) {
        Some(rest) => {
            let (host, target) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
            (Some(host), target)
        }
        None => (None, url),
    }
}
