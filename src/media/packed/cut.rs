//! Chooses how much of a title a stream carries: whole layers, and for FGS a part of the next.

use super::{Mode, PackedTitle};
use crate::units::Rate;

/// A part of a slice is a multiple of this share of the stream without it. So a stream is within
/// that of any rate, and all rates together make only some hundreds of different streams.
const STEP: f64 = 0.007;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cut {
    pub layers: usize,
    /// At most so many bytes of the next slice.
    pub extra: u64,
}

impl Cut {
    pub fn whole(layers: usize) -> Self {
        Self { layers, extra: 0 }
    }

    /// How many layers' files it reads.
    pub fn files(self) -> usize {
        self.layers + usize::from(self.extra > 0)
    }
}

impl PackedTitle {
    /// The whole size of the stream of `layers` layers over its duration, rounded up.
    pub fn rate(&self, layers: usize) -> Rate {
        Rate((self.sizes[layers - 1] as f64 * 8.0 / self.duration().as_secs_f64()).ceil() as u64)
    }

    /// The best stream with at most `layers` layers.
    pub fn cut_to_layers(&self, layers: usize) -> Cut {
        Cut::whole(layers).min(self.cut_to_rate(Rate(u64::MAX)))
    }

    /// The best stream of at most `rate`, or the base layer if there is none.
    pub fn cut_to_rate(&self, rate: Rate) -> Cut {
        let rate = self.manifest.max_rate.map_or(rate, |most| most.min(rate));
        let layers = (1..=self.layers())
            .rev()
            .find(|layers| self.rate(*layers) <= rate)
            .unwrap_or(1);
        // Every frame needs the first slice, which holds its headers and its DC scan.
        if self.manifest.mode != Mode::Fgs || layers == 1 || layers == self.layers() {
            return Cut::whole(layers);
        }
        let size = self.sizes[layers - 1];
        let spare =
            ((rate.0 as f64 / 8.0 * self.duration().as_secs_f64()) as u64).saturating_sub(size);
        let step = ((size as f64 * STEP) as u64).max(1);
        Cut {
            layers,
            extra: spare / step * step,
        }
    }

    /// The frames that get their piece of the partial slice. They are taken in one fixed order that
    /// spreads them evenly, so a higher rate never takes anything from a frame.
    pub(super) fn select(&self, cut: Cut) -> CutSelection {
        let count = self.frames() as u64;
        let golden = (count as f64 * 0.618_033_988_75) as u64;
        let stride = (golden.max(1)..)
            .find(|stride| gcd(*stride, count) == 1)
            .unwrap_or(1);
        let mut selection = CutSelection {
            stride,
            count,
            taken: 0,
        };
        if cut.extra > 0 {
            let mut ranked = vec![0; self.frames()];
            for (frame, size) in self.index.pieces[cut.layers].iter().enumerate() {
                ranked[selection.rank(frame) as usize] = u64::from(*size);
            }
            let left = ranked.into_iter().scan(cut.extra, |left, size| {
                left.checked_sub(size).inspect(|rest| *left = *rest)
            });
            selection.taken = left.count() as u64;
        }
        selection
    }
}

#[derive(Clone, Copy)]
pub(super) struct CutSelection {
    stride: u64,
    count: u64,
    taken: u64,
}

impl CutSelection {
    fn rank(self, frame: usize) -> u64 {
        frame as u64 * self.stride % self.count
    }

    pub fn has(self, frame: usize) -> bool {
        self.taken > 0 && self.rank(frame) < self.taken
    }
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}
