//! Tells the planner what each new viewing asks for.

use super::context::RequestContext;
use super::services::Services;
use crate::cache::ObjectHandle;
use crate::ids::{TitleId, TrackId};
use crate::layered::LayeredTitle;
use crate::media::packed::PackedResource;
use crate::plan::{ASSUMED_RATE, LayerDemand, TitleDemand};
use crate::sessions::Viewing;
use crate::source::Source;
use crate::title::PartRef;

pub fn note_file(
    services: &Services,
    context: &RequestContext,
    viewing: &Viewing,
    file: &ObjectHandle,
) {
    let Some(length) = file.length() else {
        return;
    };
    let placement = file.placement();
    // A packed title's versions are counted with the title.
    if placement.track != TrackId(0) || !viewing.note_wanted(placement.track) {
        return;
    }
    let duration = file
        .timing()
        .map_or(ASSUMED_RATE.time_for(length), |timing| timing.duration);
    let (target, seconds) = (file.key().target(), duration.as_secs_f64().max(1e-3));
    let title = single_layer(
        services,
        target.into(),
        length as f64 * 8.0 / seconds,
        seconds,
    );
    note(
        services,
        context,
        (placement.title, placement.track),
        target.into(),
        title,
        1,
    );
}

pub fn note_part(services: &Services, context: &RequestContext, viewing: &Viewing, part: &PartRef) {
    let track = &part.track;
    if part.list.is_live() || !viewing.note_wanted(track.id) {
        return;
    }
    let rate = track
        .nominal_rate()
        .or_else(|| track.rate())
        .unwrap_or(ASSUMED_RATE);
    let name = format!("{}#{}", track.name, track.id.0);
    let title = single_layer(
        services,
        name,
        rate.0 as f64,
        part.list.duration().as_secs_f64(),
    );
    note(
        services,
        context,
        (track.title, track.id),
        part.part().target.to_string(),
        title,
        1,
    );
}

/// A new viewing asks for so many `layers` of a packed title.
pub fn note_layers(
    services: &Services,
    context: &RequestContext,
    title: &LayeredTitle,
    layers: usize,
) {
    let (packed, count) = (title.packed(), title.served_layers());
    let (seconds, revenue) = (
        packed.duration().as_secs_f64(),
        services.admission.revenue_of(title.name()),
    );
    let rate = |layers| {
        if layers == 0 {
            0.0
        } else {
            packed.rate(layers).0 as f64
        }
    };
    let layer = |layers| {
        let mut versions = packed.manifest.versions.iter();
        let version = versions.find(|version| version.layers.min(count) == layers);
        LayerDemand {
            rate: (rate(layers) - rate(layers - 1)).max(1.0),
            requests_per_hour: 0.0,
            revenue,
            version_rate: version.map(|version| version.file.size as f64 * 8.0 / seconds),
        }
    };
    let demand = TitleDemand {
        name: title.name().to_string(),
        seconds,
        layers: (1..=count).map(layer).collect(),
        ..TitleDemand::default()
    };
    let target = format!("{}{}", title.name(), PackedResource::Stream);
    note(
        services,
        context,
        (title.id(), TrackId(0)),
        target,
        demand,
        layers,
    );
}

fn single_layer(services: &Services, name: String, rate: f64, seconds: f64) -> TitleDemand {
    let layer = LayerDemand {
        rate,
        revenue: services.admission.revenue_of(&name),
        ..LayerDemand::default()
    };
    TitleDemand {
        name,
        seconds,
        layers: vec![layer],
        ..TitleDemand::default()
    }
}

fn note(
    services: &Services,
    context: &RequestContext,
    key: (TitleId, TrackId),
    target: String,
    title: TitleDemand,
    layers: usize,
) {
    let host = context.incoming().host();
    services
        .demand
        .note_request(key, (host, target), title, layers);
}
