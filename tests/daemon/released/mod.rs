//! What earlier releases stored still opens, and what they offered is still there.
//!
//! `tests/releases` has a folder for each release, which `tests/releases/freeze` wrote.

mod interface;
mod stored;

use std::fs;
use std::path::{Path, PathBuf};

fn releases() -> Vec<PathBuf> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/releases");
    let mut folders: Vec<_> = fs::read_dir(root)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.is_dir())
        .collect();
    assert!(!folders.is_empty(), "no release is frozen");
    folders.sort();
    folders
}

fn read(release: &Path, name: &str) -> String {
    fs::read_to_string(release.join(name)).unwrap()
}
