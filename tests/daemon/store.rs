//! The cache folder: it outlives the daemon, keeps to its size, and is never misread.

use std::fs;

use serde_json::Value;

use crate::support::{BLOCK, MIB, Origin, Proxy, assert_contains, assert_same};

/// Six segments of the default block size.
const OPENING: usize = 32 * BLOCK;

#[test]
fn blocks_are_still_there_after_a_restart() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 3 * MIB + 1);
    let proxy = Proxy::before(&origin.url()).start();
    let cold = proxy.get("/v.mp4").send();
    let requests = origin.requests().len();

    let proxy = proxy.restart();

    let warm = proxy.watch("/v.mp4", &film);
    warm.assert_hit();
    assert_eq!(origin.requests().len(), requests);
    for name in ["etag", "last-modified", "content-type"] {
        assert_eq!(warm.header(name), cold.header(name));
    }
}

#[test]
fn a_viewing_before_a_restart_counts_after_it() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 2 * OPENING);
    let proxy = Proxy::before(&origin.url())
        .set("policy", "segment")
        .start();
    proxy.watch("/v.mp4", &film);

    let proxy = proxy.restart();

    // Only a viewing that is known to be the second keeps what follows the opening.
    assert_eq!(
        origin.cost_of(|| proxy.watch("/v.mp4", &film)),
        film.len() - OPENING
    );
    proxy.watch("/v.mp4", &film).assert_hit();
}

#[test]
fn blocks_on_disk_survive_a_kill_in_the_middle_of_a_fill() {
    let origin = Origin::start();
    let done = origin.put("/done.mp4", MIB);
    let filling = origin.put("/filling.mp4", 3 * MIB);
    let gate = origin.hold("/filling.mp4", MIB + 1000..filling.len());
    let proxy = Proxy::before(&origin.url()).start();
    proxy.watch("/done.mp4", &done);
    let mut download = proxy.get("/filling.mp4").open();
    download.read(MIB + 1000);

    let proxy = proxy.kill().start();
    gate.open();

    proxy.watch("/done.mp4", &done).assert_hit();
    proxy.watch("/filling.mp4", &filling);
}

#[test]
fn a_file_larger_than_the_cache_is_delivered_whole() {
    for policy in ["segment", "lru", "prefix-suffix"] {
        let origin = Origin::start();
        let film = origin.put("/v.mp4", 24 * MIB);
        let proxy = Proxy::before(&origin.url())
            .set("policy", policy)
            .set("cache.size", "4MiB")
            .start();

        for _ in 0..3 {
            proxy.watch("/v.mp4", &film);
            assert!(
                proxy.setup.disk_use() <= 4 * MIB,
                "{policy}: {}",
                proxy.setup.disk_use()
            );
        }
    }
}

#[test]
fn the_folder_stays_within_its_size_and_uses_most_of_it() {
    let origin = Origin::start();
    let proxy = Proxy::before(&origin.url())
        .set("cache.size", "8MiB")
        .start();

    for number in 0..30 {
        let path = format!("/{number}.mp4");
        proxy.watch(&path, &origin.put(&path, MIB - number));
        assert!(
            proxy.setup.disk_use() <= 8 * MIB,
            "{} bytes",
            proxy.setup.disk_use()
        );
    }

    assert!(
        proxy.setup.disk_use() > 6 * MIB,
        "{} bytes",
        proxy.setup.disk_use()
    );
}

#[test]
fn popularity_decides_what_stays_after_a_restart_with_a_smaller_size() {
    let origin = Origin::start();
    let proxy = Proxy::before(&origin.url()).start();
    let films: Vec<_> = (0..10)
        .map(|number| format!("/{number}.mp4"))
        .map(|path| (origin.put(&path, MIB), path))
        .collect();
    let favourites = || films.iter().step_by(2);
    for (film, path) in films.iter().chain(favourites()) {
        proxy.watch(path, film);
    }

    let proxy = proxy.stop().set("cache.size", "6MiB").start();
    proxy.settle();

    let used = proxy.setup.disk_use();
    assert!(used <= 6 * MIB, "{used} bytes");
    for (film, path) in favourites() {
        proxy.watch(path, film).assert_hit();
    }
}

#[test]
fn a_response_under_way_is_unharmed_when_its_version_is_dropped() {
    let origin = Origin::start();
    let old = origin.put("/v.mp4", BLOCK);
    origin.set_header("/v.mp4", "Cache-Control", "max-age=0");
    let proxy = Proxy::before(&origin.url()).start();
    proxy.watch("/v.mp4", &old);
    let mut paused = proxy.get("/v.mp4").by("slow").open();
    proxy.wait_for_metric(
        "strata_response_bytes_total{outcome=\"revalidated\"}",
        BLOCK,
    );

    // The kernel still holds pages of the old files for the paused viewer.
    let new = origin.put("/v.mp4", BLOCK);
    proxy.get("/v.mp4").send().assert_whole(&new);
    proxy.wait_for_metric("strata_pending_writes", 0);

    assert_same(paused.read(BLOCK), &old);
}

#[test]
fn a_folder_in_a_newer_format_is_refused_and_left_alone() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", MIB);
    let proxy = Proxy::before(&origin.url()).start();
    proxy.watch("/v.mp4", &film);
    let setup = proxy.stop();
    let marker = setup.cache_dir().join("strata-cache.json");
    let present = fs::read(&marker).unwrap();
    let mut newer: Value = serde_json::from_slice(&present).unwrap();
    newer["format"] = (newer["format"].as_u64().unwrap() + 1).into();
    fs::write(&marker, newer.to_string()).unwrap();

    assert_contains(&setup.refusal(), "newer");

    fs::write(&marker, present).unwrap();
    setup.start().watch("/v.mp4", &film).assert_hit();
}

#[test]
fn a_folder_that_strata_did_not_make_is_refused_and_left_alone() {
    let origin = Origin::start();
    let setup = Proxy::before(&origin.url());
    fs::create_dir(setup.cache_dir()).unwrap();
    fs::write(setup.cache_dir().join("thesis.txt"), "years of work").unwrap();

    assert_contains(&setup.refusal(), "not empty");

    let left: Vec<_> = fs::read_dir(setup.cache_dir())
        .unwrap()
        .flatten()
        .map(|e| e.file_name())
        .collect();
    assert_eq!(left, ["thesis.txt"]);
}

#[test]
fn a_folder_serves_one_daemon_at_a_time() {
    let origin = Origin::start();
    let proxy = Proxy::before(&origin.url()).start();

    assert_contains(&proxy.setup.refusal(), "another strata");
}
