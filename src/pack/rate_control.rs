//! Chooses each frame's quantizer level so that a film meets an average bitrate, in several passes.
//!
//! The first pass measures the film at one level. Each later pass plans from the one before it: one
//! level for the whole film, and a coarser one where the bitrate would peak. While it runs, it
//! corrects for what the plan got wrong. Two passes are remembered, in eight bytes a frame each.

/// The levels at which every frame of a cascade has the finest quantizer, and the coarsest.
const FINEST: f64 = -2.0;
const COARSEST: f64 = 83.0;

/// From this level on, most frames have the coarsest quantizer.
const SATURATED: f64 = 63.0;

/// The most that is planned for a keyframe interval, over the average.
const PEAK: f64 = 1.5;

/// A pass is good enough when it misses the bitrate by this share, and peaks no higher than this.
const TOLERANCE: f64 = 0.02;
const TOLERATED_PEAK: f64 = 1.75;
const MOST_PASSES: usize = 6;

/// How much a size's logarithm falls for each level, until two passes have measured that.
const USUAL_SLOPE: f64 = 0.055;

/// An error is made up for within about so many keyframe intervals, and by at most so many levels.
const HORIZON: f64 = 2.0;
const MOST_CORRECTION: f64 = 12.0;

#[derive(Clone, Copy)]
struct FrameCost {
    level: i32,
    bytes: u32,
}

impl FrameCost {
    fn bytes_at(self, level: f64, slope: f64) -> f64 {
        f64::from(self.bytes) * (slope * (f64::from(self.level) - level)).exp()
    }
}

fn total(frames: &[FrameCost]) -> f64 {
    frames.iter().map(|frame| f64::from(frame.bytes)).sum()
}

/// What is planned for one keyframe interval.
#[derive(Clone, Copy)]
struct IntervalPlan {
    level: f64,
    bytes: f64,
}

/// How the running pass compares with its plan, in bytes.
#[derive(Default)]
struct Progress {
    planned_left: f64,
    overspent: f64,
    /// What the frames of this keyframe interval took so far, and what was planned for them.
    interval: (f64, f64),
    /// What recent frames took, and what the last pass predicted for the levels that they got.
    recent: (f64, f64),
}

pub struct RateControl {
    bytes_per_frame: f64,
    keyframe_distance: usize,
    first_level: i32,
    passes: usize,
    slope: f64,
    last_pass: Vec<FrameCost>,
    this_pass: Vec<FrameCost>,
    plan: Vec<IntervalPlan>,
    progress: Progress,
}

impl RateControl {
    pub fn new(bytes_per_frame: f64, keyframe_distance: usize, first_level: i32) -> Self {
        Self {
            bytes_per_frame,
            keyframe_distance,
            first_level,
            passes: 1,
            slope: USUAL_SLOPE,
            last_pass: Vec::new(),
            this_pass: Vec::new(),
            plan: Vec::new(),
            progress: Progress::default(),
        }
    }

    fn interval_bytes(&self) -> f64 {
        self.bytes_per_frame * self.keyframe_distance as f64
    }

    /// The level for the next frame.
    pub fn level(&self) -> i32 {
        let Some(plan) = self.plan.get(self.this_pass.len() / self.keyframe_distance) else {
            return self.first_level;
        };
        let (progress, interval) = (&self.progress, self.interval_bytes());
        let horizon = progress.planned_left.min(HORIZON * interval).max(1.0);
        // The padding keeps a few tiny frames from passing for a trend.
        let padding = interval / 8.0;
        let bias = (progress.recent.0 + padding) / (progress.recent.1 + padding);
        // Neither a wrong prediction nor bytes that a still scene left over may make a peak.
        let (spent, planned) = progress.interval;
        let room = (PEAK * interval - spent + padding) / (plan.bytes - planned + padding);
        let share = (1.0 - progress.overspent / horizon).min(room);
        let correction = (bias / share.max(0.1)).ln() / self.slope;
        let level = plan.level + correction.clamp(-MOST_CORRECTION, MOST_CORRECTION);
        level.clamp(FINEST, COARSEST).round() as i32
    }

    /// The next frame has taken so many `bytes` at its [`level`](Self::level).
    pub fn record(&mut self, bytes: usize) {
        let (number, level) = (self.this_pass.len(), self.level());
        if let Some(before) = self.last_pass.get(number) {
            let plan = self.plan[number / self.keyframe_distance];
            let planned = before.bytes_at(plan.level, self.slope);
            let decay = 1.0 - 1.0 / self.keyframe_distance as f64;
            let progress = &mut self.progress;
            progress.planned_left -= planned;
            progress.overspent += bytes as f64 - planned;
            progress.interval = if (number + 1).is_multiple_of(self.keyframe_distance) {
                (0.0, 0.0)
            } else {
                (
                    progress.interval.0 + bytes as f64,
                    progress.interval.1 + planned,
                )
            };
            progress.recent = (
                decay * progress.recent.0 + bytes as f64,
                decay * progress.recent.1 + before.bytes_at(level.into(), self.slope),
            );
        }
        let bytes = bytes.try_into().unwrap_or(u32::MAX);
        self.this_pass.push(FrameCost { level, bytes });
    }

    /// This pass's bitrate over the one that was asked for.
    pub fn ratio(&self) -> f64 {
        total(&self.this_pass) / (self.bytes_per_frame * self.this_pass.len() as f64)
    }

    /// This pass's largest keyframe interval over the average that was asked for.
    fn peak(&self) -> f64 {
        let intervals = self.this_pass.chunks(self.keyframe_distance);
        intervals.map(total).fold(0.0, f64::max) / self.interval_bytes()
    }

    /// Whether this pass had next to no coarser quantizers left.
    pub fn is_saturated(&self) -> bool {
        let levels = self.this_pass.iter().map(|frame| f64::from(frame.level));
        levels.sum::<f64>() >= SATURATED * self.this_pass.len() as f64
    }

    /// Whether the pass that has just ended is good enough, or as good as they will get.
    pub fn is_settled(&self) -> bool {
        let miss = (self.ratio() - 1.0).abs();
        let is_good = miss <= TOLERANCE && self.peak() <= TOLERATED_PEAK;
        let change = (total(&self.this_pass) / total(&self.last_pass) - 1.0).abs();
        let is_stuck = self.passes > 2 && change < TOLERANCE / 2.0;
        is_good || is_stuck || self.passes >= MOST_PASSES || self.this_pass.is_empty()
    }

    pub fn start_next_pass(&mut self) {
        self.slope = self.measured_slope().unwrap_or(self.slope);
        self.last_pass = std::mem::take(&mut self.this_pass);
        self.passes += 1;
        self.plan = self.make_plan();
        self.progress = Progress {
            planned_left: self.plan.iter().map(|interval| interval.bytes).sum(),
            ..Progress::default()
        };
    }

    /// From the last two passes, if their levels were far enough apart to tell.
    fn measured_slope(&self) -> Option<f64> {
        let (before, now) = (total(&self.last_pass), total(&self.this_pass));
        let frames = self.last_pass.iter().zip(&self.this_pass);
        let steps =
            frames.map(|(old, new)| f64::from(new.level - old.level) * f64::from(old.bytes));
        let step = steps.sum::<f64>() / before;
        (step.abs() >= 2.0).then(|| ((before / now).ln() / step).clamp(0.02, 0.12))
    }

    fn make_plan(&self) -> Vec<IntervalPlan> {
        let at_level_zero = |frames: &[FrameCost]| -> f64 {
            let sizes = frames.iter().map(|frame| frame.bytes_at(0.0, self.slope));
            sizes.sum()
        };
        let intervals = self.last_pass.chunks(self.keyframe_distance);
        let sizes: Vec<f64> = intervals.map(at_level_zero).collect();
        let plan_at = |common: f64| {
            sizes.iter().map(move |size| {
                let at_peak = (size / (PEAK * self.interval_bytes())).ln() / self.slope;
                let level = common.max(at_peak).min(COARSEST);
                let bytes = size * (-self.slope * level).exp();
                IntervalPlan { level, bytes }
            })
        };
        let budget = self.bytes_per_frame * self.last_pass.len() as f64;
        let (mut fine, mut coarse) = (FINEST, COARSEST);
        while coarse - fine > 0.01 {
            let middle = fine.midpoint(coarse);
            if plan_at(middle).map(|plan| plan.bytes).sum::<f64>() > budget {
                fine = middle;
            } else {
                coarse = middle;
            }
        }
        plan_at(coarse).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::super::cascade::{FrameRole, QUANTIZERS};
    use super::*;

    const DISTANCE: usize = 50;

    /// Encodes a film whose frames have these `details` until the control is settled. The sizes
    /// follow another curve than the control assumes, and never fall below a header's.
    fn encode(details: &[f64], bytes_per_frame: f64) -> RateControl {
        let mut control = RateControl::new(bytes_per_frame, DISTANCE, 36);
        loop {
            for (number, detail) in details.iter().enumerate() {
                let role = FrameRole::of(number, DISTANCE);
                let detail = detail + if role == FrameRole::Key { 5.0 } else { 0.0 };
                let quantizer = f64::from(role.quantizer(control.level()));
                let size = detail * 9000.0 * (-0.04 * quantizer - 0.0005 * quantizer.powi(2)).exp();
                control.record(30 + size as usize);
            }
            if control.is_settled() {
                return control;
            }
            control.start_next_pass();
        }
    }

    /// Scenes of 170 frames, of which the busiest has 30 times the detail of the stillest.
    fn scenes(frames: usize) -> Vec<f64> {
        let detail = |frame: usize| [1.0, 0.2, 6.0, 2.0, 0.5][frame / 170 % 5];
        (0..frames).map(detail).collect()
    }

    #[test]
    fn the_ends_of_the_levels_are_the_ends_of_the_quantizers() {
        for role in (0..5).map(|frame| FrameRole::of(frame, DISTANCE)) {
            assert_eq!(role.quantizer(FINEST as i32), *QUANTIZERS.start());
            assert_eq!(role.quantizer(COARSEST as i32), *QUANTIZERS.end());
        }
    }

    #[test]
    fn short_and_long_films_meet_low_and_high_bitrates_without_peaks() {
        for frames in [30, 51, 130, 900, 20_000] {
            for bytes_per_frame in [400.0, 1000.0, 2500.0] {
                let control = encode(&scenes(frames), bytes_per_frame);

                let (ratio, peak) = (control.ratio(), control.peak());
                assert!(
                    (ratio - 1.0).abs() <= TOLERANCE && peak <= TOLERATED_PEAK,
                    "{frames} frames of {bytes_per_frame}: {ratio}, peak {peak}"
                );
            }
        }
    }

    #[test]
    fn a_long_film_takes_two_passes() {
        assert_eq!(encode(&scenes(20_000), 1000.0).passes, 2);
    }

    #[test]
    fn an_even_film_keeps_an_even_quality() {
        let control = encode(&[1.0; 3000], 700.0);

        let levels = control.this_pass[DISTANCE..2900].iter();
        let levels: Vec<i32> = levels.map(|frame| frame.level).collect();
        let spread = levels.iter().max().unwrap() - levels.iter().min().unwrap();
        assert!(spread <= 4, "{levels:?}");
    }

    #[test]
    fn what_a_still_scene_cannot_use_makes_no_peak_later() {
        let details = [[0.0; 1000], [5.0; 1000]].concat();

        let control = encode(&details, 8000.0);

        assert!(control.peak() <= TOLERATED_PEAK, "{}", control.peak());
        assert!(control.ratio() < 0.9 && !control.is_saturated());
    }

    #[test]
    fn a_bitrate_below_the_coarsest_quantizer_s_is_found_out_in_three_passes() {
        let control = encode(&scenes(900), 40.0);

        assert!(control.ratio() > 2.0 && control.is_saturated());
        assert_eq!(control.passes, 3);
    }

    #[test]
    fn a_film_without_frames_takes_one_pass() {
        assert_eq!(encode(&[], 1000.0).passes, 1);
    }
}
