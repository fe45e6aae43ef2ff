//! Purges by URL, prefix or title.

use std::io;
use std::sync::Arc;

use percent_encoding::percent_decode_str;

use crate::cache::{Cache, CacheKey, Purged};
use crate::catalog::Catalog;
use crate::gateway::Services;
use crate::media::packed::{MANIFEST_NAME, QualitySelector, folder_as_stream, split_target};
use crate::origin::SharedOrigins;
use crate::target::clean_target;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PurgeScope {
    Url,
    Prefix,
    Title,
}

#[derive(Clone)]
pub struct Purger {
    cache: Arc<Cache>,
    catalog: Arc<Catalog>,
    origins: SharedOrigins,
}

impl Purger {
    pub fn new(services: &Services) -> Self {
        Self {
            cache: services.cache.clone(),
            catalog: services.catalog.clone(),
            origins: services.origins.clone(),
        }
    }

    /// Removes what `target` names, at the origins for `host`, or at all if there is none.
    pub async fn purge(
        &self,
        scope: PurgeScope,
        host: Option<&str>,
        target: &str,
    ) -> io::Result<Purged> {
        let mut target = target.to_owned();
        clean_target(&mut target).map_err(io::Error::other)?;
        // What strata makes of a packed title is not stored. Its files are, under its manifest's title.
        if scope != PurgeScope::Prefix
            && let Some((folder, _, query)) = split_target(&folder_as_stream(&target))
        {
            let others: Vec<_> = QualitySelector::other_parameters(query).collect();
            let manifest = format!("{folder}{MANIFEST_NAME}?{}", others.join("&"));
            return self.purge_titles(self.keys(host, &manifest)).await;
        }
        let keys = self.keys(host, &target);
        match scope {
            PurgeScope::Url => self.purge_urls(keys).await,
            PurgeScope::Prefix => self.purge_prefix(keys, &target).await,
            PurgeScope::Title => self.purge_titles(keys).await,
        }
    }

    /// One for each origin that serves `host`.
    fn keys(&self, host: Option<&str>, target: &str) -> Vec<CacheKey> {
        self.origins
            .load()
            .iter()
            .filter(|origin| host.is_none_or(|host| origin.settings.serves_host(host)))
            .map(|origin| self.cache.key(origin, target))
            .collect()
    }

    async fn purge_urls(&self, keys: Vec<CacheKey>) -> io::Result<Purged> {
        let mut purged = Purged::default();
        for key in keys {
            self.catalog.remove_where(|other, _| *other == key);
            purged += self.cache.purge(key).await?;
        }
        Ok(purged)
    }

    async fn purge_prefix(&self, keys: Vec<CacheKey>, prefix: &str) -> io::Result<Purged> {
        let decode = |target: &str| percent_decode_str(target).collect::<Vec<_>>();
        let prefix = decode(prefix);
        let is_under = move |key: &CacheKey, _| {
            keys.iter().any(|own| own.scope() == key.scope())
                && decode(key.target()).starts_with(&prefix)
        };
        self.catalog.remove_where(&is_under);
        self.cache.purge_where(is_under).await
    }

    async fn purge_titles(&self, keys: Vec<CacheKey>) -> io::Result<Purged> {
        let mut titles = Vec::new();
        for key in &keys {
            // The store may know a part's title when the catalog has forgotten it.
            titles.extend(self.cache.title_of(key).await);
            titles.push(self.catalog.title_of(key.id));
        }
        // Parts that were cached before their manifest was seen do not know their title.
        let members = self
            .catalog
            .remove_where(|_, title| titles.contains(&title));
        let is_member =
            move |key: &CacheKey, title| titles.contains(&title) || members.contains(&key.id);
        self.cache.purge_where(is_member).await
    }
}
