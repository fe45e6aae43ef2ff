//! The rules of HTTP caching (RFC 9110 and 9111) for a shared cache. Pure: headers in, facts out.

mod audience;
mod directives;
mod freshness;
mod reply_range;
mod storable;
mod validator;
mod vary;

use std::time::{Duration, SystemTime};

use http::HeaderMap;
use http::header::{self, AsHeaderName};

pub use audience::{Audience, describes_content, is_declared_public, is_invited, is_played_text};
pub use directives::Directives;
pub use freshness::{Freshness, Lifetimes, Usability};
pub use reply_range::{ReplyRange, unsatisfied_length};
pub use storable::storable;
pub use validator::Validator;
pub use vary::{VarySelector, digest};

fn text(headers: &HeaderMap, name: impl AsHeaderName) -> Option<&str> {
    Some(headers.get(name)?.to_str().ok()?.trim())
}

fn date(headers: &HeaderMap, name: impl AsHeaderName) -> Option<SystemTime> {
    httpdate::parse_http_date(text(headers, name)?).ok()
}

/// How long before the response its content last changed.
pub fn unchanged_for(headers: &HeaderMap) -> Option<Duration> {
    let sent = date(headers, header::DATE)?;
    sent.duration_since(date(headers, header::LAST_MODIFIED)?)
        .ok()
}

/// The members of a list header that has no quoted strings.
fn members(headers: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &str> {
    let lines = headers
        .get_all(name)
        .into_iter()
        .filter_map(|line| line.to_str().ok());
    lines
        .flat_map(|line| line.split(','))
        .map(str::trim)
        .filter(|member| !member.is_empty())
}

#[cfg(test)]
fn headers(lines: &[(&'static str, &str)]) -> HeaderMap {
    let header =
        |(name, value): &(&'static str, &str)| (name.parse().unwrap(), value.parse().unwrap());
    lines
        .iter()
        .map(header)
        .collect::<Vec<(http::HeaderName, _)>>()
        .into_iter()
        .collect()
}
