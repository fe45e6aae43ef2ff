//! Tells a file's container by its first bytes, and finds out its duration and bitrate.
//!
//! MP4 lists the sizes of its samples. The others give only a mean (`mean`), from a header
//! (`matroska`, `audio`) or from timestamps (`ts`). Each reads a bounded number of small ranges.

mod audio;
mod matroska;
mod mean;
#[cfg(any(test, feature = "workbench"))]
pub mod memory;
mod name;
#[cfg(test)]
mod tests;
mod ts;

use super::mp4::{self, boxes::BoxHeader};
use super::{ProbeStop, ProbedFile};
use mean::read_up_to;

pub use name::{NAMING_LENGTH, name};
pub use ts::{PacketClock, packet_grid};

/// Enough for four packets of a transport stream that begins in the middle of one. The response to
/// a file of any other kind waits for no more than this.
const SIGNATURE_LENGTH: u64 = 4 * 204;

pub async fn probe(file: &mut impl ProbedFile) -> Result<(), ProbeStop> {
    let start = read_up_to(file, 0, BoxHeader::MAX_LENGTH).await?;
    if is_mp4(&start, file.length()) {
        return mp4::probe(file).await;
    }
    if !mean::could_be_long_enough(file.length()) {
        return Err(ProbeStop::GiveUp);
    }
    if start.starts_with(&matroska::SIGNATURE) {
        return matroska::probe(file).await;
    }
    if audio::has_signature(&start) {
        return audio::probe(file).await;
    }
    let start = read_up_to(file, 0, SIGNATURE_LENGTH).await?;
    if ts::has_packets(&start) {
        ts::probe(file).await
    } else if audio::may_have_frames(&start) {
        audio::probe(file).await
    } else {
        Err(ProbeStop::GiveUp)
    }
}

fn is_mp4(start: &[u8], length: u64) -> bool {
    BoxHeader::parse(start, length).is_some_and(BoxHeader::can_be_first)
}
