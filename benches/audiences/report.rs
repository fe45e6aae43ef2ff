//! Sums a run up in one line for each cache.

use crate::playback::{Outcome, Playback};

/// Each column's heading in two lines, and its decimal places. `Summary::new` keeps this order.
const COLUMNS: [(&str, &str, usize); 15] = [
    ("", "smooth", 0),
    ("", "stalled", 0),
    ("cut", "off", 0),
    ("", "refused", 0),
    ("never", "started", 0),
    ("stall s", "mean", 1),
    ("stall s", "longest", 1),
    ("Mbit/s", "mean", 2),
    ("Mbit/s", "lowest", 2),
    ("start s", "median", 1),
    ("start s", "slowest", 1),
    ("switches", "/viewer", 1),
    ("origin", "MB", 1),
    ("origin kB", "/s watched", 0),
    ("CPU", "%", 0),
];

/// A figure for each column. NaN stands for one that does not exist because nobody played.
pub struct Summary {
    figures: [f64; COLUMNS.len()],
    is_mean: bool,
}

impl Summary {
    /// `playbacks` are of those who saw a picture, and `cpu` is the busy share of all cores.
    pub fn new(outcomes: &[Outcome], playbacks: &[Playback], origin_bytes: u64, cpu: f64) -> Self {
        let count = |wanted| {
            outcomes
                .iter()
                .filter(|&&outcome| outcome == wanted)
                .count() as f64
        };
        let sorted = |figure: fn(&Playback) -> f64| {
            let mut values: Vec<_> = playbacks.iter().map(figure).collect();
            values.sort_by(f64::total_cmp);
            values
        };
        let stalls = sorted(|playback| playback.stall);
        let bitrates = sorted(|playback| playback.bitrate / 1e6);
        let start_ups = sorted(|playback| playback.start_up);
        let watched: f64 = playbacks.iter().map(|playback| playback.watched).sum();
        let figures = [
            count(Outcome::Smooth),
            count(Outcome::Stalled),
            count(Outcome::CutOff),
            count(Outcome::Refused),
            count(Outcome::NeverStarted),
            mean(&stalls),
            *stalls.last().unwrap_or(&f64::NAN),
            mean(&bitrates),
            *bitrates.first().unwrap_or(&f64::NAN),
            median(&start_ups),
            *start_ups.last().unwrap_or(&f64::NAN),
            mean(&sorted(|playback| playback.switches as f64)),
            origin_bytes as f64 / 1e6,
            origin_bytes as f64 / 1e3 / watched,
            cpu * 100.0,
        ];
        Self {
            figures,
            is_mean: false,
        }
    }

    /// Each figure's mean over the runs that have it.
    pub fn mean_of(runs: &[&Self]) -> Self {
        let column = |index: usize| {
            let values = runs.iter().map(|run| run.figures[index]);
            mean(&values.filter(|value| value.is_finite()).collect::<Vec<_>>())
        };
        Self {
            figures: std::array::from_fn(column),
            is_mean: true,
        }
    }

    pub fn print(&self, label: &str) {
        let cells = self
            .figures
            .iter()
            .zip(COLUMNS)
            .map(|(figure, (_, _, places))| {
                // A mean of counts is no whole number.
                let places = places.max(self.is_mean.into());
                if figure.is_finite() {
                    format!("{figure:.places$}")
                } else {
                    "-".into()
                }
            });
        print_line(label, cells);
    }
}

pub fn print_heading(row: &str) {
    println!();
    print_line("", COLUMNS.iter().map(|column| column.0.into()));
    print_line(row, COLUMNS.iter().map(|column| column.1.into()));
}

fn print_line(label: &str, cells: impl Iterator<Item = String>) {
    let mut line = format!("{label:<15}");
    for (cell, (upper, lower, _)) in cells.zip(COLUMNS) {
        let width = upper.len().max(lower.len()).max(4) + 2;
        line += &format!("{cell:>width$}");
    }
    println!("{line}");
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

fn median(sorted: &[f64]) -> f64 {
    if sorted.is_empty() {
        return f64::NAN;
    }
    (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0
}
