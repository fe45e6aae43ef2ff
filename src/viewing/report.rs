//! The viewings and the link, as the admin API shows them.

use std::net::IpAddr;
use std::sync::Arc;

use serde::Serialize;

use super::Viewings;
use super::session::Standing;
use crate::link::{LinkReport, ViewingId};
use crate::media::Medium;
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

impl Viewings {
    /// `None` for an unlimited link.
    pub fn link_report(&self) -> Option<LinkReport> {
        self.pacer.with_link(|link| link.report())
    }

    /// The oldest first.
    pub fn reports(&self) -> Vec<ViewingReport> {
        let mut viewings = self.sessions.expire();
        viewings.sort_by_key(|viewing| viewing.id);
        let reports = viewings.iter().filter_map(|viewing| {
            let state = viewing.state.lock();
            let tracks = state.cursors.iter().map(|cursor| TrackReport {
                medium: cursor.subject.medium(),
                rate: cursor.subject.rate().map(|rate| rate.0),
                position_seconds: cursor.position.as_secs_f64(),
            });
            Some(ViewingReport {
                id: viewing.id,
                title: state.name.clone()?,
                client: viewing.client,
                age_seconds: (Time::now() - viewing.began).as_secs(),
                delivered_bytes: state.delivered,
                state: match &state.standing {
                    Standing::Unasked => "unreserved",
                    Standing::Admitted(Some((_, hidden))) if !hidden.is_empty() => "lowered",
                    Standing::Admitted(_) => "admitted",
                    Standing::Download => "download",
                },
                reserved: self
                    .pacer
                    .with_link(|link| link.ledger.granted(viewing.id))
                    .unwrap_or_default()
                    .0,
                tracks: tracks.collect(),
            })
        });
        reports.collect()
    }
}
