//! Titles of ten minutes in parts of three seconds, and a cache that keeps all it gets.

use std::collections::HashSet;
use std::ops::Range;
use std::time::Duration;

use crate::config::Settings;
use crate::ids::{TitleId, TrackId};
use crate::media::Medium;
use crate::time::Time;
use crate::units::Rate;
use crate::viewing::{CacheView, Rendition, Sharing, TrackState};

pub const START: Time = Time(1 << 50);
pub const PART: Duration = Duration::from_secs(3);
pub const PARTS: u32 = 200;

/// In kbit/s.
pub const LADDER: [u64; 4] = [480, 990, 2060, 5030];
pub const DENSE_LADDER: [u64; 6] = [300, 750, 1200, 1850, 2850, 4300];

pub fn settings(link_rate: &str, others: &[(&str, &str)]) -> Settings {
    let flags = others.iter().copied().chain([("link.rate", link_rate)]);
    let flags: Vec<_> = flags.map(|(key, value)| (key, value.to_owned())).collect();
    Settings::from_flags(&flags).unwrap()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Rung {
    pub title: u64,
    pub kbps: u64,
}

pub fn ladder(title: u64, rates: &[u64]) -> Vec<Rung> {
    rates.iter().map(|&kbps| Rung { title, kbps }).collect()
}

impl Rung {
    /// Scenes of four parts vary between a half and one and a half times the mean, in all rungs alike,
    /// and a part may be a third off its scene.
    pub fn size(self, part: u32) -> u64 {
        let noise =
            |number: u32| fastrand::Rng::with_seed(self.title << 32 | u64::from(number)).f64();
        let (scene, own) = (0.5 + noise(PARTS + part / 4), 0.67 + 0.66 * noise(part));
        self.bitrate().scaled(scene * own).bytes_in(PART)
    }
}

impl Rendition for Rung {
    fn id(&self) -> TrackId {
        TrackId(self.kbps as u32)
    }

    fn medium(&self) -> Medium {
        Medium::Video
    }

    fn bitrate(&self) -> Rate {
        Rate(1000 * self.kbps)
    }
}

#[derive(Default)]
pub struct ModelCache(pub HashSet<(Rung, u32)>);

impl ModelCache {
    pub fn store(&mut self, rung: Rung, parts: Range<u32>) {
        self.0.extend(parts.map(|part| (rung, part)));
    }
}

impl CacheView<Rung> for ModelCache {
    fn tracks(&self, rung: &Rung, position: Duration) -> Vec<TrackState> {
        let mut gaps: Vec<Range<Duration>> = Vec::new();
        let ahead = position.div_duration_f64(PART) as u32..PARTS;
        for part in ahead.filter(|part| !self.0.contains(&(*rung, *part))) {
            match gaps.last_mut() {
                Some(last) if last.end == PART * part => last.end += PART,
                _ => gaps.push(PART * part..PART * (part + 1)),
            }
        }
        vec![TrackState {
            title: TitleId(rung.title),
            track: rung.id(),
            rate: Some(rung.bitrate().scaled(1.07)),
            gaps,
            sharing: Sharing::ThroughCache,
        }]
    }
}
