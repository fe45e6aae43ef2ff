//! A seeded property: whatever is read, evicted or restarted, every byte is the origin's.

use std::thread;

use bytes::Bytes;
use fastrand::Rng;

use crate::support::{KIB, MIB, Origin, Proxy, assert_same};

const BLOCK: usize = 16 * KIB;
/// About a third of the catalogue.
const CACHE: usize = 3 * MIB;
const TITLES: usize = 12;
const ROUNDS: usize = 12;
const VIEWERS: usize = 4;
const READS_PER_ROUND: usize = 12;

/// A place in `0..=length`, often right at the edge of a block or of the file.
fn place(rng: &mut Rng, length: usize) -> usize {
    let anywhere = rng.usize(..=length);
    match rng.u8(..4) {
        0 => [0, length][rng.usize(..2)],
        1 => (anywhere / BLOCK * BLOCK + rng.usize(..3))
            .saturating_sub(1)
            .min(length),
        _ => anywhere,
    }
}

fn read_something(rng: &mut Rng, proxy: &Proxy, viewer: &str, titles: &[(String, Bytes)]) {
    // Earlier titles are more popular.
    let (path, film) = &titles[rng.usize(..TITLES).min(rng.usize(..TITLES))];
    let length = film.len();
    let start = place(rng, length - 1);
    let end = start + 1 + place(rng, length - start - 1);
    let call = proxy.get(path).by(viewer);
    let (asked, range) = match rng.u8(..6) {
        0 => {
            call.send().assert_whole(film);
            return;
        }
        // A viewer who leaves early.
        1 => return assert_same(call.open().read(end), &film[..end]),
        2 => (format!("bytes={start}-"), start..length),
        3 => (format!("bytes=-{}", length - start), start..length),
        _ => (format!("bytes={start}-{}", end - 1), start..end),
    };
    call.header("Range", &asked).send().assert_part(film, range);
}

fn every_byte_is_the_origins(policy: &str, seed: u64) {
    let mut rng = Rng::with_seed(seed);
    let origin = Origin::start();
    let titles: Vec<_> = (0..TITLES)
        .map(|number| {
            let path = format!("/{number}.mp4");
            let film = origin.put(&path, rng.usize(1..CACHE / 2));
            (path, film)
        })
        .collect();
    let mut proxy = Proxy::before(&origin.url())
        .set("policy", policy)
        .set("cache.size", CACHE)
        .set("cache.block_size", BLOCK)
        .set("cache.read_ahead", 8 * BLOCK)
        .set("cache.opening_segments", 3)
        // Titles that are being played cannot be evicted, so viewings must end quickly.
        .set("viewing.silence", "1ms")
        .start();

    let (mut evictions, mut hits) = (0, 0);
    for _ in 0..ROUNDS {
        thread::scope(|scope| {
            for viewer in 0..VIEWERS {
                let (mut rng, proxy, titles) = (rng.fork(), &proxy, &titles);
                scope.spawn(move || {
                    for _ in 0..READS_PER_ROUND {
                        read_something(&mut rng, proxy, &viewer.to_string(), titles);
                    }
                });
            }
        });
        evictions += proxy.metric("strata_evictions_total");
        hits += proxy.metric("strata_requests_total{outcome=\"hit\"}");
        assert_eq!(proxy.metric("strata_disk_errors_total"), 0);

        let setup = if rng.bool() {
            proxy.stop()
        } else {
            proxy.kill()
        };
        assert!(setup.disk_use() <= CACHE, "{} bytes", setup.disk_use());
        proxy = setup.start();
    }
    assert!(
        evictions > 0 && hits > 0,
        "{evictions} evictions and {hits} hits prove little"
    );
}

#[test]
fn under_segment() {
    every_byte_is_the_origins("segment", 1);
}

#[test]
fn under_lru() {
    every_byte_is_the_origins("lru", 2);
}

#[test]
fn under_prefix_suffix() {
    every_byte_is_the_origins("prefix-suffix", 3);
}
