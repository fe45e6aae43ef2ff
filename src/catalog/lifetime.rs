//! How long a manifest stays fresh when its origin does not say.

use std::time::Duration;

use crate::media::{ContentKind, Liveness};

/// The lifetime that one `block` of a manifest calls for, if it shows whether the stream is live.
/// `is_whole` says that there is no other block. The cache caps the result at its default lifetime.
pub fn manifest_lifetime(kind: ContentKind, block: &[u8], is_whole: bool) -> Option<Duration> {
    if !kind.is_manifest() {
        return None;
    }
    Some(match Liveness::of(kind, block, is_whole)? {
        Liveness::Settled => Duration::MAX,
        Liveness::Live(lifetime) => lifetime,
    })
}
