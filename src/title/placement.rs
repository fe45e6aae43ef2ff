//! Where an object belongs in what people watch.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::ids::{TitleId, TrackId};
use crate::media::Medium;
use crate::time::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placement {
    pub title: TitleId,
    pub track: TrackId,
    /// The offset of its first byte in the track.
    pub offset: u64,
    /// How much of the track it stands for. The sizes of a track's other parts are not known, so
    /// parts are laid out by their durations at a nominal rate. `None` means its own length.
    pub span: Option<u64>,
    /// The length of the whole track, if it has other parts.
    #[serde(default)]
    pub track_length: Option<u64>,
    /// Its bytes from this offset on are part of the opening, wherever in the track they lie.
    pub opening_from: Option<u64>,
    pub medium: Medium,
    /// It is a layer that is of no use without the track before its own.
    pub is_upper: bool,
    /// It is streamed, but never stored.
    pub is_passing: bool,
}

/// Knows an object's place, once it is told the object's length.
pub trait Placer: Send + Sync {
    fn place(&self, length: Option<u64>) -> Placement;

    /// Whether the object is one of a track's many short files, which players read whole.
    fn is_short_part(&self) -> bool {
        false
    }

    /// About how many bytes it has, if its manifest or the rest of its track tells.
    fn expected_length(&self) -> Option<u64> {
        None
    }

    /// A version that was last `confirmed` then has been replaced by one that was asked for `now`.
    fn note_replaced(&self, _confirmed: Time, _now: Time) {}
}

impl Placer for Placement {
    fn place(&self, _: Option<u64>) -> Placement {
        *self
    }
}

impl Placement {
    /// The place of an object that is a whole track.
    pub fn whole(title: TitleId, track: TrackId, medium: Medium) -> Self {
        Self {
            title,
            track,
            offset: 0,
            span: None,
            track_length: None,
            opening_from: None,
            medium,
            is_upper: false,
            is_passing: false,
        }
    }

    /// The place of a manifest, an index or initialisation data: in the opening, but in no track.
    pub fn preamble(title: TitleId) -> Self {
        Self {
            opening_from: Some(0),
            ..Self::whole(title, TrackId::PREAMBLE, Medium::Other)
        }
    }

    /// The length of the track, given the object's own.
    pub fn track_length(&self, length: Option<u64>) -> Option<u64> {
        self.track_length.or(self.span).or(length)
    }

    /// Where `bytes` of an object of `length` bytes lie in its track.
    pub fn in_track(&self, bytes: &Range<u64>, length: Option<u64>) -> Range<u64> {
        let place = |byte: u64| {
            let within = match (self.span, length) {
                (Some(span), Some(length @ 1..)) => {
                    (u128::from(byte) * u128::from(span) / u128::from(length)) as u64
                }
                (span, _) => byte.min(span.unwrap_or(u64::MAX)),
            };
            self.offset.saturating_add(within)
        };
        place(bytes.start)..place(bytes.end)
    }
}
