//! A track's samples as they are sent: in decoding order, timed by its edit list.

use crate::media::frames::Stamp;
use crate::media::mp4::{Edit, Mp4Track, Sample, TrackFormat};

/// A sample, and where it lies.
#[derive(Clone, Copy)]
pub struct Cue {
    pub stamp: Stamp,
    pub size: u32,
    pub position: u64,
}

/// `ticks` is the decoding time of the first sample, and moves past the last.
pub fn of_samples(format: &TrackFormat, samples: &[(Sample, u64)], ticks: &mut u64) -> Vec<Cue> {
    let cues = samples.iter().map(|&(sample, position)| {
        let stamp = Stamp::new(format, *ticks, sample.offset, sample.is_key);
        *ticks = ticks.saturating_add(sample.duration.into());
        Cue {
            stamp,
            size: sample.size,
            position,
        }
    });
    cues.collect()
}

/// What each edit shows of `all` the track's cues, with the frames that those need. `None` if that
/// takes more than `budget` has left.
pub fn edited(track: &Mp4Track, all: &[Cue], budget: &mut u64) -> Option<Vec<Cue>> {
    /// No frame is decoded so many seconds after it is shown.
    const REORDERING: f64 = 10.0;
    let (first, scale) = (track.format.edit, f64::from(track.format.timescale));
    let zero = |edit: Edit| (edit.delay as f64 - edit.skip as f64) / scale;
    let mut cues: Vec<Cue> = Vec::new();
    for &edit in [&first].into_iter().chain(&track.later_edits) {
        let (shift, start) = (zero(edit) - zero(first), edit.delay as f64 / scale);
        let end = if edit.length == 0 {
            f64::MAX
        } else {
            start + edit.length as f64 / scale
        };
        let near = &all[..all.partition_point(|cue| cue.stamp.decode + shift - REORDERING < end)];
        let shown = &near[..near
            .iter()
            .rposition(|cue| cue.stamp.present + shift < end - 1e-6)
            .map_or(0, |last| last + 1)];
        let is_start = |cue: &Cue| cue.stamp.is_key && cue.stamp.present + shift <= start + 1e-6;
        let Some(previous) = cues.last().map(|cue| cue.stamp.decode) else {
            cues.extend(shown.iter().filter(|_| edit == first));
            continue;
        };
        let needed = &shown[shown.iter().rposition(is_start).unwrap_or(0)..];
        *budget = budget.checked_sub((needed.len() + near.len() - shown.len()) as u64)?;
        // RTP cannot hide the frames from the keyframe to the cut, so they flash by.
        cues.extend(needed.iter().map(
            |&Cue {
                 mut stamp,
                 size,
                 position,
             }| {
                stamp.decode = previous.max(stamp.decode + shift);
                stamp.present = start.max(stamp.present + shift);
                Cue {
                    stamp,
                    size,
                    position,
                }
            },
        ));
    }
    Some(cues)
}
