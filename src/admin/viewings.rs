//! The viewings, as `/api/viewings` and the metrics show them.

use std::net::IpAddr;
use std::sync::Arc;

use serde::Serialize;

use crate::link::ViewingId;
use crate::media::Medium;
use crate::metrics::Metrics;
use crate::origin::Pacer;
use crate::sessions::{Sessions, Viewing};
use crate::time::Time;
use crate::viewing::AdmissionState;

/// Each viewing is four series, so only this many are shown.
const MAX_MEASURED: usize = 500;

/// Rates are in bit/s.
#[derive(Serialize)]
pub struct ViewingReport {
    id: ViewingId,
    title: Arc<str>,
    client: IpAddr,
    user_agent: Option<Box<str>>,
    age_seconds: u64,
    delivered_bytes: u64,
    state: &'static str,
    /// Viewings that share a reservation each show all of it.
    reserved: u64,
    /// What it needs reserved. More than `reserved` while it waits for room.
    floor: u64,
    /// Among the rungs that it is shown, from 0 for the lowest.
    target_rung: Option<usize>,
    target_rate: Option<u64>,
    buffer_seconds: Option<f64>,
    tracks: Vec<TrackReport>,
}

#[derive(Serialize)]
struct TrackReport {
    medium: Medium,
    rate: Option<u64>,
    position_seconds: f64,
}

/// The oldest first.
pub fn reports(sessions: &Sessions, pacer: &Pacer) -> Vec<ViewingReport> {
    let mut viewings = sessions.of_media();
    viewings.sort_by_key(|viewing| viewing.id());
    viewings
        .iter()
        .filter_map(|viewing| report(viewing, pacer))
        .collect()
}

/// Sets the gauges that have a series for each viewing.
pub fn measure(sessions: &Sessions, pacer: &Pacer, metrics: &Metrics) {
    let mut viewings = sessions.expire();
    viewings.retain(|viewing| viewing.admission_state() == AdmissionState::Admitted);
    viewings.sort_by_key(|viewing| viewing.id());
    let oldest = viewings.iter().take(MAX_MEASURED);
    let reports: Vec<_> = oldest
        .filter_map(|viewing| report(viewing, pacer))
        .collect();
    let values = |value: fn(&ViewingReport) -> Option<f64>| {
        let reports = reports.iter();
        reports.filter_map(move |report| Some((report.id.0, value(report)?)))
    };
    metrics
        .viewing_floor
        .replace(values(|own| Some(own.floor as f64 / 8.0)));
    metrics
        .viewing_target_rung
        .replace(values(|own| Some(own.target_rung? as f64)));
    metrics
        .viewing_target
        .replace(values(|own| Some(own.target_rate? as f64 / 8.0)));
    metrics
        .viewing_buffer
        .replace(values(|own| own.buffer_seconds));
}

fn report(viewing: &Viewing, pacer: &Pacer) -> Option<ViewingReport> {
    let snapshot = viewing.snapshot()?;
    let tracks = snapshot.playheads.iter().map(|playhead| TrackReport {
        medium: playhead.medium,
        rate: playhead.rate.map(|rate| rate.0),
        position_seconds: playhead.position.as_secs_f64(),
    });
    let reserved = pacer.with_link(|link| link.ledger.granted(viewing.id()));
    Some(ViewingReport {
        id: viewing.id(),
        title: snapshot.name,
        client: viewing.client(),
        user_agent: viewing.user_agent.get().cloned(),
        age_seconds: (Time::now() - viewing.began()).as_secs(),
        delivered_bytes: snapshot.delivered_bytes,
        state: match snapshot.admission {
            AdmissionState::Undecided => "unreserved",
            AdmissionState::Admitted if snapshot.is_lowered => "lowered",
            AdmissionState::Admitted => "admitted",
            AdmissionState::Download => "download",
        },
        reserved: reserved.unwrap_or_default().0,
        floor: snapshot.floor.0,
        target_rung: snapshot.target.map(|(rung, _)| rung),
        target_rate: snapshot.target.map(|(_, rate)| rate.0),
        buffer_seconds: snapshot.buffer.map(|time| time.as_millis() as f64 / 1000.0),
        tracks: tracks.collect(),
    })
}
