//! Purges by URL, prefix or title, and drops what live streams have left behind.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;

use super::{Viewings, access};
use crate::cache::{CacheKey, Purged};
use crate::ids::{ObjectId, TitleId};
use crate::media::packed::{MANIFEST_NAME, QualitySelector, folder_as_stream, split_target};
use crate::origin::Origin;

/// What a purge applies to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Scope {
    Url,
    Prefix,
    Title,
}

impl Viewings {
    /// Removes what `target` names, at the origins for `host`, or at all if there is none.
    pub async fn purge(
        &self,
        scope: Scope,
        host: Option<&str>,
        target: &str,
    ) -> io::Result<Purged> {
        let mut target = target.to_owned();
        access::clean_target(&mut target).map_err(io::Error::other)?;
        // What strata makes of a packed title is not stored. Its files are, under its manifest's title.
        let stream = folder_as_stream(&target);
        let scope = match split_target(&stream).filter(|_| scope != Scope::Prefix) {
            Some((folder, _, query)) => {
                let others: Vec<_> = QualitySelector::other_parameters(query).collect();
                target = format!("{folder}{MANIFEST_NAME}?{}", others.join("&"));
                Scope::Title
            }
            None => scope,
        };
        let all = self.origins.load_full();
        let origins = all
            .iter()
            .filter(|origin| host.is_none_or(|host| origin.serves_host(host)));
        let keys: Vec<CacheKey> = origins
            .map(|origin| self.cache.key(origin, &target))
            .collect();
        match scope {
            Scope::Url => {
                let mut purged = Purged::default();
                for key in keys {
                    self.forget(|other, _| *other == key);
                    purged += self.cache.purge(key).await?;
                }
                Ok(purged)
            }
            Scope::Prefix => {
                let prefix = access::decoded(&target);
                let is_under = move |key: &CacheKey, _| {
                    keys.iter().any(|own| own.scope() == key.scope())
                        && access::decoded(key.target()).starts_with(&prefix)
                };
                self.forget(&is_under);
                self.cache.purge_where(is_under).await
            }
            Scope::Title => {
                let mut titles = Vec::new();
                for key in &keys {
                    // The store may know a part's title when the catalog has forgotten it.
                    titles.extend(
                        self.cache
                            .title_of(key)
                            .await
                            .into_iter()
                            .chain([self.catalog.title_of(key.id)]),
                    );
                }
                // Parts that were cached before their manifest was seen do not know their title.
                let members = self.forget(|_, title| titles.contains(&title));
                self.cache
                    .purge_where(move |key, title| {
                        titles.contains(&title) || members.contains(&key.id)
                    })
                    .await
            }
        }
    }

    /// Forgets the manifests that `is_selected` picks, and returns them and all that they named.
    fn forget(&self, is_selected: impl Fn(&CacheKey, TitleId) -> bool) -> HashSet<ObjectId> {
        let _editing = self.catalog.editing.lock();
        let mut members = HashSet::new();
        for document in self
            .catalog
            .documents()
            .iter()
            .filter(|document| is_selected(&document.text.key, document.title))
        {
            members.extend(
                document
                    .members
                    .iter()
                    .map(|(id, _)| *id)
                    .chain([document.text.key.id]),
            );
            self.catalog.remove(document.text.key.id);
        }
        self.save_catalog();
        members
    }

    /// Drops parts that a live stream no longer lists. Whoever is reading one may finish.
    pub(super) fn discard(&self, origin: &Origin, targets: Vec<Box<str>>) {
        let keys: Vec<CacheKey> = targets
            .into_iter()
            .map(|target| self.cache.key(origin, &target))
            .collect();
        let cache = Arc::clone(&self.cache);
        self.runtime.spawn(async move {
            for key in keys {
                cache.discard(&key).await;
            }
        });
    }

    pub(super) fn discard_abandoned_streams(&self) {
        for document in self.catalog.abandoned(2 * self.sessions.silence) {
            let _editing = self.catalog.editing.lock();
            self.discard(
                &document.text.origin,
                self.catalog.remove(document.text.key.id),
            );
        }
    }
}
