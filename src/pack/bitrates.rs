//! Which spatial layers `--base-rate` and `--max-rate` steer, and what to say when one is missed.

use std::ops::Range;

use anyhow::ensure;

use super::PackJob;
use super::rate_control::RateControl;
use crate::units::Rate;

/// The quantizer level without a bitrate. All layers have the same: coarser lower layers make the
/// top one a little cheaper, but are then worth less than the versions that they replace.
const DEFAULT_LEVEL: i32 = 36;

/// A bitrate that is missed by more than this share is reported.
const REPORTED_MISS: f64 = 0.05;

/// One option, and the layers whose sizes are steered to meet it.
struct Target {
    option: &'static str,
    rate: Rate,
    layers: Range<usize>,
    /// The part of `rate` that is left for these layers.
    own_rate: Rate,
    control: RateControl,
}

/// From the base up.
pub struct BitrateTargets(Vec<Target>);

impl BitrateTargets {
    pub fn new(job: &PackJob, layers: usize, frame_rate: f64, keyframe_distance: usize) -> Self {
        let target = |option, rate, layers, own_rate: Rate| Target {
            option,
            rate,
            layers,
            own_rate,
            control: RateControl::new(
                own_rate.0 as f64 / 8.0 / frame_rate,
                keyframe_distance,
                DEFAULT_LEVEL,
            ),
        };
        let base = job
            .base_rate
            .map(|rate| target("--base-rate", rate, 0..1, rate));
        let all = job.max_rate.map(|rate| match job.base_rate {
            Some(base) => target("--max-rate", rate, 1..layers, rate - base),
            None => target("--max-rate", rate, 0..layers, rate),
        });
        Self(base.into_iter().chain(all).collect())
    }

    /// For the next frame. Layers without a bitrate follow the base.
    pub fn level(&self, layer: usize) -> i32 {
        let mut targets = self.0.iter();
        let nearest = targets.rfind(|target| target.layers.start <= layer);
        nearest.map_or(DEFAULT_LEVEL, |target| target.control.level())
    }

    /// Counts the next frame, which has one of `pieces` for each layer.
    pub fn record(&mut self, pieces: &[Vec<u8>]) {
        for target in &mut self.0 {
            let own = &pieces[target.layers.clone()];
            target.control.record(own.iter().map(Vec::len).sum());
        }
    }

    pub fn are_settled(&self) -> bool {
        self.0.iter().all(|target| target.control.is_settled())
    }

    pub fn start_next_pass(&mut self) {
        for target in &mut self.0 {
            target.control.start_next_pass();
        }
    }

    /// Fails if a bitrate is too low for the film. Returns a warning for each other one that the
    /// last pass missed.
    pub fn check(&self) -> anyhow::Result<Vec<String>> {
        let (mut reached, mut warnings) = (Rate(0), Vec::new());
        for target in &self.0 {
            let Target { option, rate, .. } = target;
            reached = reached + target.own_rate.scaled(target.control.ratio());
            let miss = reached.0 as f64 / rate.0 as f64 - 1.0;
            let kilobits = reached.0.div_ceil(1000);
            ensure!(
                miss <= REPORTED_MISS || !target.control.is_saturated(),
                "{option} {rate} is too low for this video, which takes about {kilobits}k at the coarsest quantiser; raise it, or scale the video down"
            );
            if miss.abs() > REPORTED_MISS {
                let reason = if miss < 0.0 {
                    "the video is too short or too static to use more"
                } else {
                    "the video is too short or too uneven to come closer"
                };
                warnings.push(format!(
                    "{option} is {rate}, but the video takes {kilobits}k: {reason}"
                ));
            }
        }
        Ok(warnings)
    }
}
