//! Which origin a request is for, and what of its query string is in the cache key.

use std::cmp::Reverse;

use percent_encoding::percent_decode_str;

use super::OriginSettings;

impl OriginSettings {
    /// Origins are tried in this order: those with a host first, and then by the longest prefix.
    pub fn precedence(&self) -> impl Ord + use<> {
        Reverse((self.host.is_some(), prefix_names(&self.prefix).count()))
    }

    /// `host` is a request's `Host`, with or without a port.
    pub fn serves_host(&self, host: &str) -> bool {
        self.host.as_deref().is_none_or(|own| {
            let name = match host.rsplit_once(':') {
                Some((name, _port)) if !host.ends_with(']') => name,
                _ => host,
            };
            let name = name.trim_end_matches('.');
            own.eq_ignore_ascii_case(name) || own.eq_ignore_ascii_case(host)
        })
    }

    pub fn serves_path(&self, path: &str) -> bool {
        after_prefix(path, &self.prefix).is_some()
    }

    /// The parameters of `query` that are part of the cache key.
    pub fn key_parameters<'a>(&self, query: &'a str) -> impl Iterator<Item = &'a str> {
        // A bucket never sees the query.
        let query = if self.s3_region.is_some() { "" } else { query };
        let parameters = query.split('&');
        parameters.filter(|parameter| !parameter.is_empty() && !self.ignores(parameter))
    }

    /// Whether `ignore_query` names this parameter.
    pub fn ignores(&self, parameter: &str) -> bool {
        let name = parameter.split('=').next().unwrap_or_default();
        let mut patterns = self.ignore_query.iter();
        patterns.any(|pattern| match pattern.strip_suffix('*') {
            Some(prefix) => name.starts_with(prefix),
            None => name == pattern,
        })
    }
}

pub fn prefix_names(prefix: &str) -> impl Iterator<Item = &str> {
    prefix.split('/').filter(|name| !name.is_empty())
}

/// The length of the slash that `path` starts with, plain or escaped. Some origins take a
/// backslash for one.
fn slash(path: &[u8]) -> Option<usize> {
    match path {
        [b'/' | b'\\', ..] => Some(1),
        [b'%', b'2', b'f' | b'F', ..] | [b'%', b'5', b'c' | b'C', ..] => Some(3),
        _ => None,
    }
}

/// What follows the whole names of `prefix` in `target`. Paths are read as origins read them, with
/// escapes decoded and slashes merged, so no spelling slips past a prefix and its access rule.
pub fn after_prefix<'a>(mut target: &'a str, prefix: &str) -> Option<&'a str> {
    for expected in prefix_names(prefix) {
        while let Some(length) = slash(target.as_bytes()) {
            target = &target[length..];
        }
        let bytes = target.as_bytes();
        let end = (0..bytes.len()).find(|&at| bytes[at] == b'?' || slash(&bytes[at..]).is_some());
        let (name, rest) = target.split_at(end.unwrap_or(bytes.len()));
        // Some origins drop what follows a semicolon.
        let stem = |name| percent_decode_str(name).take_while(|byte| *byte != b';');
        if !stem(name).eq(stem(expected)) {
            return None;
        }
        target = rest;
    }
    Some(target)
}

#[cfg(test)]
mod tests {
    use super::after_prefix;

    #[test]
    fn a_prefix_matches_whole_names_however_they_are_spelled() {
        for target in [
            "/paid/a.mp4",
            "//paid/a.mp4",
            "/%70aid/a.mp4",
            "/%2Fpaid/a.mp4",
        ] {
            assert_eq!(after_prefix(target, "/paid/"), Some("/a.mp4"), "{target}");
        }
        assert_eq!(after_prefix("/paid%2fa.mp4", "/paid"), Some("%2fa.mp4"));
        assert_eq!(after_prefix("/paid?x", "/paid"), Some("?x"));
        assert_eq!(after_prefix("/paidfor/a.mp4", "/paid"), None);
        assert_eq!(after_prefix("/a.mp4", "/"), Some("/a.mp4"));
    }
}
