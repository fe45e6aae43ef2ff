//! Gathers the samples of an MC-FGS stream into groups, whatever has been lost of them. Pure.

use super::receiver::{Arrival, Delivery};
use crate::media::frames::{ElementaryStream, LONGEST_SPREAD, StreamRole};

/// A keyframe interval. Where there is no video, it has only audio.
#[derive(Default)]
pub struct Group {
    /// The base's, in decoding order.
    pub frames: Vec<Arrival>,
    /// As far as they have come without a gap.
    pub bitplanes: Vec<u8>,
    pub audio: Vec<Arrival>,
}

impl Group {
    /// Whether nothing is known to be missing from its base.
    pub fn is_intact(&self) -> bool {
        self.frames.first().is_some_and(|first| first.stamp.is_key)
            && self.frames.iter().all(|frame| frame.is_whole)
            && self.frames.is_sorted_by(follows)
    }
}

fn follows(before: &Arrival, after: &Arrival) -> bool {
    before.is_whole && after.number == before.number.wrapping_add(1)
}

pub struct Grouper {
    roles: Vec<StreamRole>,
    /// The most frames that a group can have.
    longest: usize,
    waiting: Vec<Arrival>,
    settled: f64,
}

impl Grouper {
    pub fn new(streams: &[ElementaryStream], longest: usize) -> Self {
        Self {
            roles: streams.iter().map(|stream| stream.role).collect(),
            longest,
            waiting: Vec::new(),
            settled: f64::MIN,
        }
    }

    pub fn add(&mut self, delivery: Delivery) {
        self.waiting.extend(delivery.arrivals);
        self.settled = delivery.settled;
    }

    /// The next group, once nothing more is to come of it.
    pub fn take(&mut self) -> Option<Group> {
        let end = self.end().filter(|end| *end <= self.settled)?;
        let (mut group, mut fragments) = (Group::default(), Vec::new());
        for arrival in self.waiting.extract_if(.., |own| own.stamp.decode < end) {
            match self.roles[arrival.stream] {
                StreamRole::Video => group.frames.push(arrival),
                StreamRole::Bitplanes => fragments.push(arrival),
                StreamRole::Audio => group.audio.push(arrival),
            }
        }
        group.frames.truncate(self.longest);
        let unbroken = fragments.chunk_by(follows).next().unwrap_or_default();
        if unbroken.first().is_some_and(|first| first.stamp.is_key) {
            group.bitplanes = unbroken
                .iter()
                .flat_map(|own| &own.bytes)
                .copied()
                .collect();
        }
        (!group.frames.is_empty() || !group.audio.is_empty()).then_some(group)
    }

    /// The decoding time at which the next group ends, as far as can be told.
    fn end(&self) -> Option<f64> {
        let of_role = |role| {
            self.waiting
                .iter()
                .filter(move |own| self.roles[own.stream] == role)
        };
        let mut frames = of_role(StreamRole::Video);
        let Some(first) = frames.next() else {
            return Some(self.settled);
        };
        let (start, mut last) = (first.stamp.decode, first.stamp.decode);
        for (frame, count) in frames.zip(1..) {
            // If a keyframe is lost, the frames after it join the group before, but not without end.
            if (frame.stamp.is_key || count >= self.longest) && frame.stamp.decode > start {
                return Some(frame.stamp.decode);
            }
            last = last.max(frame.stamp.decode);
        }
        Some(last + LONGEST_SPREAD)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::frames::Stamp;

    /// Two groups of three frames, a second apart. Each frame has a fragment, which holds its number.
    fn groups_without(is_lost: impl Fn(usize, u32) -> bool) -> Vec<(usize, bool, Vec<u8>)> {
        let mut grouper = Grouper {
            roles: vec![StreamRole::Video, StreamRole::Bitplanes],
            longest: 4,
            waiting: Vec::new(),
            settled: f64::MIN,
        };
        let mut groups = Vec::new();
        for number in 0..7 {
            let (decode, is_key) = (f64::from(number), number % 3 == 0);
            let streams = (0..2).filter(|stream| number < 6 && !is_lost(*stream, number));
            let arrivals = streams.map(|stream| Arrival {
                stream,
                number,
                stamp: Stamp {
                    decode,
                    present: decode,
                    is_key,
                },
                bytes: vec![number as u8],
                is_whole: true,
            });
            let settled = if number < 6 { decode } else { f64::MAX };
            grouper.add(Delivery {
                arrivals: arrivals.collect(),
                settled,
            });
            groups.extend(std::iter::from_fn(|| grouper.take()));
        }
        let summary = |group: Group| (group.frames.len(), group.is_intact(), group.bitplanes);
        groups.into_iter().map(summary).collect()
    }

    #[test]
    fn a_group_has_its_bitplanes_up_to_the_first_loss() {
        let second = (3, true, vec![3, 4, 5]);
        assert_eq!(
            groups_without(|_, _| false),
            [(3, true, vec![0, 1, 2]), second.clone()]
        );
        assert_eq!(
            groups_without(|stream, at| (stream, at) == (1, 1)),
            [(3, true, vec![0]), second.clone()]
        );
        assert_eq!(
            groups_without(|stream, at| (stream, at) == (1, 0)),
            [(3, true, vec![]), second]
        );
    }

    #[test]
    fn a_group_that_lacks_a_frame_is_not_intact() {
        let groups = groups_without(|stream, at| (stream, at) == (0, 1));
        assert!(!groups[0].1 && groups[1].1);
        let groups = groups_without(|stream, at| (stream, at) == (0, 3));
        assert_eq!(
            groups
                .iter()
                .map(|group| (group.0, group.1))
                .collect::<Vec<_>>(),
            [(4, false), (1, false)]
        );
    }
}
