//! Guesses which frames of H.264 or HEVC the others can do without, from headers and times alone.
//!
//! Encoders tell that in different ways, and some mark every frame as a reference, so there are
//! several guesses. Only the base layer counts, since stock players skip the NAL units of a second
//! view (MVC, MV-HEVC) or of a scalable layer (SVC, SHVC).

use std::collections::HashSet;

use anyhow::Context;
use bytes::Buf;
use xxhash_rust::xxh3::xxh3_64;

use super::local::LocalTrack;

/// How much a frame matters to the others.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Essential,
    /// A B-frame that others refer to. In a strict pyramid, only B-frames do.
    Middle,
    Unreferenced,
}

/// What a NAL unit means for its frame (H.264 table 7-1, HEVC table 7-1).
enum Unit {
    Slice {
        is_reference: bool,
        temporal_id: u8,
    },
    /// Gives the H.264 slice after it a temporal id (sections G.7.3.1.1 and H.7.3.1.1).
    Prefix {
        temporal_id: u8,
    },
    ParameterSet,
    /// A keyframe's slice, or the end of a sequence.
    Boundary,
    OtherLayer,
    Other,
}

impl Unit {
    fn of_h264(unit: &[u8]) -> Self {
        let Some(header) = unit.first() else {
            return Self::Other;
        };
        match (header & 0x1f, unit) {
            (1..=4, _) => Self::Slice {
                is_reference: header & 0x60 != 0,
                temporal_id: 0,
            },
            (14, [_, first, _, last, ..]) => {
                let is_svc = first & 0x80 != 0;
                Self::Prefix {
                    temporal_id: if is_svc { last >> 5 } else { last >> 3 & 7 },
                }
            }
            (7 | 8, _) => Self::ParameterSet,
            (5 | 10 | 11, _) => Self::Boundary,
            (20 | 21, _) => Self::OtherLayer,
            _ => Self::Other,
        }
    }

    fn of_hevc(unit: &[u8]) -> Self {
        let [first, second, ..] = unit else {
            return Self::Other;
        };
        match first >> 1 & 0x3f {
            _ if first & 1 != 0 || second >> 3 != 0 => Self::OtherLayer,
            kind @ 0..=15 => Self::Slice {
                is_reference: kind % 2 == 1,
                temporal_id: (second & 7).saturating_sub(1),
            },
            32..=34 => Self::ParameterSet,
            16..=31 | 36 | 37 => Self::Boundary,
            _ => Self::Other,
        }
    }
}

#[derive(Default)]
struct Frame {
    /// Whatever the guess, it stays in the base.
    is_pinned: bool,
    is_reference: bool,
    /// It is shown before a frame that is decoded before it, as B-frames are.
    is_reordered: bool,
    temporal_id: u8,
}

/// The frames of a track, in decoding order.
pub struct FrameHeaders {
    frames: Vec<Frame>,
    /// When each is shown.
    pub times: Vec<i64>,
    pub has_other_layers: bool,
}

impl FrameHeaders {
    pub fn read(video: &LocalTrack, is_hevc: bool) -> anyhow::Result<Self> {
        let format = &video.track.format;
        let (record, parse): (_, fn(&[u8]) -> Unit) = if is_hevc {
            let record = format.visual_box(b"hvcC");
            (record.and_then(|record| record.get(21)), Unit::of_hevc)
        } else {
            let record = format.visual_box(b"avcC");
            (record.and_then(|record| record.get(4)), Unit::of_h264)
        };
        let length_size =
            usize::from(record.context("the input has no decoder configuration")? & 3) + 1;
        let (times, mut frames) = (presentation_times(video), Vec::new());
        let (mut latest, mut has_other_layers) = (i64::MIN, false);
        // Those since the last keyframe. A frame that only repeats one can still be dropped.
        let mut parameter_sets = HashSet::new();
        for (number, time) in times.iter().enumerate() {
            let (sample, bytes) = video.sample(number)?;
            if sample.is_key {
                parameter_sets.clear();
            }
            let mut frame = Frame {
                is_pinned: sample.is_key || number == 0,
                is_reordered: *time < latest,
                ..Frame::default()
            };
            let mut has_slices = false;
            for unit in units(&bytes, length_size).context("the input is truncated or damaged")? {
                match parse(unit) {
                    Unit::Slice {
                        is_reference,
                        temporal_id,
                    } => {
                        has_slices = true;
                        frame.is_reference |= is_reference;
                        frame.temporal_id = frame.temporal_id.max(temporal_id);
                    }
                    Unit::Prefix { temporal_id } => frame.temporal_id = temporal_id,
                    Unit::ParameterSet => frame.is_pinned |= parameter_sets.insert(xxh3_64(unit)),
                    Unit::Boundary => frame.is_pinned = true,
                    Unit::OtherLayer => has_other_layers = true,
                    Unit::Other => {}
                }
            }
            frame.is_pinned |= !has_slices;
            latest = latest.max(*time);
            frames.push(frame);
        }
        Ok(Self {
            frames,
            times,
            has_other_layers,
        })
    }

    /// The ways to give each frame a layer that are worth a trial, the most promising first.
    pub fn splits(&self) -> Vec<Vec<usize>> {
        let top_id = self.frames.iter().map(|frame| frame.temporal_id).max();
        let by_reference_flag = self.ranks(|_, frame| match frame {
            _ if !frame.is_reference => Rank::Unreferenced,
            _ if frame.is_reordered => Rank::Middle,
            _ => Rank::Essential,
        });
        let by_temporal_id = self.ranks(|_, frame| match frame.temporal_id {
            0 => Rank::Essential,
            id if Some(id) == top_id => Rank::Unreferenced,
            _ => Rank::Middle,
        });
        // A B-frame is decoded ahead of an earlier one only so that it can be its reference.
        let by_order = self.ranks(|number, frame| match self.times.get(number + 1) {
            _ if !frame.is_reordered => Rank::Essential,
            Some(next) if *next < self.times[number] => Rank::Middle,
            _ => Rank::Unreferenced,
        });
        let mut splits = Vec::new();
        for ranks in [by_reference_flag, by_temporal_id, by_order] {
            if !ranks.contains(&Rank::Unreferenced) {
                continue;
            }
            // Each names the highest rank in each layer but the last.
            for limits in [
                &[Rank::Essential, Rank::Middle][..],
                &[Rank::Middle],
                &[Rank::Essential],
            ] {
                let layer = |rank| limits.iter().filter(|highest| *highest < rank).count();
                let layers: Vec<usize> = ranks.iter().map(layer).collect();
                if (0..=limits.len()).all(|layer| layers.contains(&layer))
                    && !splits.contains(&layers)
                {
                    splits.push(layers);
                }
            }
        }
        splits
    }

    fn ranks(&self, guess: impl Fn(usize, &Frame) -> Rank) -> Vec<Rank> {
        let rank = |(number, frame): (usize, &Frame)| {
            if frame.is_pinned {
                Rank::Essential
            } else {
                guess(number, frame)
            }
        };
        self.frames.iter().enumerate().map(rank).collect()
    }
}

fn presentation_times(video: &LocalTrack) -> Vec<i64> {
    let mut decoded = 0;
    let times = video.track.samples.iter().map(|(sample, _)| {
        decoded += i64::from(sample.duration);
        decoded - i64::from(sample.duration) + i64::from(sample.offset)
    });
    times.collect()
}

/// The NAL units in a sample.
fn units(mut sample: &[u8], length_size: usize) -> Option<Vec<&[u8]>> {
    let mut units = Vec::new();
    while !sample.is_empty() {
        let length = sample.try_get_uint(length_size).ok()? as usize;
        units.push(sample.split_off(..length)?);
    }
    Some(units)
}
