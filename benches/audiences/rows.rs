//! The comparisons: who watches what, behind which link.

use anyhow::{Context, Result};

use crate::audience::Player;

/// What the link carries.
#[derive(Clone, Copy)]
pub enum Capacity {
    /// In Mbit/s. strata is told this rate.
    Fixed(u32),
    /// 4G on a bus. strata has to find the rate itself.
    Moving,
    /// Starlink, with an outage of 13 s. Likewise.
    Outage,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Titles {
    /// A cold title for each viewer.
    Cold,
    /// A title for each viewer; every other one has one rung cached.
    PartCached,
    /// One cold title for all.
    Shared,
}

pub struct Row {
    pub name: &'static str,
    pub viewers: u32,
    /// The mean time between arrivals, in seconds.
    pub spacing: f64,
    pub capacity: Capacity,
    /// The viewers take these in turn.
    pub players: &'static [Player],
    pub titles: Titles,
    /// Whether every other viewer leaves early.
    pub has_leavers: bool,
}

const ROOMY: Row = Row {
    name: "roomy",
    viewers: 15,
    spacing: 2.0,
    capacity: Capacity::Fixed(16),
    players: &[Player::HlsJs, Player::DashJs, Player::Shaka],
    titles: Titles::Cold,
    has_leavers: false,
};

const ROWS: &[Row] = &[
    ROOMY,
    Row {
        name: "overload",
        capacity: Capacity::Fixed(5),
        ..ROOMY
    },
    Row {
        name: "moving",
        viewers: 12,
        capacity: Capacity::Moving,
        ..ROOMY
    },
    Row {
        name: "outage",
        viewers: 12,
        capacity: Capacity::Outage,
        ..ROOMY
    },
    Row {
        name: "part-cached",
        viewers: 12,
        capacity: Capacity::Fixed(6),
        titles: Titles::PartCached,
        ..ROOMY
    },
    Row {
        name: "leavers",
        viewers: 12,
        has_leavers: true,
        ..ROOMY
    },
    Row {
        name: "lecture",
        spacing: 1.2,
        capacity: Capacity::Fixed(6),
        titles: Titles::Shared,
        ..ROOMY
    },
    Row {
        name: "mp4",
        viewers: 10,
        capacity: Capacity::Fixed(12),
        players: &[Player::ChromiumMp4],
        ..ROOMY
    },
    Row {
        name: "mp4-roomy",
        viewers: 5,
        players: &[Player::ChromiumMp4],
        ..ROOMY
    },
    Row {
        name: "mpv",
        viewers: 6,
        players: &[Player::MpvHls, Player::MpvMp4],
        ..ROOMY
    },
];

/// The rows with these names, or all rows if there is no name.
pub fn select(names: &[String]) -> Result<Vec<&'static Row>> {
    if names.is_empty() {
        return Ok(ROWS.iter().collect());
    }
    let known: Vec<_> = ROWS.iter().map(|row| row.name).collect();
    let find = |name: &String| {
        let row = ROWS.iter().find(|row| row.name == name);
        row.with_context(|| {
            format!(
                "there is no row {name:?}; the rows are {}",
                known.join(", ")
            )
        })
    };
    names.iter().map(find).collect()
}
