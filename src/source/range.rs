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
        let (unit, members) = split_at(header, b'=')?;
        if !unit.trim_ascii().eq_ignore_ascii_case(b"bytes") {
            return None;
        }
        let mut specs = Vec::new();
        let members = members.split(|byte| *byte == b',').map(<[u8]>::trim_ascii);
        for member in members.filter(|member| !member.is_empty()) {
            specs.push(Self::parse(member)?);
        }
        (!specs.is_empty()).then_some(specs)
    }

    /// Parses a `Range` header that has one member, in the usual spelling.
    pub fn parse_one(header: &[u8]) -> Option<Self> {
        Self::parse(header.strip_prefix(b"bytes=")?)
    }

    fn parse(member: &[u8]) -> Option<Self> {
        match split_at(member, b'-')? {
            ([], count) => position(count).map(Self::Suffix),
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

fn split_at(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = bytes.iter().position(|byte| *byte == separator)?;
    Some((&bytes[..at], &bytes[at + 1..]))
}

/// A number too large for 64 bits is still valid, and beyond every length.
fn position(digits: &[u8]) -> Option<u64> {
    digits.first()?;
    digits.iter().try_fold(0, |number: u64, byte| {
        let digit = char::from(*byte).to_digit(10)?;
        Some(number.saturating_mul(10).saturating_add(digit.into()))
    })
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
