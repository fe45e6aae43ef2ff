//! Works out from a player's readings what its viewer saw.

use serde::Serialize;

use crate::audience::Player;
use crate::ladder::Ladder;
use crate::pictures::{MP4_BITRATE, rung_of};
use crate::players::{Log, Reading};

/// Less than this many seconds of stalls is smooth.
const SMOOTH: f64 = 0.5;

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Outcome {
    Smooth,
    Stalled,
    /// A fatal error after the first picture.
    CutOff,
    /// A fatal error before the first picture.
    Refused,
    /// Neither a picture nor an error.
    NeverStarted,
}

/// One viewer's figures, from the first picture on. Times are in seconds.
#[derive(Serialize)]
pub struct Playback {
    pub start_up: f64,
    pub stall: f64,
    pub watched: f64,
    /// The nominal bitrate of what was watched, in bit/s.
    pub bitrate: f64,
    pub switches: usize,
}

impl Playback {
    /// `None` if the title never started.
    pub fn of(log: &Log, player: Player, ladder: &Ladder) -> Option<Self> {
        let readings = playing(&log.readings);
        let (first, last) = (readings.first()?, readings.last()?);
        let (mut bits, mut played) = (0.0, 0.0);
        for reading in readings {
            let rate = bitrate(reading, player, ladder).unwrap_or(0);
            bits += rate as f64 * (reading.played - played);
            played = reading.played;
        }
        let switches = readings
            .windows(2)
            .filter(|pair| pair[0].height != pair[1].height);
        Some(Self {
            start_up: first.at - first.played - log.arrived,
            stall: stall(readings),
            watched: last.played,
            bitrate: bits / last.played,
            switches: switches.count(),
        })
    }
}

pub fn outcome(log: &Log) -> Outcome {
    let has_started = !playing(&log.readings).is_empty();
    match (has_started, &log.error) {
        (false, Some(_)) => Outcome::Refused,
        (false, None) => Outcome::NeverStarted,
        (true, Some(_)) => Outcome::CutOff,
        (true, None) if stall(&log.readings) < SMOOTH => Outcome::Smooth,
        (true, None) => Outcome::Stalled,
    }
}

/// The time since the first picture in which the title did not advance. Events would miss some of
/// it, since dash.js and Shaka can hold a video still by setting its playback rate to zero.
pub fn stall(readings: &[Reading]) -> f64 {
    match playing(readings) {
        [first, .., last] => ((last.at - first.at) - (last.played - first.played)).max(0.0),
        _ => 0.0,
    }
}

/// The nominal bitrate of the picture on screen, in bit/s.
pub fn bitrate(reading: &Reading, player: Player, ladder: &Ladder) -> Option<u64> {
    let rung = rung_of(reading.height)?;
    if player.plays_mp4() {
        return Some(MP4_BITRATE);
    }
    Some(ladder.rungs.get(rung)?.bitrate)
}

/// The readings from the first picture on.
fn playing(readings: &[Reading]) -> &[Reading] {
    let is_playing = |reading: &Reading| reading.played > 0.0 && reading.height > 0;
    let first = readings.iter().position(is_playing);
    &readings[first.unwrap_or(readings.len())..]
}
