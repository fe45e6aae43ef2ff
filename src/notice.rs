//! Tells the operator, once, of content that strata cannot understand or budget.

use std::fmt::Display;
use std::sync::LazyLock;

use quick_cache::sync::Cache;
use xxhash_rust::xxh3::xxh3_64;

use crate::target::path_of;

/// How many notices are remembered. One that has been forgotten may be logged again.
const REMEMBERED: usize = 16 * 1024;

static LOGGED: LazyLock<Cache<u64, ()>> = LazyLock::new(|| Cache::new(REMEMBERED));

/// Logs `problem` for `target`, unless that has been done. The query is left out, since it may hold
/// a viewer's token.
pub fn warn_once(target: &str, problem: impl Display) {
    let line = format!("{:?}: {problem}", path_of(target));
    let _infallible = LOGGED.get_or_insert_with(&xxh3_64(line.as_bytes()), || {
        tracing::warn!("{line}");
        Ok::<_, ()>(())
    });
}
