//! A link's rate over time: fixed, made up from a seed, or read from a trace.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use serde::de::DeserializeOwned;

use crate::options::Options;
use crate::rows::Capacity;

const SYNTHETIC_SECONDS: usize = 600;

/// The seconds in which the Starlink trace carries nothing.
const OUTAGE: std::ops::Range<usize> = 31..44;

/// From `at` seconds on, the link carries `rate` bit/s.
#[derive(Clone, Copy, serde::Deserialize)]
pub struct Step {
    #[serde(rename = "seconds")]
    pub at: f64,
    #[serde(rename = "bit_per_second")]
    pub rate: f64,
}

/// The steps of one run. The first is at 0 s.
pub fn steps(capacity: Capacity, options: &Options, mut random: Rng) -> Result<Vec<Step>> {
    // The synthetic medians and spreads are near those of the scaled traces' first two minutes.
    let recording = match (capacity, options.traces()) {
        (Capacity::Fixed(megabits), _) => {
            let rate = f64::from(megabits) * 1e6;
            return Ok(vec![Step { at: 0.0, rate }]);
        }
        (Capacity::Moving, Some(traces)) => read(&traces.join("link-4g-bus.csv"), 0.5)?,
        (Capacity::Outage, Some(traces)) => read(&traces.join("link-starlink.csv"), 0.15)?,
        (Capacity::Moving, None) => synthetic(10e6, 0.65, 0.85, &mut random),
        (Capacity::Outage, None) => {
            let mut steps = synthetic(16e6, 0.45, 0.5, &mut random);
            for step in &mut steps[OUTAGE] {
                step.rate = 0.0;
            }
            steps
        }
    };
    excerpt(&recording, options.offset.into(), options.seconds.into())
}

fn read(path: &Path, scale: f64) -> Result<Vec<Step>> {
    let mut steps: Vec<Step> = read_csv(path)?;
    for step in &mut steps {
        step.rate *= scale;
    }
    Ok(steps)
}

fn synthetic(median: f64, spread: f64, correlation: f64, random: &mut Rng) -> Vec<Step> {
    let levels = wander(SYNTHETIC_SECONDS, correlation, random);
    let step = |(second, level): (usize, f64)| Step {
        at: second as f64,
        rate: median * (spread * level).exp(),
    };
    levels.into_iter().enumerate().map(step).collect()
}

fn excerpt(recording: &[Step], offset: f64, seconds: f64) -> Result<Vec<Step>> {
    let end = offset + seconds;
    // The last step is taken to last a second, as the others do.
    let length = recording.last().map_or(0.0, |step| step.at + 1.0);
    ensure!(
        end <= length,
        "the recording lasts {length:.0} s; lower --offset or --seconds"
    );
    let first = recording.iter().rposition(|step| step.at <= offset);
    let within = recording[first.unwrap_or(0)..]
        .iter()
        .take_while(|step| step.at < end);
    let shift = |step: &Step| Step {
        at: (step.at - offset).max(0.0),
        rate: step.rate,
    };
    Ok(within.map(shift).collect())
}

/// A series with mean 0 and variance 1, in which neighbours have this correlation.
pub fn wander(length: usize, correlation: f64, random: &mut Rng) -> Vec<f64> {
    // The sum of twelve uniform numbers is nearly normal, with variance 1.
    let mut normal = || (0..12).map(|_| random.f64()).sum::<f64>() - 6.0;
    let mut level = normal();
    let mut series = Vec::new();
    for _ in 0..length {
        series.push(level);
        level = correlation * level + (1.0 - correlation * correlation).sqrt() * normal();
    }
    series
}

pub fn read_csv<T: DeserializeOwned>(path: &Path) -> Result<Vec<T>> {
    let records = csv::Reader::from_path(path).and_then(|file| file.into_deserialize().collect());
    records.with_context(|| format!("reading {}", path.display()))
}
