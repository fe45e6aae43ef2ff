//! An object's headers, both as a map and as the lines that a response sends.

use std::ops::Deref;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, header};
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A response may add to these, replace them, or have to leave them out.
const EDITED: [&str; 5] = [
    "access-control-expose-headers",
    "cache-status",
    "cmsd-static",
    "content-encoding",
    "content-md5",
];

#[derive(Clone)]
pub struct StoredHeaders {
    /// Its values are slices of `lines`, and so keep nothing else alive.
    map: HeaderMap,
    lines: Bytes,
    is_edited: bool,
    allows_web_origin: bool,
}

impl StoredHeaders {
    pub fn new(headers: &HeaderMap) -> Self {
        let (mut lines, mut places) = (Vec::new(), Vec::new());
        for (name, value) in headers {
            lines.extend_from_slice(name.as_str().as_bytes());
            lines.extend_from_slice(b": ");
            places.push(lines.len()..lines.len() + value.len());
            lines.extend_from_slice(value.as_bytes());
            lines.extend_from_slice(b"\r\n");
        }
        let (lines, mut map) = (Bytes::copy_from_slice(&lines), headers.clone());
        for (value, place) in map.values_mut().zip(places) {
            *value = HeaderValue::from_maybe_shared(lines.slice(place)).expect("it was a value");
        }
        // Each response adds some headers to a clone, whose table of hashes then need not grow.
        // Cloning it here too gives back the room for their values.
        let _is_full = map.try_reserve(6);
        Self {
            is_edited: EDITED.iter().any(|name| map.contains_key(*name)),
            allows_web_origin: map.contains_key(header::ACCESS_CONTROL_ALLOW_ORIGIN),
            map: map.clone(),
            lines,
        }
    }

    pub fn to_map(&self) -> HeaderMap {
        self.map.clone()
    }

    /// The lines of HTTP/1.1, unless a response may have to change one of them.
    pub fn final_lines(&self) -> Option<&[u8]> {
        (!self.is_edited).then_some(&self.lines)
    }

    /// Whether they let a web page read the response.
    pub fn allows_web_origin(&self) -> bool {
        self.allows_web_origin
    }
}

impl Deref for StoredHeaders {
    type Target = HeaderMap;

    fn deref(&self) -> &HeaderMap {
        &self.map
    }
}

/// As pairs of strings, one character for each byte, since values need not be UTF-8.
impl Serialize for StoredHeaders {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let text = |value: &HeaderValue| -> String {
            value.as_bytes().iter().copied().map(char::from).collect()
        };
        serializer.collect_seq(
            self.iter()
                .map(|(name, value)| (name.as_str(), text(value))),
        )
    }
}

impl<'de> Deserialize<'de> for StoredHeaders {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let pairs = Vec::<(String, String)>::deserialize(deserializer)?;
        let headers = pairs.into_iter().map(|(name, value)| {
            let value = if value.is_ascii() {
                value.into_bytes()
            } else {
                value.chars().map(|c| c as u8).collect()
            };
            Some((
                HeaderName::try_from(name).ok()?,
                HeaderValue::try_from(value).ok()?,
            ))
        });
        let headers: Option<HeaderMap> = headers.collect();
        Ok(Self::new(
            &headers.ok_or_else(|| D::Error::custom("invalid header"))?,
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeated_headers_and_bytes_beyond_ascii_survive_storing() {
        let headers = [("a", &b"1"[..]), ("b", b"\xe9"), ("a", b""), ("a", b"3")];
        let header = |(name, value)| {
            let value = HeaderValue::from_bytes(value).unwrap();
            (HeaderName::from_static(name), value)
        };
        let headers = HeaderMap::from_iter(headers.map(header));

        let json = serde_json::to_vec(&StoredHeaders::new(&headers)).unwrap();
        let stored: StoredHeaders = serde_json::from_slice(&json).unwrap();

        assert_eq!(*stored, headers);
        assert_eq!(
            stored.final_lines().unwrap(),
            b"a: 1\r\na: \r\na: 3\r\nb: \xe9\r\n"
        );
    }
}
