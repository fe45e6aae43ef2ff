//! Disks rot, fill up and hang, and files vanish. Viewers notice none of it.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::thread;

use rustix::fs::{CWD, Mode, mkfifoat};
use rustix::process::{Resource, geteuid};
use rustix::thread::{CapabilitySet, remove_capability_from_bounding_set};
use serde_json::json;

use crate::support::{BLOCK, KIB, MIB, Origin, Proxy, wait_until};

/// Where the blocks of a segment file begin.
const TABLE: u64 = 4096;

fn files_ending(proxy: &Proxy, extension: &str) -> Vec<PathBuf> {
    let mut files = proxy.setup.object_files();
    files.retain(|path| path.extension().is_some_and(|own| own == extension));
    files
}

fn writable(path: &Path) -> File {
    File::options().read(true).write(true).open(path).unwrap()
}

fn flip_a_bit(path: &Path, offset: u64) {
    let (file, mut byte) = (writable(path), [0]);
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[byte[0] ^ 1], offset).unwrap();
}

#[test]
fn a_rotten_block_is_found_fetched_again_and_counted() {
    for while_running in [false, true] {
        let origin = Origin::start();
        let film = origin.put("/v.mp4", 4 * BLOCK);
        let mut proxy = Proxy::before(&origin.url()).start();
        proxy.watch("/v.mp4", &film);
        proxy.watch("/v.mp4", &film).assert_hit();
        let segment = &files_ending(&proxy, "2")[0];

        flip_a_bit(segment, TABLE + BLOCK as u64 + 77);
        if !while_running {
            proxy = proxy.restart();
        }

        assert_eq!(origin.cost_of(|| proxy.watch("/v.mp4", &film)), BLOCK);
        assert_eq!(proxy.metric("strata_corrupt_blocks_total"), 1);
        assert_eq!(origin.cost_of(|| proxy.restart().watch("/v.mp4", &film)), 0);
    }
}

#[test]
fn files_damaged_under_the_daemon_cost_only_a_fetch() {
    let damages: [fn(&Path); 5] = [
        |path| fs::remove_file(path).unwrap(),
        |path| writable(path).set_len(0).unwrap(),
        |path| writable(path).set_len(TABLE + 100).unwrap(),
        |path| fs::write(path, vec![0; path.metadata().unwrap().len() as usize]).unwrap(),
        |path| _ = fs::remove_dir_all(path.ancestors().nth(2).unwrap()),
    ];
    for (number, damage) in damages.into_iter().enumerate() {
        println!("damage {number}");
        let origin = Origin::start();
        let film = origin.put("/v.mp4", MIB + 5);
        let proxy = Proxy::before(&origin.url()).start();
        proxy.watch("/v.mp4", &film);
        proxy.watch("/v.mp4", &film).assert_hit();

        for path in proxy.setup.object_files() {
            damage(&path);
        }

        proxy.watch("/v.mp4", &film);
        assert_eq!(origin.cost_of(|| proxy.watch("/v.mp4", &film)), 0);
        proxy.restart().watch("/v.mp4", &film);
    }
}

#[test]
fn segment_files_that_trade_places_are_not_believed() {
    let origin = Origin::start();
    let films = ["/a.mp4", "/b.mp4"].map(|path| (path, origin.put(path, BLOCK)));
    let proxy = Proxy::before(&origin.url()).start();
    for (path, film) in &films {
        proxy.watch(path, film);
    }
    let proxy = proxy.restart();
    let [a, b] = &files_ending(&proxy, "0")[..] else {
        panic!("each film is one segment");
    };

    let spare = proxy.setup.folder().join("spare");
    for (from, to) in [(a, &spare), (b, a), (&spare, b)] {
        fs::rename(from, to).unwrap();
    }

    for (path, film) in &films {
        proxy.watch(path, film);
    }
    assert_eq!(proxy.metric("strata_corrupt_blocks_total"), 2);
}

#[test]
fn a_stored_block_is_never_written_again() {
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 2 * BLOCK);
    let proxy = Proxy::before(&origin.url()).start();
    proxy.get("/v.mp4").range(0..1).send();
    proxy.settle();
    let path = &files_ending(&proxy, "0")[0];
    let (file, stored) = (File::open(path).unwrap(), fs::read(path).unwrap());
    let written = file.metadata().unwrap().modified().unwrap();

    // The block arrives once more, then in a new version, and then it is purged.
    origin.script(|exchange| {
        exchange.answer_as_if(None);
        exchange.send()
    });
    proxy.watch("/v.mp4", &film);
    let new = origin.put("/v.mp4", 2 * BLOCK);
    let reload = proxy.get("/v.mp4").header("Cache-Control", "no-cache");
    reload.send().assert_whole(&new);
    proxy.api("purge", &json!({ "url": "/v.mp4" })).send();

    let mut now = vec![0; stored.len()];
    file.read_exact_at(&mut now, 0).unwrap();
    let metadata = file.metadata().unwrap();
    assert!(now == stored);
    assert_eq!(
        (metadata.nlink(), metadata.modified().unwrap()),
        (0, written)
    );
}

/// Hits are served and misses relayed between `fail` and `mend`, and then storing goes on.
fn rides_out(fail: impl Fn(&Proxy), mend: impl Fn(&Proxy)) {
    let origin = Origin::start();
    let [old, new] = ["/old.mp4", "/new.mp4"].map(|path| origin.put(path, 6 * MIB));
    let proxy = Proxy::before(&origin.url()).start();
    proxy.watch("/old.mp4", &old);

    fail(&proxy);
    proxy.watch("/new.mp4", &new);
    proxy.watch("/old.mp4", &old).assert_hit();
    assert!(proxy.metric("strata_disk_errors_total") > 0);

    mend(&proxy);
    wait_until("the new film is on disk", || {
        proxy.watch("/new.mp4", &new);
        proxy.setup.disk_use() > old.len() + new.len()
    });
    let proxy = proxy.restart();
    proxy.watch("/new.mp4", &new);
}

#[test]
fn a_full_disk_serves_hits_and_relays_misses() {
    // No file may grow to hold a block, but the logs have room.
    let limit = |proxy: &Proxy, bytes| _ = proxy.process.limit(Resource::Fsize, bytes);
    rides_out(
        |proxy| limit(proxy, Some(200 * KIB as u64)),
        |proxy| limit(proxy, None),
    );
}

fn set_modes(path: &Path, write: u32) {
    let search = if path.is_dir() { 0o100 } else { 0 };
    fs::set_permissions(path, Permissions::from_mode(0o400 | search | write)).unwrap();
    for entry in fs::read_dir(path).into_iter().flatten().flatten() {
        set_modes(&entry.path(), write);
    }
}

/// Runs `scenario` where even root's children have to obey file modes.
fn obeying_modes(scenario: fn()) {
    let confined = thread::spawn(move || {
        if geteuid().is_root() {
            remove_capability_from_bounding_set(CapabilitySet::DAC_OVERRIDE).unwrap();
        }
        scenario();
    });
    confined.join().unwrap();
}

#[test]
fn a_read_only_disk_serves_hits_and_relays_misses() {
    obeying_modes(|| {
        rides_out(
            |proxy| set_modes(&proxy.setup.cache_dir(), 0),
            |proxy| set_modes(&proxy.setup.cache_dir(), 0o200),
        );
    });
}

#[test]
fn a_purge_on_a_read_only_disk_says_that_it_failed_and_still_hides_the_object() {
    obeying_modes(|| {
        let origin = Origin::start();
        let old = origin.put("/v.mp4", KIB);
        let setup = Proxy::before(&origin.url());
        let proxy = setup.set("cache.max_loaded_objects", 1).start();
        proxy.watch("/v.mp4", &old);
        let new = origin.put("/v.mp4", KIB);
        set_modes(&proxy.setup.cache_dir(), 0);

        let purge = proxy.api("purge", &json!({ "url": "/v.mp4" })).send();
        // Other keys push this one out of memory, so that the disk is consulted again.
        for number in 0..10 {
            proxy.get(&format!("/{number}")).send();
        }

        assert_eq!(purge.status, 500);
        proxy.watch("/v.mp4", &new);
        set_modes(&proxy.setup.cache_dir(), 0o200);
    });
}

#[test]
fn a_read_that_hangs_holds_up_nobody_else() {
    let origin = Origin::start();
    let [stuck, other] = ["/stuck.mp4", "/other.mp4"].map(|path| origin.put(path, KIB));
    let setup = Proxy::before(&origin.url()).env("TOKIO_WORKER_THREADS", "1");
    let proxy = setup.start();
    proxy.watch("/stuck.mp4", &stuck);
    let head = files_ending(&proxy, "head").remove(0);
    let proxy = proxy.restart();
    // Reading a pipe lasts for as long as its writer keeps it open.
    fs::remove_file(&head).unwrap();
    mkfifoat(CWD, &head, Mode::RWXU).unwrap();

    thread::scope(|scope| {
        let waiting = scope.spawn(|| proxy.get("/stuck.mp4").send());
        let writer = File::create(&head).unwrap();

        proxy.get("/other.mp4").send().assert_whole(&other);

        fs::remove_file(&head).unwrap();
        drop(writer);
        waiting.join().unwrap().assert_whole(&stuck);
    });
}

#[test]
fn a_kill_during_fills_leaks_no_space() {
    let origin = Origin::start();
    let proxy = Proxy::before(&origin.url()).start();
    let downloads: Vec<_> = (0..8)
        .map(|number| {
            let path = format!("/{number}.mp4");
            origin.put(&path, 8 * MIB);
            proxy.get(&path).open()
        })
        .collect();

    let proxy = proxy.kill().start();
    drop(downloads);

    proxy.api("purge", &json!({ "prefix": "/" })).send();
    assert_eq!(proxy.setup.object_files(), [] as [PathBuf; 0]);
    assert_eq!(proxy.metric("strata_cache_bytes"), 0);
}

#[test]
fn endless_distinct_urls_leave_a_bounded_number_of_files_and_titles() {
    const MOST: usize = 50;
    let origin = Origin::start();
    let film = origin.put("/v.mp4", 10);
    let proxy = Proxy::before(&origin.url())
        .set("cache.max_objects", MOST)
        .set("cache.max_loaded_objects", 16)
        .set("viewing.silence", "1ms")
        .start();

    let mut connection = proxy.connect();
    for number in 0..20 * MOST {
        let call = proxy.get(&format!("/v.mp4?{number}"));
        call.send_over(&mut connection).assert_whole(&film);
    }
    drop(connection);
    proxy.settle();

    assert!((1..=MOST).contains(&files_ending(&proxy, "head").len()));
    assert!(proxy.setup.object_files().len() <= 2 * MOST);
    wait_until("titles that are not cached are forgotten", || {
        proxy.metric("strata_cache_titles") <= MOST
    });
    assert!(proxy.metric("strata_buffer_bytes") < MOST * KIB);
}

#[test]
fn files_that_strata_did_not_make_outlast_scans_evictions_and_purges() {
    let origin = Origin::start();
    let proxy = Proxy::before(&origin.url()).start();
    proxy.watch("/v.mp4", &origin.put("/v.mp4", 2 * MIB));
    let head = &files_ending(&proxy, "head")[0];
    let foreign = [
        proxy.setup.cache_dir().join("notes.txt"),
        head.with_file_name("notes.head"),
        head.with_extension("head.bak"),
    ];
    for path in &foreign {
        fs::write(path, "mine").unwrap();
    }

    let proxy = proxy.stop().set("cache.size", "1MiB").start();
    proxy.api("purge", &json!({ "prefix": "/" })).send();

    for path in foreign {
        assert_eq!(fs::read_to_string(path).unwrap(), "mine");
    }
}
