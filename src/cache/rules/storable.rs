//! Which responses a shared cache may keep (RFC 9111, section 3).

use http::{HeaderMap, StatusCode, header};

use super::{Directives, members};
use crate::source::Reason;

/// Statuses that may be cached without the origin saying so (RFC 9110, section 15.1).
const CACHEABLE_BY_DEFAULT: [u16; 11] = [200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501];

/// `status` is that of the whole response, so 200 for a part of one.
pub fn storable(
    request: &HeaderMap,
    status: StatusCode,
    response: &HeaderMap,
    ignore_set_cookie: bool,
) -> Result<(), Reason> {
    let directives = Directives::of_response(response);
    let shared = directives.public || directives.s_maxage.is_some();
    let invited = shared || directives.max_age.is_some() || response.contains_key(header::EXPIRES);
    // These answer the request's own ranges, conditions or conduct, and not its URL.
    let personal = matches!(
        status.as_u16(),
        100..200 | 304 | 401 | 407 | 408 | 412 | 416 | 417 | 428 | 429 | 431
    );
    let understood = !directives.must_understand || status.canonical_reason().is_some();

    if directives.no_store {
        Err(Reason::NoStore)
    } else if directives.private {
        Err(Reason::Private)
    } else if request.contains_key(header::AUTHORIZATION) && !shared && !directives.must_revalidate
    {
        Err(Reason::Authorization)
    } else if response.contains_key(header::SET_COOKIE) && !directives.public && !ignore_set_cookie
    {
        Err(Reason::SetCookie)
    } else if members(response, header::VARY).any(|name| name == "*") {
        Err(Reason::VaryAll)
    } else if personal
        || !understood
        || !(invited || CACHEABLE_BY_DEFAULT.contains(&status.as_u16()))
    {
        Err(Reason::Status)
    } else {
        Ok(())
    }
}
