//! What players say of themselves in Common Media Client Data (CMCD, CTA-5004).

use std::time::Duration;

use http::HeaderMap;
use percent_encoding::percent_decode_str;

use crate::target::split_query;

/// No player buffers more than this.
const MAX_SLACK: Duration = Duration::from_secs(600);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cmcd {
    pub is_present: bool,
    pub session: Option<String>,
    /// How long the player can do without what it asks for.
    pub slack: Option<Duration>,
}

impl Cmcd {
    /// Reads the headers, and then the query of `target`.
    pub fn of(headers: &HeaderMap, target: &str) -> Self {
        let in_headers = headers
            .iter()
            .filter(|(name, _)| name.as_str().starts_with("cmcd-"))
            .filter_map(|(_, value)| value.to_str().ok().map(String::from));
        let in_query = split_query(target)
            .1
            .split('&')
            .filter_map(|parameter| parameter.strip_prefix("CMCD="))
            .map(|list| percent_decode_str(list).decode_utf8_lossy().into());
        let lists: Vec<String> = in_headers.chain(in_query).collect();
        if lists.is_empty() {
            return Self::default();
        }

        let all = || lists.iter().flat_map(|list| members(list));
        let value = |key| all().find_map(|member| member.strip_prefix(key)?.strip_prefix('='));
        let time = |key| Some(Duration::from_millis(value(key)?.parse().ok()?).min(MAX_SLACK));
        // Startup and buffer starvation mean now, whatever else is said.
        let is_urgent = all().any(|member| member == "su" || member == "bs");
        Self {
            is_present: true,
            session: value("sid").map(|session| session.trim_matches('"').into()),
            slack: if is_urgent {
                Some(Duration::ZERO)
            } else {
                time("dl").or_else(|| time("bl"))
            },
        }
    }
}

/// Splits a list at the commas outside quotes. A strict parser of structured fields (RFC 8941) would
/// drop the whole list for one custom key with a capital letter, which CMCD allows.
fn members(list: &str) -> impl Iterator<Item = &str> {
    let (mut is_quoted, mut is_escaped) = (false, false);
    let is_separator = move |character| {
        match character {
            _ if is_escaped => is_escaped = false,
            '\\' => is_escaped = is_quoted,
            '"' => is_quoted = !is_quoted,
            ',' => return !is_quoted,
            _ => {}
        }
        false
    };
    list.split(is_separator).map(str::trim)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_comma_within_quotes_separates_nothing() {
        let list = r#"com.example-myKey=1,cid="a\",su,bl=1",sid="one,two",bl=2500"#;
        let headers =
            HeaderMap::from_iter([("cmcd-request".parse().unwrap(), list.parse().unwrap())]);

        let cmcd = Cmcd::of(&headers, "/a.m4s");

        assert_eq!(cmcd.session.as_deref(), Some("one,two"));
        assert_eq!(cmcd.slack, Some(Duration::from_millis(2500)));
    }
}
