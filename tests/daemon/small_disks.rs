//! A disk that has less room than `cache.size`. Each daemon mounts its own, in a namespace of its own.

use std::fs;
use std::path::PathBuf;

use crate::support::{KIB, MIB, Origin, Proxy, Setup, assert_contains, wait_until};

const WARNING: &str = "the disk has room for only";

/// `options` are those of a tmpfs.
fn start_on_disk(setup: Setup, options: &str, size: &str) -> Proxy {
    // What an earlier run has left in `strata-cache` moves onto the disk.
    let script = format!(
        "mkdir -p disk strata-cache && mount -t tmpfs -o {options} none disk \
         && cp -r strata-cache disk/cache && exec \"$@\""
    );
    setup
        .set("cache.dir", "disk/cache")
        .set("cache.size", size)
        .set("policy", "lru")
        .run_by(&[
            "unshare",
            "--map-root-user",
            "--mount",
            "sh",
            "-c",
            &script,
            "sh",
        ])
        .start()
}

fn file_on_disk(proxy: &Proxy) -> PathBuf {
    format!("/proc/{}/cwd/disk/other", proxy.process.id()).into()
}

/// Each of `count` new films ends up on disk.
fn assert_goes_on_caching(origin: &Origin, proxy: &Proxy, name: &str, count: usize, size: usize) {
    for number in 0..count {
        let path = format!("/{name}/{number}.mp4");
        let film = origin.put(&path, size);
        wait_until(&format!("{path} is on disk"), || {
            proxy.watch(&path, &film).is_hit() && proxy.metric("strata_buffer_bytes") == 0
        });
    }
}

#[test]
fn a_disk_smaller_than_the_cache_gets_one_warning_and_never_fills() {
    let origin = Origin::start();
    let proxy = start_on_disk(Proxy::before(&origin.url()), "size=16m", "1GiB");

    assert_goes_on_caching(&origin, &proxy, "films", 40, MIB);

    assert_eq!(proxy.process.stderr().matches(WARNING).count(), 1);
    assert_eq!(proxy.metric("strata_disk_errors_total"), 0);
    // Segments are charged a little more than they take.
    assert!((15 * MIB..17 * MIB).contains(&proxy.metric("strata_cache_room_bytes")));
    assert!(proxy.metric("strata_cache_bytes") > 13 * MIB);
}

#[test]
fn a_folder_on_a_small_disk_stays_whole_at_a_start_and_the_warning_names_the_true_room() {
    let origin = Origin::start();
    let proxy = Proxy::before(&origin.url()).start();
    let film = origin.put("/v.mp4", 8 * MIB);
    proxy.watch("/v.mp4", &film);

    let proxy = start_on_disk(proxy.kill(), "size=16m", "10GiB");

    proxy.watch("/v.mp4", &film).assert_hit();
    proxy.wait_for_log(WARNING);
    assert_contains(&proxy.process.stderr(), "room for only 16 MiB");
}

#[test]
fn the_cache_gives_way_to_whatever_fills_its_disk_and_takes_the_room_back() {
    let origin = Origin::start();
    let proxy = start_on_disk(Proxy::before(&origin.url()), "size=32m", "24MiB");
    assert_goes_on_caching(&origin, &proxy, "before", 8, MIB);
    assert!(!proxy.process.stderr().contains(WARNING));

    fs::write(file_on_disk(&proxy), vec![1; 32 * MIB]).unwrap_err();
    assert_goes_on_caching(&origin, &proxy, "meanwhile", 16, MIB);

    assert_contains(&proxy.process.stderr(), WARNING);
    assert!((5 * MIB..9 * MIB).contains(&proxy.metric("strata_cache_bytes")));

    fs::remove_file(file_on_disk(&proxy)).unwrap();
    proxy.wait_for_metric("strata_cache_room_bytes", 24 * MIB);
    assert_goes_on_caching(&origin, &proxy, "after", 16, MIB);

    assert!(proxy.metric("strata_cache_bytes") > 20 * MIB);
    assert_contains(&proxy.process.stderr(), "room for cache.size (24MiB) again");
}

#[test]
fn a_disk_that_runs_out_of_inodes_goes_on_evicting() {
    let origin = Origin::start();
    let proxy = start_on_disk(
        Proxy::before(&origin.url()),
        "size=1g,nr_inodes=200",
        "512MiB",
    );

    assert_goes_on_caching(&origin, &proxy, "films", 90, 100 * KIB);

    assert_contains(&proxy.process.stderr(), WARNING);
}
