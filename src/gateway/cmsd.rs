//! Decides which responses carry CMSD headers.

use http::HeaderMap;

use super::context::RequestContext;
use crate::media::cmsd::Cmsd;
use crate::origin::Pacer;
use crate::sessions::Viewing;

/// The headers for a player that sends CMCD or that the link may hold back. Others get none.
pub fn headers(
    pacer: &Pacer,
    context: &RequestContext,
    viewing: &Viewing,
    content: Cmsd,
) -> HeaderMap {
    let headroom = pacer.is_limited().then(|| viewing.headroom()).flatten();
    let has_advice = headroom.is_some_and(|headroom| headroom.advice.is_some());
    if has_advice || context.requester().cmcd.is_present {
        content.headers(headroom)
    } else {
        HeaderMap::new()
    }
}
