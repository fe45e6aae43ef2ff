//! `Cache-Control` (RFC 9111, section 5.2; RFC 5861).

use std::time::Duration;

use http::{HeaderMap, header};

/// The directives of a request or a response. An invalid duration reads as zero, and of several
/// the first counts.
#[derive(Default)]
pub struct Directives {
    pub max_age: Option<Duration>,
    pub s_maxage: Option<Duration>,
    pub max_stale: Option<Duration>,
    pub min_fresh: Option<Duration>,
    pub stale_while_revalidate: Option<Duration>,
    pub stale_if_error: Option<Duration>,
    pub no_cache: bool,
    pub no_store: bool,
    pub private: bool,
    pub public: bool,
    pub must_revalidate: bool,
    pub proxy_revalidate: bool,
    pub must_understand: bool,
    pub only_if_cached: bool,
}

/// Section 1.2.2: a value too large to hold reads as 2^31.
pub fn delta_seconds(digits: &str) -> Option<Duration> {
    let valid = !digits.is_empty() && digits.bytes().all(|b| b.is_ascii_digit());
    valid.then(|| Duration::from_secs(digits.parse().unwrap_or(u64::MAX).min(1 << 31)))
}

/// Splits at the commas that are outside quoted strings.
fn split(line: &str) -> impl Iterator<Item = &str> {
    let (mut quoted, mut escaped) = (false, false);
    line.split(move |c| {
        quoted ^= c == '"' && !escaped;
        escaped = quoted && c == '\\' && !escaped;
        c == ',' && !quoted
    })
}

impl Directives {
    pub fn of(headers: &HeaderMap) -> Self {
        let mut directives = Self::default();
        for line in headers.get_all(header::CACHE_CONTROL) {
            split(&String::from_utf8_lossy(line.as_bytes()))
                .for_each(|member| directives.add(member));
        }
        directives
    }

    /// A response's directives. `Surrogate-Control` addresses reverse proxies alone, so its
    /// lifetime wins; it can forbid storing, but never allow what `Cache-Control` forbids.
    pub fn of_response(headers: &HeaderMap) -> Self {
        let mut surrogate = Self::default();
        for member in super::members(headers, "surrogate-control") {
            let (directive, target) = member.split_once(';').unwrap_or((member, "strata"));
            if target.trim() == "strata" {
                surrogate.add(directive);
            }
        }
        let mut directives = Self::of(headers);
        directives.no_store |= surrogate.no_store;
        directives.s_maxage = surrogate.max_age.or(directives.s_maxage);
        directives
    }

    fn add(&mut self, member: &str) {
        let (name, value) = member.split_once('=').unwrap_or((member, ""));
        let seconds = delta_seconds(value.trim().trim_matches('"')).unwrap_or_default();
        let set = |slot: &mut Option<Duration>, value| *slot = slot.or(Some(value));
        match name.trim().to_ascii_lowercase().as_str() {
            "max-age" => set(&mut self.max_age, seconds),
            "s-maxage" => set(&mut self.s_maxage, seconds),
            "max-stale" if value.is_empty() => set(&mut self.max_stale, Duration::MAX),
            "max-stale" => set(&mut self.max_stale, seconds),
            "min-fresh" => set(&mut self.min_fresh, seconds),
            "stale-while-revalidate" => set(&mut self.stale_while_revalidate, seconds),
            "stale-if-error" => set(&mut self.stale_if_error, seconds),
            "no-cache" => self.no_cache = true,
            "no-store" => self.no_store = true,
            "private" => self.private = true,
            "public" => self.public = true,
            "must-revalidate" => self.must_revalidate = true,
            "proxy-revalidate" => self.proxy_revalidate = true,
            "must-understand" => self.must_understand = true,
            "only-if-cached" => self.only_if_cached = true,
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::headers;
    use super::*;

    #[test]
    fn quoted_text_is_not_a_directive() {
        let line = r#"note="a \" , no-store, max-age=9", MAX-AGE=060, max-age=1"#;
        let directives = Directives::of(&headers(&[("cache-control", line)]));
        assert_eq!(
            (directives.max_age, directives.no_store),
            (Some(Duration::from_secs(60)), false)
        );
    }
}
