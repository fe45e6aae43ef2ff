//! What `strata play` does before ffmpeg takes over: it receives samples over RTSP or reads them from
//! an MP4, decodes any MC-FGS, and writes a fragmented MP4 that ffmpeg can show.

mod client;
mod control;
mod enhance;
mod groups;
mod receiver;
mod remux;
mod stored;

use std::io::Write;

use crate::media::frames::ElementaryStream;
use remux::Remux;

pub use client::{PlayOptions, RtspClient};
pub use control::without_userinfo;
pub use enhance::Shortfall;
#[cfg(test)]
pub use receiver::Arrival;
#[cfg(any(test, feature = "workbench"))]
pub use receiver::Receiver;
pub use receiver::{Delivery, ReceiveStats};
pub use remux::LEAD_SECONDS;
pub use stored::StoredStream;

/// Whether [`write_movie`] decodes the video of these `streams` itself.
pub fn is_mc_fgs(streams: &[ElementaryStream]) -> bool {
    streams
        .iter()
        .any(|stream| stream.format.group_version().is_some())
}

/// Writes the samples to `out` as they are delivered. MC-FGS becomes one track of raw pictures.
pub fn write_movie(
    streams: Vec<ElementaryStream>,
    deliveries: impl Iterator<Item = anyhow::Result<Delivery>> + Send,
    mut out: impl Write,
) -> anyhow::Result<Shortfall> {
    if is_mc_fgs(&streams) {
        return enhance::write_pictures(&streams, deliveries, out);
    }
    let mut remux = Remux::new(streams);
    out.write_all(&remux.initialization())?;
    for delivery in deliveries {
        let Delivery { arrivals, settled } = delivery?;
        out.write_all(&remux.fragment(arrivals, settled).unwrap_or_default())?;
    }
    Ok(Shortfall::default())
}
