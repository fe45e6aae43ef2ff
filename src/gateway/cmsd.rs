//! Decides which responses carry CMSD headers.

use http::HeaderMap;

use super::context::RequestContext;
use crate::media::cmsd::{Cmsd, LinkHeadroom};
use crate::origin::Pacer;
use crate::sessions::Viewing;
use crate::units::Rate;

/// The headers for a player that sends CMCD or whose viewing needs the link. Others get none.
pub fn headers(
    pacer: &Pacer,
    context: &RequestContext,
    viewing: &Viewing,
    content: Cmsd,
) -> HeaderMap {
    let is_wanted =
        context.requester().cmcd.is_present || pacer.is_limited() && viewing.needs_link();
    if !is_wanted {
        return HeaderMap::new();
    }
    let headroom = pacer.with_link(|link| {
        let report = link.report();
        Some(LinkHeadroom {
            granted: link.ledger.granted(viewing.id()),
            free: Rate(report.free?),
            round_trip_ms: report.round_trip_ms,
        })
    });
    content.headers(headroom.flatten())
}
