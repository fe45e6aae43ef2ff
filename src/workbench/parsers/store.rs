//! What the cache directory holds.

use std::hint::black_box;

use super::NOW;
use crate::cache::Snapshot;
use crate::config::PolicyName;
use crate::store::head::{self, HeadFile};
use crate::workbench::kernels;

/// The body of a head or of a state file, as if its checksum held.
pub fn store(input: &[u8]) {
    let file = head::seal(head::HEAD_MAGIC, input);
    assert!(HeadFile::decode(&file).is_none_or(|head| head.encode() == file));
    black_box(HeadFile::decode(input));
    black_box(Snapshot::decode(&[&[0; 16], input].concat(), [0; 2]));
    for name in [PolicyName::Adaptive, PolicyName::Mcw] {
        let mut policy = kernels::policy(name, 4);
        policy.load_counts(input);
        (0..8).for_each(|title| kernels::watch(&mut *policy, title, NOW));
        black_box(policy.save_counts(1000));
    }
}
