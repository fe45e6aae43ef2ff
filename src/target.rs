//! A request's target: its two parts, and what in it is meant for strata and not for the origin.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

/// A signed link's token travels in the query, or leads the path so that relative links keep it.
pub const QUERY_TOKEN: &str = "strata_token=";
pub const PATH_TOKEN: &str = "/~strata.";

/// An origin would resolve it, and so leave the prefix that was checked.
#[derive(Debug, thiserror::Error)]
#[error("the path has a `.` or `..` segment; resolve it first")]
pub struct DotSegment;

/// The path, and the query without its `?`. A hit asks several times, and on a short path a plain
/// loop is done before `split_once` has set up its search.
pub fn split_query(target: &str) -> (&str, &str) {
    match target.bytes().position(|byte| byte == b'?') {
        Some(at) => (&target[..at], &target[at + 1..]),
        None => (target, ""),
    }
}

pub fn path_of(target: &str) -> &str {
    split_query(target).0
}

/// Takes CMCD and a signed link's token out of a target, and returns the token if it had one.
pub fn clean_target(target: &mut String) -> Result<Option<String>, DotSegment> {
    let mut token = None;
    if let Some(length) = target
        .strip_prefix(PATH_TOKEN)
        .and_then(|rest| rest.find('/'))
    {
        let prefix = target.drain(..PATH_TOKEN.len() + length);
        token = Some(prefix.skip(PATH_TOKEN.len()).collect());
    }
    let (path, query) = split_query(target);
    let bytes = Cow::from(percent_decode_str(path));
    // Some servers also end a name at a backslash or a semicolon.
    let mut names = bytes.split(|byte| matches!(byte, b'/' | b'\\' | b';'));
    if names.any(|name| matches!(name, b"." | b"..")) {
        return Err(DotSegment);
    }
    let is_own =
        |parameter: &&str| parameter.starts_with("CMCD=") || parameter.starts_with(QUERY_TOKEN);
    if query.split('&').any(|parameter| is_own(&parameter)) {
        let (own, others): (Vec<_>, Vec<_>) = query.split('&').partition(is_own);
        let in_query = own.iter().find_map(|own| own.strip_prefix(QUERY_TOKEN));
        token = token.or(in_query.map(String::from));
        *target = if others.is_empty() {
            path.into()
        } else {
            format!("{path}?{}", others.join("&"))
        };
    }
    Ok(token)
}

/// The parameter of `target` that carries a token.
pub fn token_parameter(target: &str) -> Option<String> {
    let mut parameters = split_query(target).1.split('&');
    parameters
        .find(|parameter| parameter.starts_with(QUERY_TOKEN))
        .map(String::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cleaned(target: &str) -> Option<(String, Option<String>)> {
        let mut target = target.to_owned();
        clean_target(&mut target).ok().map(|token| (target, token))
    }

    #[test]
    fn strata_s_own_parameters_leave_the_target() {
        assert_eq!(cleaned("/a?CMCD=bl%3D1&v=2"), Some(("/a?v=2".into(), None)));
        assert_eq!(
            cleaned("/a?strata_token=t"),
            Some(("/a".into(), Some("t".into())))
        );
        assert_eq!(
            cleaned("/~strata.t/a/b"),
            Some(("/a/b".into(), Some("t".into())))
        );
    }

    #[test]
    fn no_spelling_of_a_dot_segment_passes() {
        for target in [
            "/a/../b",
            "/a/%2e%2E/b",
            "/a%2f..%2fb",
            "/a/..;x/b",
            "/a/..%5cb",
            "/./a",
            "/a/..",
        ] {
            assert_eq!(cleaned(target), None, "{target}");
        }
        assert!(cleaned("/a..b/.well-known/c?d=../e").is_some());
    }
}
