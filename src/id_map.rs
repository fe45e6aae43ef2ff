//! The concurrent tables that are keyed by ids.

use std::hash::Hash;

use dashmap::DashMap;

use crate::ids::ById;

pub type IdMap<K, V> = DashMap<K, V, ById>;

/// Tables smaller than this are not worth shrinking.
const SMALL: usize = 1024;

/// A table keeps the room of its largest size for ever. This hands it back once most of it is empty.
pub fn shrink_if_sparse<K: Eq + Hash, V>(map: &IdMap<K, V>) {
    if map.capacity() > SMALL.max(8 * map.len()) {
        map.shrink_to_fit();
    }
}
