//! Answers a request for a quality with the layers or with a version, and serves versions.

use std::sync::atomic::Ordering::Relaxed;

use super::Session;
use crate::cache::{CacheKey, CacheRequest};
use crate::config::WhenFull;
use crate::media::packed::QualitySelector;
use crate::origin::Priority;
use crate::policy::quality::{self, Choice, Situation};
use crate::viewing::{Answer, Denial};

impl Session<'_> {
    fn is_planned_as_layers(&self) -> Option<bool> {
        self.folder
            .viewings
            .planning
            .allocation(self.opened.packed.id())?
            .prefers_layers()
    }

    /// `quality` counts from 1.
    pub(super) async fn choose(&self, quality: usize) -> Result<Answer, Denial> {
        let (packed, viewings) = (&self.opened.packed, self.folder.viewings);
        let (manifest, qualities) = (&packed.title.manifest, packed.title.manifest.qualities());
        let layers = *qualities
            .get(quality - 1)
            .ok_or_else(|| Denial::beyond("quality", qualities.len()))?;
        let Some(version) = manifest
            .versions
            .iter()
            .position(|version| version.layers == layers)
        else {
            return Ok(self.redirect(
                QualitySelector::Quality(quality),
                QualitySelector::Layers(layers),
            ));
        };
        let is_cached = async |key: &CacheKey| !viewings.cache.cached_ranges(key).await.is_empty();
        let mut situation = Situation {
            has_cached_layers: is_cached(&packed.layers[0]).await,
            has_version: is_cached(&packed.versions[version]).await,
            is_planned_as_layers: self.is_planned_as_layers(),
            has_other_version: false,
            was_asked_before: packed.was_asked.load(Relaxed),
            relative_size: packed.relative_size(),
        };
        for (_, other) in packed
            .versions
            .iter()
            .enumerate()
            .filter(|(other, _)| *other != version)
        {
            situation.has_other_version |= is_cached(other).await;
        }
        let choice = quality::choose(viewings.preference, situation);
        // A HEAD learns what a GET would get, and changes nothing.
        if self.attendance.is_some() {
            packed
                .was_asked
                .store(choice == Choice::PassingVersion, Relaxed);
            packed
                .is_turning_to_layers
                .store(choice == Choice::LayersInstead, Relaxed);
        }
        Ok(self.redirect(
            QualitySelector::Quality(quality),
            match choice {
                Choice::Layers | Choice::LayersInstead => QualitySelector::Layers(layers),
                Choice::Version | Choice::PassingVersion => QualitySelector::Version(version + 1),
            },
        ))
    }

    /// `number` counts from 1.
    pub(super) async fn version(self, number: usize) -> Result<Answer, Denial> {
        let (packed, viewings, own) =
            (&self.opened.packed, self.folder.viewings, self.folder.visit);
        let versions = &packed.title.manifest.versions;
        let version = versions
            .get(number - 1)
            .ok_or_else(|| Denial::beyond("version", versions.len()))?;
        let is_passing = self.is_planned_as_layers() != Some(false)
            && !quality::keeps_versions(viewings.preference, packed.relative_size());
        let mut request = self.folder.request(
            &version.file.name,
            Some(packed.version_placement(number - 1, is_passing)),
            Priority::Unknown,
        );
        request.incoming.method = own.ask().method.clone();
        let request = CacheRequest {
            ranges: own.ranges().to_vec(),
            ..request
        };
        let found = self
            .folder
            .open_file(request.clone(), &version.file)
            .await?;
        let Some(attendance) = self.attendance.clone() else {
            return Ok(Answer::Content(Box::new(found)));
        };
        match viewings
            .open_file(&own.with(request), found, attendance)
            .await
        {
            // Fewer layers may fit where the version does not.
            Err(Denial::NoRoom(_)) if viewings.settings.when_full == WhenFull::Negotiate => {
                Ok(self.redirect(
                    QualitySelector::Version(number),
                    QualitySelector::Layers(version.layers),
                ))
            }
            answer => answer,
        }
    }
}
