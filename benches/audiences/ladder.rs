//! The rungs that every title has, and the sizes of their parts.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;

use crate::options::Options;
use crate::recording::{read_csv, wander};

pub const TITLE_SECONDS: f64 = 600.0;

/// Four of the rungs of `ladder-bbb.csv`, in bit/s.
const BITRATES: [u64; 4] = [477_000, 991_000, 2_056_000, 5_027_000];

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum LadderName {
    /// Variable bitrate, made up from the seed
    Synthetic,
    /// Four rungs of ladder-bbb.csv in the traces
    Bbb,
    /// The nearly constant bitrates of ladder-envivio.csv in the traces
    Envivio,
}

pub struct Rung {
    /// The nominal mean, in bit/s.
    pub bitrate: u64,
    /// The bytes in each part. A title starts anywhere in this series, and goes round.
    pub sizes: Vec<usize>,
}

pub struct Ladder {
    pub part_seconds: f64,
    /// The lowest first.
    pub rungs: Vec<Rung>,
}

#[derive(serde::Deserialize)]
struct TracedPart {
    rung_bitrate: u64,
    duration: f64,
    bytes: usize,
}

impl Ladder {
    pub fn new(options: &Options, random: Rng) -> Result<Self> {
        let traces = options.traces().context("this ladder needs --traces DIR");
        match options.ladder {
            LadderName::Synthetic => Ok(Self::synthetic(random)),
            LadderName::Bbb => Self::read(&traces?.join("ladder-bbb.csv"), |bitrate| {
                BITRATES.contains(&bitrate)
            }),
            LadderName::Envivio => Self::read(&traces?.join("ladder-envivio.csv"), |_| true),
        }
    }

    fn synthetic(mut random: Rng) -> Self {
        let part_seconds = 3.0;
        let parts = (TITLE_SECONDS / part_seconds) as usize;
        // A scene that is hard to encode is hard at every rung.
        let scenes = wander(parts, 0.5, &mut random);
        let rung = |bitrate| {
            let weight = |scene: &f64| {
                let own = 0.9 + 0.2 * random.f64();
                (1.0 + 0.3 * scene).clamp(0.2, 1.9) * own
            };
            let mut weights: Vec<f64> = scenes.iter().map(weight).collect();
            // Every seed has a peak of about twice the mean, since players choose by the peak.
            if let Some(largest) = weights.iter_mut().max_by(|a, b| a.total_cmp(b)) {
                *largest = 2.0;
            }
            let scale = bitrate as f64 / 8.0 * TITLE_SECONDS / weights.iter().sum::<f64>();
            let sizes = weights
                .iter()
                .map(|weight| (weight * scale) as usize)
                .collect();
            Rung { bitrate, sizes }
        };
        Self {
            part_seconds,
            rungs: BITRATES.map(rung).into(),
        }
    }

    fn read(path: &Path, is_wanted: impl Fn(u64) -> bool) -> Result<Self> {
        let mut part_seconds = 0.0;
        let mut sizes = BTreeMap::<u64, Vec<usize>>::new();
        for part in read_csv::<TracedPart>(path)? {
            if is_wanted(part.rung_bitrate) {
                part_seconds = part.duration;
                sizes.entry(part.rung_bitrate).or_default().push(part.bytes);
            }
        }
        ensure!(part_seconds > 0.0, "{} has no usable rung", path.display());
        let rungs = sizes
            .into_iter()
            .map(|(bitrate, sizes)| Rung { bitrate, sizes });
        Ok(Self {
            part_seconds,
            rungs: rungs.collect(),
        })
    }

    /// How many parts a title has in each rung.
    pub fn parts(&self) -> usize {
        (TITLE_SECONDS / self.part_seconds) as usize
    }

    /// The bitrate of the rung's largest part.
    pub fn peak(&self, rung: &Rung) -> u64 {
        let largest = rung.sizes.iter().copied().max().unwrap_or(0);
        (largest as f64 * 8.0 / self.part_seconds).ceil() as u64
    }

    /// The index of the rung that is nearest to `bitrate`.
    pub fn nearest(&self, bitrate: u64) -> usize {
        let distance = |&index: &usize| self.rungs[index].bitrate.abs_diff(bitrate);
        (0..self.rungs.len()).min_by_key(distance).unwrap_or(0)
    }
}
