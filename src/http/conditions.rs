//! Conditional requests (RFC 9110, section 13).

use std::time::SystemTime;

use http::header::{self, HeaderName};
use http::{HeaderMap, StatusCode};

/// An entity tag without its weakness mark, and whether it had none.
fn opaque(tag: &[u8]) -> (&[u8], bool) {
    let tag = tag.trim_ascii();
    tag.strip_prefix(b"W/")
        .map_or((tag, true), |tag| (tag, false))
}

/// Section 8.8.3.2.
fn tags_match(a: &[u8], b: &[u8], strongly: bool) -> bool {
    let ((a, a_is_strong), (b, b_is_strong)) = (opaque(a), opaque(b));
    a == b && (!strongly || a_is_strong && b_is_strong)
}

/// Whether the list in `name` has the content's tag. `None` without such a header.
fn lists_tag(
    request: &HeaderMap,
    name: &HeaderName,
    content: &HeaderMap,
    strongly: bool,
) -> Option<bool> {
    request.get(name)?;
    let own = content.get(header::ETAG);
    let mut tags = request.get_all(name).iter().flat_map(|line| {
        let mut quoted = false;
        line.as_bytes().split(move |&byte| {
            quoted ^= byte == b'"';
            byte == b',' && !quoted
        })
    });
    Some(tags.any(|tag| {
        tag.trim_ascii() == b"*" || own.is_some_and(|own| tags_match(tag, own.as_bytes(), strongly))
    }))
}

fn date(headers: &HeaderMap, name: HeaderName) -> Option<SystemTime> {
    httpdate::parse_http_date(headers.get(name)?.to_str().ok()?).ok()
}

/// The status to send instead of the content, in the order of section 13.2.2.
pub fn unmet(request: &HeaderMap, content: &HeaderMap) -> Option<StatusCode> {
    // RFC 9111, section 4.3.2: without `Last-Modified`, a cache goes by `Date`.
    let modified = || date(content, header::LAST_MODIFIED).or_else(|| date(content, header::DATE));
    let unchanged_since = |name| date(request, name).and_then(|since| Some(modified()? <= since));
    let required = lists_tag(request, &header::IF_MATCH, content, true);
    if required.or_else(|| unchanged_since(header::IF_UNMODIFIED_SINCE)) == Some(false) {
        return Some(StatusCode::PRECONDITION_FAILED);
    }
    let known = lists_tag(request, &header::IF_NONE_MATCH, content, false);
    known
        .or_else(|| unchanged_since(header::IF_MODIFIED_SINCE))?
        .then_some(StatusCode::NOT_MODIFIED)
}

/// Section 13.1.5: whether `If-Range` lets the `Range` header stand.
pub fn allows_range(request: &HeaderMap, content: &HeaderMap) -> bool {
    let Some(condition) = request.get(header::IF_RANGE) else {
        return true;
    };
    match date(request, header::IF_RANGE) {
        Some(held) => date(content, header::LAST_MODIFIED) == Some(held),
        None => content
            .get(header::ETAG)
            .is_some_and(|own| tags_match(condition.as_bytes(), own.as_bytes(), true)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn one(name: HeaderName, value: &str) -> HeaderMap {
        HeaderMap::from_iter([(name, value.parse().unwrap())])
    }

    #[test]
    fn tags_compare_as_the_rfc_s_table_says() {
        for (a, b, strong, weak) in [
            (r#"W/"1""#, r#"W/"1""#, false, true),
            (r#"W/"1""#, r#"W/"2""#, false, false),
            (r#"W/"1""#, r#""1""#, false, true),
            (r#""1,2""#, r#""1,2""#, true, true),
        ] {
            let content = one(header::ETAG, b);
            assert_eq!(allows_range(&one(header::IF_RANGE, a), &content), strong);
            assert_eq!(unmet(&one(header::IF_MATCH, a), &content).is_none(), strong);
            assert_eq!(
                unmet(
                    &one(header::IF_NONE_MATCH, &format!("\"0\", {a}")),
                    &content
                )
                .is_some(),
                weak
            );
        }
    }
}
