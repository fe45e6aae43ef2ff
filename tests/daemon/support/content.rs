//! Seeded file contents, and a comparison that points at the first wrong byte.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::Read;

use bytes::Bytes;
use flate2::Compression;
use flate2::read::{GzDecoder, GzEncoder};

/// Content repeats at this distance, so that large files are quick to make. It is prime, so a
/// block from the wrong place never looks like the right one.
const PERIOD: usize = 100_003;

/// `length` bytes of noise, the same for the same seed.
pub fn content(seed: impl Hash, length: usize) -> Bytes {
    let mut hasher = DefaultHasher::new();
    seed.hash(&mut hasher);
    let mut noise = vec![0; PERIOD.min(length)];
    fastrand::Rng::with_seed(hasher.finish()).fill(&mut noise);
    Bytes::from(noise.repeat(length.div_ceil(PERIOD))).slice(..length)
}

/// Like `assert_eq!`, without printing megabytes.
#[track_caller]
pub fn assert_same(actual: &[u8], expected: &[u8]) {
    if actual == expected {
        return;
    }
    let agreeing = actual.iter().zip(expected).take_while(|(a, b)| a == b);
    panic!(
        "got {} bytes and expected {}; they part at offset {}",
        actual.len(),
        expected.len(),
        agreeing.count()
    );
}

pub fn gzip(bytes: &[u8]) -> Bytes {
    read_all(GzEncoder::new(bytes, Compression::fast())).into()
}

pub fn gunzip(bytes: &[u8]) -> Vec<u8> {
    read_all(GzDecoder::new(bytes))
}

fn read_all(mut reader: impl Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).unwrap();
    bytes
}
