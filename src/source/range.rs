//! Byte ranges as clients ask for them, before the length is known (RFC 9110, section 14.1).

use std::ops::Range;

/// One member of a `Range` header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RangeSpec {
    /// From `start` up to, but not including, `end`, which is `u64::MAX` when left open.
    Span { start: u64, end: u64 },
    /// The last so many bytes.
    Suffix(u64),
}

impl RangeSpec {
    pub const WHOLE: Self = Self::Span {
        start: 0,
        end: u64::MAX,
    };

    /// Parses a `Range` header. `None` means that the header is to be ignored.
    pub fn parse_all(header: &[u8]) -> Option<Vec<Self>> {
        let (unit, members) = str::from_utf8(header).ok()?.split_once('=')?;
        if !unit.trim().eq_ignore_ascii_case("bytes") {
            return None;
        }
        let members = members.split(',').map(str::trim).filter(|m| !m.is_empty());
        let specs: Vec<Self> = members.map(Self::parse).collect::<Option<_>>()?;
        (!specs.is_empty()).then_some(specs)
    }

    fn parse(member: &str) -> Option<Self> {
        match member.split_once('-')? {
            ("", count) => position(count).map(Self::Suffix),
            (first, last) => {
                let start = position(first)?;
                let last = if last.is_empty() {
                    u64::MAX
                } else {
                    position(last)?
                };
                let end = last.saturating_add(1);
                (start <= last).then_some(Self::Span { start, end })
            }
        }
    }

    /// The bytes that this names in content of `length` bytes, if there are any.
    pub fn resolve(self, length: u64) -> Option<Range<u64>> {
        let range = match self {
            Self::Span { start, end } => start..end.min(length),
            Self::Suffix(count) => length.saturating_sub(count)..length,
        };
        (!range.is_empty()).then_some(range)
    }
}

/// A number too large for 64 bits is still valid, and beyond every length.
fn position(digits: &str) -> Option<u64> {
    let valid = !digits.is_empty() && digits.bytes().all(|b| b.is_ascii_digit());
    valid.then(|| digits.parse().unwrap_or(u64::MAX))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn resolved(header: &str) -> Option<Vec<(u64, u64)>> {
        let specs = RangeSpec::parse_all(header.as_bytes())?;
        let ranges = specs.iter().filter_map(|spec| spec.resolve(10_000));
        Some(ranges.map(|range| (range.start, range.end)).collect())
    }

    #[test]
    fn the_examples_of_the_rfc_resolve() {
        assert_eq!(resolved("bytes=0-499"), Some(vec![(0, 500)]));
        assert_eq!(resolved("bytes=-500"), Some(vec![(9500, 10_000)]));
        assert_eq!(resolved("bytes=9500-"), Some(vec![(9500, 10_000)]));
        assert_eq!(
            resolved("bytes= 0-0, -1"),
            Some(vec![(0, 1), (9999, 10_000)])
        );
    }

    #[test]
    fn ranges_that_overshoot_are_clamped() {
        assert_eq!(resolved("bytes=-20000"), Some(vec![(0, 10_000)]));
        assert_eq!(
            resolved("bytes=5-99999999999999999999999"),
            Some(vec![(5, 10_000)])
        );
        assert_eq!(resolved("bytes=10000-,-0"), Some(vec![]));
    }

    #[test]
    fn malformed_headers_are_ignored() {
        for header in [
            "bytes=",
            "bytes=-",
            "bytes=5-4",
            "bytes=+1-2",
            "items=0-1",
            "0-1",
        ] {
            assert_eq!(resolved(header), None, "{header}");
        }
    }
}
