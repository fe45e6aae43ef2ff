//! The viewings, as `/api/viewings` shows them.

use std::net::IpAddr;
use std::sync::Arc;

use serde::Serialize;

use crate::link::ViewingId;
use crate::media::Medium;
use crate::origin::Pacer;
use crate::sessions::{AdmissionState, Sessions, Viewing};
use crate::time::Time;

/// Rates are in bit/s.
#[derive(Serialize)]
pub struct ViewingReport {
    id: ViewingId,
    title: Arc<str>,
    client: IpAddr,
    age_seconds: u64,
    delivered_bytes: u64,
    state: &'static str,
    /// Viewings that share a reservation each show all of it.
    reserved: u64,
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
    let mut viewings = sessions.expire();
    viewings.sort_by_key(|viewing| viewing.id());
    viewings
        .iter()
        .filter_map(|viewing| report(viewing, pacer))
        .collect()
}

fn report(viewing: &Viewing, pacer: &Pacer) -> Option<ViewingReport> {
    let snapshot = viewing.snapshot()?;
    let tracks = snapshot.playheads.iter().map(|playhead| TrackReport {
        medium: playhead.medium(),
        rate: playhead.playable().rate().map(|rate| rate.0),
        position_seconds: playhead.position().as_secs_f64(),
    });
    let reserved = pacer.with_link(|link| link.ledger.granted(viewing.id()));
    Some(ViewingReport {
        id: viewing.id(),
        title: snapshot.name,
        client: viewing.client(),
        age_seconds: (Time::now() - viewing.began()).as_secs(),
        delivered_bytes: snapshot.delivered_bytes,
        state: match snapshot.admission {
            AdmissionState::Undecided => "unreserved",
            AdmissionState::Admitted if snapshot.has_hidden_renditions => "lowered",
            AdmissionState::Admitted => "admitted",
            AdmissionState::Download => "download",
        },
        reserved: reserved.unwrap_or_default().0,
        tracks: tracks.collect(),
    })
}
