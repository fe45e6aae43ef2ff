//! A viewing at one moment, for reports and for CMSD.

use std::sync::Arc;
use std::time::Duration;

use super::driver::Driver;
use super::playable::Playable;
use crate::media::Medium;
use crate::media::cmsd::{Advice, LinkHeadroom};
use crate::time::Time;
use crate::units::Rate;
use crate::viewing::{AdmissionState, Playhead, Rendition};

/// A steered player is told of this many times its rung's bitrate. Shaka averages that with what it
/// measures, which then lies well clear of both neighbouring rungs.
const ADVISED_THROUGHPUT: f64 = 1.15;

pub struct ViewingSnapshot {
    pub name: Arc<str>,
    pub delivered_bytes: u64,
    pub admission: AdmissionState,
    /// Rungs are hidden from it, or it is steered below the best.
    pub is_lowered: bool,
    /// What it asks to have reserved.
    pub floor: Rate,
    /// The number of its target among the rungs that it is shown, from 0, and that rung's bitrate.
    pub target: Option<(usize, Rate)>,
    /// The least that any of its playheads has buffered.
    pub buffer: Option<Duration>,
    pub playheads: Vec<PlayheadSnapshot>,
}

pub struct PlayheadSnapshot {
    pub medium: Medium,
    pub rate: Option<Rate>,
    pub position: Duration,
}

impl ViewingSnapshot {
    pub(super) fn new(name: Arc<str>, delivered_bytes: u64, driver: &Driver) -> Self {
        let (now, awake) = (Time::now(), || driver.playheads().awake());
        let playheads = awake().map(|playhead| PlayheadSnapshot {
            medium: playhead.rendition().medium(),
            rate: playhead.rendition().rate(),
            position: playhead.position(),
        });
        let target = driver.target(now).map(|target| {
            let number = driver
                .ladder()
                .iter()
                .position(|rung| rung.id() == target.id());
            (number.unwrap_or(0), target.bitrate())
        });
        let media = awake().filter(|playhead| playhead.rendition().medium() != Medium::Other);
        Self {
            name,
            delivered_bytes,
            admission: driver.state(),
            is_lowered: driver.limit(now).is_some(),
            floor: driver.floor(),
            target,
            buffer: media.map(|playhead| playhead.buffer(now)).min(),
            playheads: playheads.collect(),
        }
    }
}

/// What to tell the player of the link, if that holds the viewing's reservation. `limit` is the rung
/// that it is held to.
pub(super) fn headroom(driver: &Driver, limit: Option<&Playable>) -> Option<LinkHeadroom> {
    if driver.state() != AdmissionState::Admitted {
        return None;
    }
    let allowance = driver.allowance();
    let room = allowance.free.map(|free| free + allowance.granted);
    let playing = driver.playheads().latest_of_any().map(Playhead::rendition);
    // Shaka hangs if `mb` leaves it only renditions that it has disabled after an error. So `mb` picks
    // just the rung to start on, and pacing and `etp` do the rest.
    let peaks = driver
        .ladder()
        .iter()
        .chain(playing)
        .map(Playable::stated_peak);
    let no_limit = peaks.chain(room).max()?;
    let advice = if let Some(rung) = limit {
        let is_starting = playing.is_none();
        Some(Advice {
            throughput: rung.bitrate().scaled(ADVISED_THROUGHPUT),
            max_bitrate: if is_starting {
                rung.stated_peak()
            } else {
                no_limit
            },
        })
    } else if driver.is_steered() {
        // A player keeps to the last advice, so a limit that is over must be lifted.
        Some(Advice {
            throughput: no_limit.max(driver.ladder().last()?.stated_peak().scaled(1.5)),
            max_bitrate: no_limit,
        })
    } else if allowance.granted > Rate(0) {
        room.map(|throughput| Advice {
            throughput,
            max_bitrate: no_limit,
        })
    } else {
        None
    };
    Some(LinkHeadroom {
        round_trip: allowance.round_trip,
        advice,
    })
}
