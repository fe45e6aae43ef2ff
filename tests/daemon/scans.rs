//! While the cache folder is scanned after a start, hits are served and misses stored.

use std::fs::{self, File};
use std::path::PathBuf;

use bytes::Bytes;
use rustix::fs::{CWD, Mode, mkfifoat};
use serde_json::json;

use crate::support::{MIB, Origin, Proxy, Setup, wait_until};

const SIZE: usize = 16 * MIB;

/// A head that is a pipe, at which the scan stands still.
struct Barrier(PathBuf);

impl Barrier {
    /// The scan goes through the 64 shards in order.
    fn in_shard(shard: u8, setup: &Setup) -> Self {
        let folder = setup.cache_dir().join(format!("objects/{shard:02x}"));
        fs::create_dir_all(&folder).unwrap();
        let path = folder.join(format!("{shard:016x}.head"));
        mkfifoat(CWD, &path, Mode::RWXU).unwrap();
        Self(path)
    }

    fn lift(self, proxy: &Proxy) {
        assert_eq!(proxy.metric("strata_cache_recovering"), 1);
        let aside = proxy.setup.folder().join("pipe");
        fs::rename(self.0, &aside).unwrap();
        File::create(&aside).unwrap();
        proxy.wait_for_metric("strata_cache_recovering", 0);
        proxy.settle();
    }
}

fn cache_films(origin: &Origin, proxy: &Proxy, name: &str, count: usize) -> Vec<(String, Bytes)> {
    let cache = |number| {
        let path = format!("/{name}/{number}.mp4");
        let film = origin.put(&path, MIB / 2);
        proxy.watch(&path, &film);
        assert!(proxy.setup.disk_use() <= SIZE);
        (path, film)
    };
    (0..count).map(cache).collect()
}

fn setup(origin: &Origin) -> Setup {
    Proxy::before(&origin.url())
        .set("cache.size", SIZE)
        .set("policy", "lru")
}

#[test]
fn misses_are_stored_before_anything_has_been_scanned_and_displace_nothing_if_there_is_room() {
    let endings: [fn(Proxy) -> Setup; 3] =
        [Proxy::stop, Proxy::kill, |proxy| proxy.stop().in_format_1()];
    for end in endings {
        let origin = Origin::start();
        let proxy = setup(&origin).start();
        let old = cache_films(&origin, &proxy, "old", 10);
        let setup = end(proxy);
        let barrier = Barrier::in_shard(0, &setup);
        let proxy = setup.start_scanning();

        let new = cache_films(&origin, &proxy, "new", 10);

        wait_until("the misses are on disk", || {
            proxy.setup.disk_use() > 10 * MIB
        });
        barrier.lift(&proxy);
        let counted = proxy.metric("strata_cache_bytes");
        let proxy = proxy.kill().start();
        assert_eq!(proxy.metric("strata_cache_bytes"), counted);
        for (path, film) in old.iter().chain(&new) {
            proxy.watch(path, film).assert_hit();
        }
    }
}

#[test]
fn in_a_full_cache_misses_displace_what_has_been_scanned_and_never_overfill_it() {
    for shard in [0, 63] {
        let origin = Origin::start();
        let proxy = setup(&origin).start();
        cache_films(&origin, &proxy, "old", 40);
        let setup = proxy.kill();
        let barrier = Barrier::in_shard(shard, &setup);
        let proxy = setup.start_scanning();

        let new = cache_films(&origin, &proxy, "new", 5);

        // With nothing scanned there is no room yet, and the blocks wait in memory.
        assert!(shard == 0 || proxy.metric("strata_evictions_total") > 0);
        barrier.lift(&proxy);
        assert!(proxy.setup.disk_use() <= SIZE);
        let proxy = proxy.restart();
        let is_hit = |(path, film): &&(String, Bytes)| proxy.watch(path, film).is_hit();
        let hits = new.iter().rev().take_while(is_hit).count();
        assert_eq!(hits, new.len(), "shard {shard}");
    }
}

#[test]
fn objects_that_are_completed_replaced_or_purged_ahead_of_the_scan_are_counted_once() {
    let origin = Origin::start();
    let paths = ["/completed.mp4", "/replaced.mp4", "/purged.mp4"];
    let [completed, ..] = paths.map(|path| origin.put(path, 2 * MIB));
    let proxy = setup(&origin).start();
    for path in paths {
        proxy.get(path).range(0..MIB).send();
    }
    proxy.settle();
    let setup = proxy.stop();
    let barrier = Barrier::in_shard(0, &setup);
    let proxy = setup.start_scanning();

    proxy.watch("/completed.mp4", &completed);
    let replaced = origin.put("/replaced.mp4", MIB);
    let reload = proxy
        .get("/replaced.mp4")
        .header("Cache-Control", "no-cache");
    reload.send().assert_whole(&replaced);
    proxy.api("purge", &json!({ "url": "/purged.mp4" })).send();
    barrier.lift(&proxy);

    // Two heads, and four and three segments.
    wait_until("the old version is gone", || {
        proxy.setup.object_files().len() == 9
    });
    let counted = proxy.metric("strata_cache_bytes");
    let proxy = proxy.restart();
    assert_eq!(proxy.metric("strata_cache_bytes"), counted);
    proxy.watch("/completed.mp4", &completed).assert_hit();
    proxy.watch("/replaced.mp4", &replaced).assert_hit();
}

#[test]
fn after_a_clean_stop_the_scan_reads_no_head_and_counts_the_same() {
    let origin = Origin::start();
    let proxy = setup(&origin).start();
    let films = cache_films(&origin, &proxy, "old", 20);
    let state = |proxy: &Proxy| {
        let titles = proxy.report("titles");
        let titles = titles["titles"].as_array().unwrap().iter();
        let mut tracks =
            Vec::from_iter(titles.map(|own| format!("{}{}", own["url"], own["tracks"])));
        tracks.sort();
        (proxy.metric("strata_cache_bytes"), tracks)
    };
    let before = state(&proxy);
    let setup = proxy.stop();
    // Opening a pipe in place of a head would hold the scan up for good.
    let (head, aside) = (
        setup.object_files().pop().unwrap(),
        setup.folder().join("head"),
    );
    fs::rename(&head, &aside).unwrap();
    mkfifoat(CWD, &head, Mode::RWXU).unwrap();

    let proxy = setup.start();

    fs::rename(aside, head).unwrap();
    assert_eq!(state(&proxy), before);
    assert!(!proxy.setup.cache_dir().join("segments").exists());
    for (path, film) in &films {
        proxy.watch(path, film).assert_hit();
    }
}
