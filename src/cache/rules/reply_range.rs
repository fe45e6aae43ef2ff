//! Which bytes a reply says it carries (RFC 9110, section 14.4), whatever was asked.

use http::{HeaderMap, StatusCode, header};

use super::text;
use crate::media::text::is_encoded;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplyRange {
    pub start: u64,
    /// The offset after the body's last byte, where that is known in advance.
    pub end: Option<u64>,
    /// The length of the whole object.
    pub total: Option<u64>,
    /// Whether the reply names a range, be it all of the object.
    pub is_range: bool,
}

fn number(digits: &str) -> Option<u64> {
    digits
        .bytes()
        .all(|b| b.is_ascii_digit())
        .then(|| digits.parse().ok())?
}

/// The two sides of the slash in `Content-Range`.
fn content_range(headers: &HeaderMap) -> Option<(&str, &str)> {
    let (unit, rest) = text(headers, header::CONTENT_RANGE)?.split_once([' ', '='])?;
    if !unit.eq_ignore_ascii_case("bytes") {
        return None;
    }
    rest.trim().split_once('/')
}

/// The length that a 416 names.
pub fn unsatisfied_length(headers: &HeaderMap) -> Option<u64> {
    number(content_range(headers)?.1)
}

impl ReplyRange {
    /// `length` is what the body's framing promises. Fails if the reply contradicts itself.
    pub fn of(
        status: StatusCode,
        headers: &HeaderMap,
        length: Option<u64>,
    ) -> Result<Self, &'static str> {
        let whole = Self {
            start: 0,
            end: length,
            total: length,
            is_range: false,
        };
        match (status, Self::named(headers)) {
            (StatusCode::PARTIAL_CONTENT, None) => Err("a 206 without a valid Content-Range"),
            // Some servers label a part as 200.
            (StatusCode::OK | StatusCode::PARTIAL_CONTENT, Some(named)) => {
                if is_encoded(headers) {
                    Err("a byte range of a compressed response")
                } else if length.is_some_and(|length| named.start.checked_add(length) != named.end)
                {
                    Err("Content-Length contradicts Content-Range")
                } else {
                    Ok(named)
                }
            }
            _ => Ok(whole),
        }
    }

    fn named(headers: &HeaderMap) -> Option<Self> {
        let (range, total) = content_range(headers)?;
        let (first, last) = range.split_once('-')?;
        let (start, end) = (number(first)?, number(last)?.checked_add(1)?);
        let total = if total == "*" {
            None
        } else {
            Some(number(total)?)
        };
        let valid = start < end && total.is_none_or(|total| end <= total);
        valid.then_some(Self {
            start,
            end: Some(end),
            total,
            is_range: true,
        })
    }

    /// The status of the whole response, given that of the reply.
    pub fn status_of_whole(&self, status: StatusCode) -> StatusCode {
        if self.is_range {
            StatusCode::OK
        } else {
            status
        }
    }

    pub fn is_whole(&self) -> bool {
        self.start == 0 && self.end == self.total
    }
}

#[cfg(test)]
mod tests {
    use super::super::headers;
    use super::*;

    fn partial(range: &str, length: u64) -> Result<ReplyRange, &'static str> {
        ReplyRange::of(
            StatusCode::PARTIAL_CONTENT,
            &headers(&[("content-range", range)]),
            Some(length),
        )
    }

    #[test]
    fn a_range_must_agree_with_itself() {
        let portion = ReplyRange {
            start: 42,
            end: Some(1234),
            total: Some(1234),
            is_range: true,
        };
        assert_eq!(partial("bytes 42-1233/1234", 1192), Ok(portion));
        assert_eq!(
            partial("bytes 42-1233/*", 1192),
            Ok(ReplyRange {
                total: None,
                ..portion
            })
        );
        for range in [
            "bytes 42-1233/1233",
            "bytes 42-1232/1234",
            "bytes 9-8/10",
            "bytes */9",
            "lines 42-1233/1234",
        ] {
            assert!(partial(range, 1192).is_err(), "{range}");
        }
    }
}
