//! Who comes to a run: each viewer's player and title, and when they arrive and leave.

use fastrand::Rng;
use serde::Serialize;

use crate::options::Options;
use crate::rows::{Row, Titles};
use crate::site;

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Player {
    #[serde(rename = "hls.js")]
    HlsJs,
    #[serde(rename = "dash.js")]
    DashJs,
    Shaka,
    /// A bare `<video>` element.
    ChromiumMp4,
    MpvHls,
    MpvMp4,
}

impl Player {
    /// The program that it runs in, which is also the name of Debian's package.
    pub fn program(self) -> &'static str {
        match self {
            Self::MpvHls | Self::MpvMp4 => "mpv",
            _ => "chromium",
        }
    }

    pub fn plays_mp4(self) -> bool {
        matches!(self, Self::ChromiumMp4 | Self::MpvMp4)
    }

    pub fn path(self, title: u32) -> String {
        match self {
            Self::HlsJs | Self::MpvHls => format!("{}/master.m3u8", site::folder(title)),
            Self::DashJs | Self::Shaka => format!("{}/manifest.mpd", site::folder(title)),
            Self::ChromiumMp4 | Self::MpvMp4 => format!("/mp4/{title}/film.mp4"),
        }
    }
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Arrivals {
    /// At the row's spacing
    Even,
    /// At random, with the row's spacing as the mean
    Poisson,
    /// All at once
    Burst,
}

/// One viewer's plan. Times are seconds from the start of the run.
pub struct Visit {
    pub number: u32,
    pub player: Player,
    pub title: u32,
    /// Whether one rung of the title is cached beforehand.
    pub is_warmed: bool,
    pub arrives: f64,
    pub leaves: f64,
}

/// Leaves out those who would arrive after the end.
pub fn plan(row: &Row, options: &Options, mut random: Rng) -> Vec<Visit> {
    let end = f64::from(options.seconds);
    let mut visits = Vec::new();
    let mut arrives = 0.0;
    for number in 0..options.viewers.unwrap_or(row.viewers) {
        if arrives >= end {
            break;
        }
        let is_even = number % 2 == 0;
        let leaves = if row.has_leavers && is_even {
            end.min(arrives + 5.0 + 25.0 * random.f64())
        } else {
            end
        };
        visits.push(Visit {
            number,
            player: row.players[number as usize % row.players.len()],
            title: if row.titles == Titles::Shared {
                0
            } else {
                number
            },
            is_warmed: row.titles == Titles::PartCached && is_even,
            arrives,
            leaves,
        });
        arrives += match options.arrivals {
            Arrivals::Even => row.spacing,
            Arrivals::Poisson => -row.spacing * (1.0 - random.f64()).ln(),
            Arrivals::Burst => 0.0,
        };
    }
    visits
}
