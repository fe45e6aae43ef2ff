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
        // The first slice goes whole or not at all, since it has every frame's or group's header.
        if !self.manifest.mode.has_bitplanes() || layers == 1 || layers == self.layers() {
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

    /// Shares out the bytes of the partial slice. A higher rate never takes anything from a frame.
    pub(super) fn select(&self, cut: Cut) -> CutSelection {
        if cut.extra == 0 {
            return CutSelection::Nothing;
        }
        if self.manifest.mode == Mode::McFgs {
            return CutSelection::Prefixes {
                taken: cut.extra,
                all: self.manifest.layers[cut.layers].file.size.max(cut.extra),
            };
        }
        let count = self.frames() as u64;
        let golden = (count as f64 * 0.618_033_988_75) as u64;
        let stride = (golden.max(1)..)
            .find(|stride| gcd(*stride, count) == 1)
            .unwrap_or(1);
        let order = FrameOrder { stride, count };
        let mut ranked = vec![0; self.frames()];
        for (frame, size) in self.index.pieces[cut.layers].iter().enumerate() {
            ranked[order.rank(frame) as usize] = u64::from(*size);
        }
        let left = ranked.into_iter().scan(cut.extra, |left, size| {
            left.checked_sub(size).inspect(|rest| *left = *rest)
        });
        CutSelection::Frames(order, left.count() as u64)
    }
}

/// One fixed order of the frames, in which any first few are spread evenly.
#[derive(Clone, Copy)]
pub(super) struct FrameOrder {
    stride: u64,
    count: u64,
}

impl FrameOrder {
    fn rank(self, frame: usize) -> u64 {
        frame as u64 * self.stride % self.count
    }
}

/// What a stream has of its partial slice.
#[derive(Clone, Copy)]
pub(super) enum CutSelection {
    Nothing,
    /// JPEG scans cannot be cut, so the first so many frames get their whole piece.
    Frames(FrameOrder, u64),
    /// Each group gets the same share of its piece.
    Prefixes {
        taken: u64,
        all: u64,
    },
}

impl CutSelection {
    /// How many bytes are taken of a frame's piece, which has this `size`.
    pub fn share(self, frame: usize, size: u32) -> u32 {
        match self {
            Self::Frames(order, taken) if order.rank(frame) < taken => size,
            Self::Prefixes { taken, all } => {
                (u128::from(size) * u128::from(taken) / u128::from(all)) as u32
            }
            _ => 0,
        }
    }
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}
