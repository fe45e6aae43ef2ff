//! Packed titles under a plan: their demand, the files to fill, and the caps on FGS rates.

use std::sync::Arc;

use super::Session;
use super::folder::Folder;
use crate::ids::TrackId;
use crate::media::packed::{Mode, PackedResource, QualitySelector, split_target};
use crate::origin::Priority;
use crate::plan::{Allocation, LayerDemand, TitleDemand};
use crate::units::Rate;
use crate::viewing::{Denial, Viewings, Visit};

impl Viewings {
    /// The visits that fetch each layer and then each version, if `visit` is for a packed title.
    pub(in crate::viewing) async fn track_visits(
        self: &Arc<Self>,
        visit: &Visit,
    ) -> Result<Option<Vec<Visit>>, Denial> {
        let (Some((packed, mut visits)), Some((path, _, query))) = (
            self.layer_visits(visit).await?,
            split_target(&visit.ask().target),
        ) else {
            return Ok(None);
        };
        let (folder, manifest) = (
            Folder::new(self, visit, path, query),
            &packed.title.manifest,
        );
        // Slices beyond the highest rate are never sent, and so are no part of the catalog.
        visits.truncate(packed.title.cut_to_rate(Rate(u64::MAX)).files());
        let versions = manifest.versions.iter().enumerate();
        visits.extend(versions.map(|(index, version)| {
            visit.with(folder.request(
                &version.file.name,
                Some(packed.version_placement(index, false)),
                Priority::Warming,
            ))
        }));
        Ok(Some(visits))
    }
}

impl Session<'_> {
    /// Notes what a new viewing wants. Returns a lower rate if that is all that its class gets.
    pub(super) fn note_selector(
        &self,
        name: PackedResource,
        selector: QualitySelector,
    ) -> Option<QualitySelector> {
        let (packed, viewings, visit) =
            (&self.opened.packed, self.folder.viewings, self.folder.visit);
        let (title, planning) = (&packed.title, &viewings.planning);
        let asked = match name {
            PackedResource::Stream => packed.cut(selector).ok()?,
            PackedResource::Part(layers, _) => title.cut_to_layers(layers.max(1)),
            _ => return None,
        };
        self.attendance
            .as_ref()
            .filter(|own| own.viewing.begins_to_want(TrackId(0)))?;
        let is_fgs = title.manifest.mode == Mode::Fgs;
        let class = planning.settings.class_of(visit.client).filter(|_| is_fgs);
        let wanted = class.map_or(asked, |class| asked.min(title.cut_to_rate(class)));
        let target = format!("{}{}", self.folder.path, PackedResource::Stream);
        viewings.note_demand(
            visit,
            (packed.id(), TrackId(0)),
            target,
            self.for_planning(),
            wanted.files(),
        );

        // A viewer who is in the middle of one stream cannot be sent to another.
        let is_at_start = name == PackedResource::Stream
            && visit.request.span(None).start == 0
            && !matches!(selector, QualitySelector::Version(_));
        let cap = class
            .into_iter()
            .chain(planning.allocation(packed.id()).and_then(Allocation::cap))
            .min();
        cap.filter(|cap| planning.is_on && is_fgs && is_at_start && title.cut_to_rate(*cap) < asked)
            .map(QualitySelector::Rate)
    }

    fn for_planning(&self) -> TitleDemand {
        let packed = &self.opened.packed;
        let (title, seconds) = (&packed.title, packed.title.duration().as_secs_f64());
        let (count, weight) = (
            title.cut_to_rate(Rate(u64::MAX)).files(),
            self.folder.viewings.settings.revenue_of(&packed.name),
        );
        let rate = |layers| {
            if layers == 0 {
                0.0
            } else {
                title.rate(layers).0 as f64
            }
        };
        let layers = (1..=count).map(|layers| LayerDemand {
            rate: (rate(layers) - rate(layers - 1)).max(1.0),
            requests_per_hour: 0.0,
            revenue: weight,
            version_rate: title
                .manifest
                .versions
                .iter()
                .find(|version| version.layers.min(count) == layers)
                .map(|version| version.file.size as f64 * 8.0 / seconds),
        });
        TitleDemand {
            name: packed.name.to_string(),
            seconds,
            layers: layers.collect(),
            ..TitleDemand::default()
        }
    }
}
