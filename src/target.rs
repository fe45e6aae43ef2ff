//! A request's target: its two parts, and what in it is meant for strata and not for the origin.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

/// A signed link's token travels in the query, or leads the path so that relative links keep it.
pub const QUERY_TOKEN: &str = "strata_token=";
pub const PATH_TOKEN: &str = "/~strata.";

/// Some origins would resolve it, and so leave the prefix that was checked. Others would not.
#[derive(Debug, thiserror::Error)]
#[error("the path has a `.` or `..` beside an escaped slash, a backslash or a semicolon")]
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

/// Takes CMCD and a signed link's token out of a target, and resolves its `.` and `..` segments.
/// Returns the token if it had one.
pub fn clean_target(target: &mut String) -> Result<Option<String>, DotSegment> {
    let mut token = None;
    if let length @ 1.. = token_prefix(target).len() {
        token = Some(target.drain(..length).skip(PATH_TOKEN.len()).collect());
    }
    if has_dot_segment(path_of(target)) {
        let path = without_dot_segments(path_of(target));
        if has_dot_segment(&path) {
            return Err(DotSegment);
        }
        target.replace_range(..path_of(target).len(), &path);
    }
    let (path, query) = split_query(target);
    let is_own =
        |parameter: &&str| parameter.starts_with("CMCD=") || parameter.starts_with(QUERY_TOKEN);
    if !query.is_empty() && query.split('&').any(|parameter| is_own(&parameter)) {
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

fn has_dot_segment(path: &str) -> bool {
    let may_begin_one = |pair: &[u8]| matches!(pair, [b'/' | b'\\' | b';', b'.'] | [_, b'%']);
    if path.starts_with('/') && !path.as_bytes().windows(2).any(may_begin_one) {
        return false;
    }
    let bytes = Cow::from(percent_decode_str(path));
    // Some servers also end a name at a backslash or a semicolon.
    let mut names = bytes.split(|byte| matches!(byte, b'/' | b'\\' | b';'));
    names.any(|name| matches!(name, b"." | b".."))
}

/// RFC 3986, section 5.2.4. An escaped dot counts as a dot.
fn without_dot_segments(path: &str) -> String {
    let mut names = Vec::new();
    let mut ends_in_folder = false;
    for name in path.split('/').skip(1) {
        let decoded = Cow::from(percent_decode_str(name));
        ends_in_folder = matches!(&*decoded, b"." | b"..");
        match &*decoded {
            b"." => {}
            b".." => drop(names.pop()),
            _ => names.push(name),
        }
    }
    names.extend(ends_in_folder.then_some(""));
    format!("/{}", names.join("/"))
}

/// The part of `target` that carries a token in front of its path. Empty if there is none.
pub fn token_prefix(target: &str) -> &str {
    let length = target
        .strip_prefix(PATH_TOKEN)
        .and_then(|rest| rest.find('/'));
    length.map_or("", |length| &target[..PATH_TOKEN.len() + length])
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
    fn dot_segments_are_resolved_or_refused() {
        for (target, resolved) in [
            ("/a/../b?c=../d", "/b?c=../d"),
            ("/a/%2e%2E/b", "/b"),
            ("/./a//./b", "/a//b"),
            ("/a/b/..", "/a/"),
            ("/../../a", "/a"),
        ] {
            assert_eq!(cleaned(target), Some((resolved.into(), None)));
        }
        for target in ["/a%2f..%2fb", "/a/..;x/b", "/a/../..%5cb"] {
            assert_eq!(cleaned(target), None, "{target}");
        }
        assert!(cleaned("/a..b/.well-known/c?d=../e").is_some());
    }
}
