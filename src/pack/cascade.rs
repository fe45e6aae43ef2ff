//! The temporal hierarchy of spatial layers, and the quantizers that cascade down it.
//!
//! Bits that go into a frame also serve every frame that is predicted from it, so the more frames
//! depend on one, the finer its quantizer is.

use std::ops::RangeInclusive;

/// On libvpx's scale. Zero would mean lossless.
pub const QUANTIZERS: RangeInclusive<i32> = 2..=63;

/// A frame's place in the hierarchy, which repeats every four frames.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FrameRole {
    Key,
    /// Predicted from the last anchor or keyframe, past the frames between them.
    Anchor,
    /// Halfway between two anchors.
    Middle,
    Leaf,
}

impl FrameRole {
    pub fn of(frame: usize, keyframe_distance: usize) -> Self {
        match frame % keyframe_distance {
            0 => Self::Key,
            since_key if since_key % 4 == 0 => Self::Anchor,
            since_key if since_key % 2 == 0 => Self::Middle,
            _ => Self::Leaf,
        }
    }

    /// Its quantizer in a cascade whose middle frames have the quantizer `level`.
    pub fn quantizer(self, level: i32) -> i32 {
        let offset = match self {
            Self::Key => -20,
            Self::Anchor => -8,
            Self::Middle => 0,
            Self::Leaf => 4,
        };
        (level + offset).clamp(*QUANTIZERS.start(), *QUANTIZERS.end())
    }
}
