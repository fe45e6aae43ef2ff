//! A file that is being probed for its timing, as the parsers of all containers see it.

use std::ops::Range;
use std::time::Duration;

use super::Timing;
use super::mp4::ByteSource;
use crate::units::Rate;

/// Why a probe stopped before it had the file's final timing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProbeStop {
    /// The bytes that it needs next are not here yet.
    RetryLater,
    /// The origin will not send those bytes by themselves. They may yet pass with the rest.
    Unreachable,
    /// There is nothing more to find out.
    GiveUp,
}

pub enum Finding {
    /// The index follows the media data, from this offset on.
    TrailingIndex(u64),
    AudioOnly,
    Timing(Timing),
}

pub trait ProbedFile: ByteSource<Error = ProbeStop> {
    /// Whether reading `range` would cost the link nothing.
    fn is_available(&self, range: &Range<u64>) -> bool;

    /// The bitrate to reserve for consecutive `intervals`, each a size and a duration.
    fn effective_rate(&self, intervals: &[(u64, Duration)]) -> Option<Rate>;

    /// Told of each finding at once, since the probe may stop after it.
    fn report(&self, finding: Finding);
}
