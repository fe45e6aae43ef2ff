//! The two parts of a request's target.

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
