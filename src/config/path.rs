//! The settings of some of an origin's paths: an `[[origins.paths]]` table.

use std::cell::LazyCell;
use std::net::IpAddr;
use std::time::Duration;

use http::header::{self, HeaderName, HeaderValue};
use ipnet::IpNet;
use percent_encoding::percent_decode_str;

use super::Error;
use super::layers::SettingsLayer;
use super::schema::{self, section};
use super::value::{Value, quote};

section! {
    /// What holds for the paths that match a pattern.
    pub struct PathSettings {
        /// The request paths that this table applies to, as the viewer sends them, such as `/api/*`
        /// or `*.m3u8`. A `*` matches any characters, including slashes. Matching ignores case.
        /// Required.
        pattern: String;
        /// The TTL of 200 responses for these paths. It replaces `lifetime` of the `[[origins]]`
        /// table.
        lifetime: Option<Duration>;
        /// Whether requests for these paths go straight to the origin, with nothing cached. It
        /// replaces `bypass` of the `[[origins]]` table.
        bypass: Option<bool>;
        /// Headers to set in responses for these paths. They are applied after `response_headers`
        /// of the `[[origins]]` table.
        response_headers: Vec<ResponseHeader>;
        /// The client networks that may request these paths. The `allow` and `deny` lists of the
        /// `[[origins]]` table apply too.
        allow: Vec<IpNet>;
        /// The client networks that get 403 for these paths.
        deny: Vec<IpNet>;
    }
}

impl PathSettings {
    pub(super) fn read(layer: &SettingsLayer) -> Result<Self, Error> {
        let settings: Self = schema::read(layer)?;
        if !settings.pattern.starts_with(['/', '*']) {
            return Err(layer.reject("pattern", "must start with / or *"));
        }
        Ok(settings)
    }
}

/// Those of `tables` that are for `path`. It is read as origins read it, so that no spelling slips past
/// a rule.
pub(super) fn matching<'a>(
    tables: &'a [PathSettings],
    path: &str,
) -> impl Iterator<Item = &'a PathSettings> {
    let path = LazyCell::new(move || plain_spelling(path));
    tables
        .iter()
        .filter(move |table| matches_wildcards(&plain_spelling(&table.pattern), &path))
}

/// `path` in lower case, with its escapes decoded, its slashes merged, and no `;` parameters.
fn plain_spelling(path: &str) -> String {
    let decoded = percent_decode_str(path).decode_utf8_lossy().to_lowercase();
    let mut plain = String::with_capacity(decoded.len());
    for (index, name) in decoded.split(['/', '\\']).enumerate() {
        if index > 0 && !plain.ends_with('/') {
            plain.push('/');
        }
        plain.push_str(name.split(';').next().unwrap_or_default());
    }
    plain
}

fn matches_wildcards(pattern: &str, text: &str) -> bool {
    let Some((first, others)) = pattern.split_once('*') else {
        return pattern == text;
    };
    let (middle, last) = others.rsplit_once('*').unwrap_or(("", others));
    let between = text
        .strip_prefix(first)
        .and_then(|rest| rest.strip_suffix(last));
    between.is_some_and(|between| {
        let mut pieces = middle.split('*');
        let rest = pieces.try_fold(between, |rest, piece| Some(rest.split_once(piece)?.1));
        rest.is_some()
    })
}

/// The narrowest network that has `client` decides, and `deny` wins a tie. A client in neither list
/// gets in only if `allow` is empty.
pub(super) fn admits(allow: &[IpNet], deny: &[IpNet], client: IpAddr) -> bool {
    let narrowest = |networks: &[IpNet]| {
        let own = networks.iter().filter(|network| network.contains(&client));
        own.map(IpNet::prefix_len).max()
    };
    match (narrowest(allow), narrowest(deny)) {
        (None, None) => allow.is_empty(),
        (allowed, denied) => allowed > denied,
    }
}

/// The two halves of a header that is written `Name: value`.
pub fn split_header(text: &str) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = text.split_once(':')?;
    Some((name.trim().parse().ok()?, value.trim().parse().ok()?))
}

/// A header that is set in responses, written `Name: value`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ResponseHeader {
    pub name: HeaderName,
    /// An empty one removes the header.
    pub value: HeaderValue,
}

impl Value for ResponseHeader {
    const HAS_COMMAS: bool = true;

    fn parse(text: &str) -> Result<Self, String> {
        const FRAMING: [HeaderName; 6] = [
            header::CONNECTION,
            header::CONTENT_ENCODING,
            header::CONTENT_LENGTH,
            header::CONTENT_RANGE,
            header::TRANSFER_ENCODING,
            header::UPGRADE,
        ];
        let parsed = split_header(text).map(|(name, value)| Self { name, value });
        match parsed {
            None => Err("expected headers like [\"Access-Control-Allow-Origin: *\"]".into()),
            Some(Self { name, .. }) if FRAMING.contains(&name) => Err(format!(
                "cannot set {name}, because that header controls how the response is framed"
            )),
            Some(header) => Ok(header),
        }
    }

    fn to_toml(&self) -> Option<String> {
        let value = String::from_utf8_lossy(self.value.as_bytes());
        Some(quote(&format!("{}: {value}", self.name)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_matches_every_spelling_of_its_paths() {
        let matches =
            |pattern, path| matches_wildcards(&plain_spelling(pattern), &plain_spelling(path));
        for path in ["/api/a", "//API/a/b", "/%61pi%2fa", "/api;x/", "/api\\a"] {
            assert!(matches("/api/*", path), "{path}");
        }
        assert!(matches("/v/*/hls/*.m3u8", "/v/1/hls/2/a.m3u8;x"));
        assert!(!matches("/api/*", "/apis/a"));
        assert!(!matches("/a*a", "/a"));
        assert!(!matches("/a", "/a/b"));
    }

    #[test]
    fn the_narrowest_network_decides() {
        let networks = |list: &str| Vec::<IpNet>::parse(list).unwrap();
        let admits = |allow, deny, client: &str| {
            admits(&networks(allow), &networks(deny), client.parse().unwrap())
        };
        assert!(admits("", "10.0.0.0/8", "11.0.0.1"));
        assert!(!admits("10.0.0.0/8", "", "::1"));
        assert!(!admits("10.0.0.0/8", "10.9.0.0/16", "10.9.0.1"));
        assert!(admits("10.9.0.1", "10.0.0.0/8", "10.9.0.1"));
        assert!(!admits("10.0.0.0/8", "10.0.0.0/8", "10.0.0.1"));
    }
}
