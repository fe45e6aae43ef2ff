//! A track's samples as they are sent: in decoding order, timed by its edit list.

use super::tracks::{Edit, Mp4Track, Sample, TrackFormat};
use crate::media::frames::Stamp;

/// No frame is decoded so many seconds after it is shown.
const MAX_REORDERING: f64 = 10.0;

/// A sample's times, and where it lies in its file.
#[derive(Clone, Copy)]
pub struct SampleRef {
    pub stamp: Stamp,
    pub size: u32,
    pub position: u64,
}

/// `ticks` is the decoding time of the first sample, and moves past the last.
pub fn of_samples(
    format: &TrackFormat,
    samples: &[(Sample, u64)],
    ticks: &mut u64,
) -> Vec<SampleRef> {
    let refs = samples.iter().map(|&(sample, position)| {
        let stamp = Stamp::new(format, *ticks, sample.offset, sample.is_key);
        *ticks = ticks.saturating_add(sample.duration.into());
        SampleRef {
            stamp,
            size: sample.size,
            position,
        }
    });
    refs.collect()
}

/// What each edit shows of `all` the track's samples, with the frames that those depend on. `None`
/// if that takes more samples than `budget` has left.
pub fn apply_edits(
    track: &Mp4Track,
    all: &[SampleRef],
    budget: &mut u64,
) -> Option<Vec<SampleRef>> {
    let (first, scale) = (track.format.edit, f64::from(track.format.timescale));
    let zero = |edit: Edit| (edit.delay as f64 - edit.skip as f64) / scale;
    let mut edited: Vec<SampleRef> = Vec::new();
    for &edit in [&first].into_iter().chain(&track.later_edits) {
        let (shift, start) = (zero(edit) - zero(first), edit.delay as f64 / scale);
        let end = if edit.length == 0 {
            f64::MAX
        } else {
            start + edit.length as f64 / scale
        };
        let near = all.partition_point(|sample| sample.stamp.decode + shift - MAX_REORDERING < end);
        let last = all[..near]
            .iter()
            .rposition(|sample| sample.stamp.present + shift < end - 1e-6);
        let shown = &all[..last.map_or(0, |last| last + 1)];
        let Some(previous) = edited.last().map(|sample| sample.stamp.decode) else {
            if edit == first {
                edited.extend(shown);
            }
            continue;
        };
        let is_start = |sample: &SampleRef| {
            sample.stamp.is_key && sample.stamp.present + shift <= start + 1e-6
        };
        let needed = &shown[shown.iter().rposition(is_start).unwrap_or(0)..];
        *budget = budget.checked_sub((needed.len() + near - shown.len()) as u64)?;
        // RTP cannot hide the frames from the keyframe to the cut, so they flash by.
        for mut sample in needed.iter().copied() {
            sample.stamp.decode = previous.max(sample.stamp.decode + shift);
            sample.stamp.present = start.max(sample.stamp.present + shift);
            edited.push(sample);
        }
    }
    Some(edited)
}
