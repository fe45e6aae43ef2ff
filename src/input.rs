//! Opens the files that users give to strata.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::text::{invalid, read_text};

/// The limit for settings, certificates and credentials.
const MAX_SMALL_FILE: u64 = 4 << 20;

pub fn is_standard_input(path: &Path) -> bool {
    path == Path::new("-")
}

/// The file at `path`, or standard input for `-`.
pub fn open(path: &Path) -> io::Result<Box<dyn Read>> {
    if is_standard_input(path) {
        Ok(Box::new(io::stdin()))
    } else if path.is_dir() {
        Err(invalid("it is a directory; name the files in it"))
    } else {
        Ok(Box::new(File::open(path)?))
    }
}

/// The text of a file of settings, certificates or credentials.
pub fn read_small_file(path: &Path) -> io::Result<String> {
    read_text(File::open(path)?, MAX_SMALL_FILE)
}
